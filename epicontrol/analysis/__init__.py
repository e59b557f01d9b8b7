"""The analyses that are built on top of single solves, such as fits, sweeps and stress tests."""

# `epicontrol.declare` is imported before SciPy, or else Pyomo would also load the slow `scipy.stats`.
import epicontrol.declare  # noqa: F401
