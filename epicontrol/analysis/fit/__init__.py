"""Estimate parameters and past interventions from observed series."""
