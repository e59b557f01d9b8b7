"""What options are worth: every combination of the controls, and their cost-effectiveness."""
