"""Miclo, Spiro and Weibull (2020): the closed-form optimum under a cap."""
