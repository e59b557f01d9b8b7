"""Scenario files: reading, layering, validation and writing. Pyomo is imported only to run a model."""
