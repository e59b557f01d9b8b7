"""Optimal epidemic control, declared once in Pyomo and checked by simulation."""

import sys
from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

from epicontrol._version import VERSION as __version__  # noqa: F401
from epicontrol.turns import with_package_lock

__path__ = extend_path(__path__, __name__)

# Each name is imported on first use, so that the command line starts without Pyomo, CasADi and pandas.
_HOMES = {
    "errors": ("EpicontrolError", "InfeasibleError", "InputError", "SolveError"),
    "scenario.scenario": ("Scenario", "load"),
    "scenario.parameters": ("Parameters",),
    "declare.amend": ("amend",),
    "declare.build": ("build",),
    "declare.flows": ("flow",),
    "declare.stages": ("staged",),
    "declare.force": ("force_of_infection",),
    "declare.marks": (
        "cap",
        "control",
        "cost",
        "free_horizon",
        "measure",
        "people",
        "positive_part",
        "stepped",
        "unit",
    ),
    "tables.ages.pyramid": ("read_pyramid",),
    "tables.ages.contacts": ("read_contacts",),
    "tables.ages.by_age": ("read_by_age",),
    "tables.regions.regions": ("read_regions",),
    "api.discretise": ("discretise",),
    "api.solve": ("simulate", "solve"),
    "api.result": ("Result", "read"),
    "analysis.reproduce": ("reproduce",),
    "analysis.compare": ("compare",),
    "analysis.brief.run": ("brief",),
    "analysis.fit.run": ("fit",),
    "analysis.fit.backtest": ("backtest",),
    "analysis.sweep": ("sweep",),
    "analysis.sweep.pareto": ("pareto",),
    "analysis.limits": ("prices", "smallest_capacity"),
    "analysis.sensitivities": ("sensitivities",),
    "analysis.tiers": ("tiers",),
    "analysis.stress.run": ("stress",),
    "analysis.replan.run": ("replan",),
    "analysis.rule.run": ("rule",),
    "scenario.catalogue": ("new",),
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}

if TYPE_CHECKING:
    from epicontrol.analysis.brief.run import brief as brief
    from epicontrol.analysis.compare import compare as compare
    from epicontrol.analysis.fit.backtest import backtest as backtest
    from epicontrol.analysis.fit.run import fit as fit
    from epicontrol.analysis.limits import prices as prices
    from epicontrol.analysis.limits import smallest_capacity as smallest_capacity
    from epicontrol.analysis.replan.run import replan as replan
    from epicontrol.analysis.reproduce import reproduce as reproduce
    from epicontrol.analysis.rule.run import rule as rule
    from epicontrol.analysis.sensitivities import sensitivities as sensitivities
    from epicontrol.analysis.stress.run import stress as stress
    from epicontrol.analysis.sweep import sweep as sweep
    from epicontrol.analysis.sweep.pareto import pareto as pareto
    from epicontrol.analysis.tiers import tiers as tiers
    from epicontrol.api.discretise import discretise as discretise
    from epicontrol.api.result import Result as Result
    from epicontrol.api.result import read as read
    from epicontrol.api.solve import simulate as simulate
    from epicontrol.api.solve import solve as solve
    from epicontrol.declare.amend import amend as amend
    from epicontrol.declare.build import build as build
    from epicontrol.declare.flows import flow as flow
    from epicontrol.declare.force import force_of_infection as force_of_infection
    from epicontrol.declare.marks import cap as cap
    from epicontrol.declare.marks import control as control
    from epicontrol.declare.marks import cost as cost
    from epicontrol.declare.marks import free_horizon as free_horizon
    from epicontrol.declare.marks import measure as measure
    from epicontrol.declare.marks import people as people
    from epicontrol.declare.marks import positive_part as positive_part
    from epicontrol.declare.marks import stepped as stepped
    from epicontrol.declare.marks import unit as unit
    from epicontrol.declare.stages import staged as staged
    from epicontrol.errors import EpicontrolError as EpicontrolError
    from epicontrol.errors import InfeasibleError as InfeasibleError
    from epicontrol.errors import InputError as InputError
    from epicontrol.errors import SolveError as SolveError
    from epicontrol.scenario.catalogue import new as new
    from epicontrol.scenario.parameters import Parameters as Parameters
    from epicontrol.scenario.scenario import Scenario as Scenario
    from epicontrol.scenario.scenario import load as load
    from epicontrol.tables.ages.by_age import read_by_age as read_by_age
    from epicontrol.tables.ages.contacts import read_contacts as read_contacts
    from epicontrol.tables.ages.pyramid import read_pyramid as read_pyramid
    from epicontrol.tables.regions.regions import read_regions as read_regions
else:
    __all__ = sorted(_MODULE_OF)

    def __getattr__(name: str) -> Any:
        """Import a public name on first use.

        A function is wrapped so that threads call it one at a time.
        """
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'epicontrol' has no attribute {name!r}")
        home = f"epicontrol.{_MODULE_OF[name]}"
        # The lock that lets one thread at a time use the package is taken only if the module is not yet
        # imported. Taking it otherwise could deadlock: a user's model that imports a name from here may be
        # running in one thread while another, which holds the lock, waits for that import.
        load = import_module if home in sys.modules else with_package_lock(import_module)
        public = getattr(load(home), name)
        if not isinstance(public, type):
            public = with_package_lock(public)
            # Pickle looks a function up by `__module__` and name, and must find the same object. The
            # function's own module holds the unwrapped one, so the wrapper names this module instead.
            public.__module__ = __name__
        return globals().setdefault(name, public)

    def __dir__() -> list[str]:
        return __all__
