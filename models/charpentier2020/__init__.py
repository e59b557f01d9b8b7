"""Charpentier, Elie, Laurière and Tran (2020): lockdown and testing under an ICU cap."""
