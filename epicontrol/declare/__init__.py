"""From a Pyomo declaration to one set of CasADi equations, the `System`."""

import pyomo.core  # noqa: F401

from epicontrol.imports import import_without_pyomo_hooks

# SciPy is imported here, out of Pyomo's sight, because Pyomo would also load the slow `scipy.stats`. Every
# later stage imports this package before it imports SciPy.
import_without_pyomo_hooks("scipy")
