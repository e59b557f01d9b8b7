"""A brief: where the epidemic stands, the options, and the best plan, from the latest data."""
