"""A teaching practical: the SIR model with a weighted cost."""
