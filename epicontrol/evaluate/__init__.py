"""Evaluate CasADi functions quickly. Nothing here knows of models."""
