"""Keep start-up quick by controlling how much of Pyomo, SciPy and Matplotlib is imported."""

import sys
from importlib import import_module


def import_without_pyomo_hooks(name: str) -> None:
    """Import a library while Pyomo's import hooks are switched off.

    The hooks watch for SciPy and Matplotlib, and then import `scipy.stats` or `pyplot`, which is slow. Pyomo
    still imports those later if it needs them.
    """
    if name in sys.modules:
        return
    usual = list(sys.meta_path)
    sys.meta_path[:] = [finder for finder in usual if not type(finder).__module__.startswith("pyomo.")]
    try:
        import_module(name)
    finally:
        sys.meta_path[:] = [*usual, *(finder for finder in sys.meta_path if finder not in usual)]


def load_pyomo_plugins() -> None:
    """Register Pyomo's transformations, writers and solvers. Users' code may need them; ours seldom does."""
    import_module("pyomo.environ")
