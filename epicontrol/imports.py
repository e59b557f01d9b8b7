"""Import a library without the rest of it that Pyomo would load too."""

import sys
from importlib import import_module


def import_alone(name: str) -> None:
    """Pyomo watches for SciPy and Matplotlib, and then imports `scipy.stats` or `pyplot`, which is slow.

    It still does so later if it needs them itself.
    """
    if name in sys.modules:
        return
    usual = list(sys.meta_path)
    sys.meta_path[:] = [finder for finder in usual if not type(finder).__module__.startswith("pyomo.")]
    try:
        import_module(name)
    finally:
        sys.meta_path[:] = [*usual, *(finder for finder in sys.meta_path if finder not in usual)]


def pyomo_plugins() -> None:
    """Register Pyomo's transformations, writers and solvers. Users' code may need them; ours seldom does."""
    import_module("pyomo.environ")
