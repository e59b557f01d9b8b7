"""An independent check: the user's own Pyomo expressions, evaluated along a simulated trajectory.

Nothing here passes through the reading of the model in `declare`. The rules are called with real times, and
Pyomo does their arithmetic.
"""
