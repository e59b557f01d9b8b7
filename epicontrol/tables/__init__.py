"""Read users' files exactly or refuse them, and write tables that are safe to open."""
