"""What is built on top of single solves."""
