"""Policies when the parameters are not known: stress tests, one plan for many futures, and replanning."""
