"""Run the optimisers, and decide where they start and when to try again."""
