"""Bonnans and Gianatti (2020): age, infection age and the peak of hospital load."""
