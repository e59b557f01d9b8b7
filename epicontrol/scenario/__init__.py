"""Scenario files: reading, layering, validation and writing. Nothing here imports Pyomo until a model is run."""
