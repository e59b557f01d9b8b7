"""Estimate parameters and past interventions from observed series.

`setup.py` checks the `[fit]` table and the data. Then `constant.py` fits parameters that hold for all time,
or `tracked.py` fits ones that drift and errors of reporting. `run.py` makes the result.

Three terms recur. Today is the time of the last observation. A path is a drifting parameter's values at a row
of times, the knots. z is the vector of unknowns on the scale that the search uses (see `FitUnknown`).
"""
