"""Solve a discretised Pyomo model: by the Ipopt inside CasADi, an executable, or any Pyomo solver."""

import logging
import re
import time
from dataclasses import dataclass
from importlib import import_module, util
from io import StringIO
from math import ceil, isfinite
from pathlib import Path
from subprocess import TimeoutExpired
from typing import Any

import pyomo.core as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverFactory, TerminationCondition

from epicontrol.errors import InputError, SolveError, suggestion
from epicontrol.imports import pyomo_plugins
from epicontrol.scenario.settings import SHOOTING_ONLY, SolverSettings
from epicontrol.solvers import installed
from epicontrol.solvers.casadi_nlp import EVERY_IPOPT, ipopt
from epicontrol.solvers.common import NotConvergedError, Request, require_linear_solver
from epicontrol.transcription.collocation import Collocation
from epicontrol.transcription.interface import Answer
from epicontrol.transcription.pyomo_model import PyomoModel
from epicontrol.transcription.solution import SolverRun

_OPTIMAL = (
    TerminationCondition.optimal,
    TerminationCondition.locallyOptimal,
    TerminationCondition.globallyOptimal,
)
_EXHAUSTED = (TerminationCondition.maxIterations, TerminationCondition.maxTimeLimit)


@dataclass(frozen=True)
class PyomoSolver:
    """`executable` is None for the Ipopt inside CasADi, and for solvers that Pyomo finds by itself."""

    name: str
    executable: installed.Executable | None

    @classmethod
    def find(cls, settings: SolverSettings) -> "PyomoSolver":
        name = settings.name or "ipopt"
        if settings.executable:
            return cls(name, installed.configured(settings.executable))
        if name == "ipopt":
            return cls(name, installed.find_ipopt())
        if name.startswith("pounce") and util.find_spec("pyomo_pounce") is None:
            raise InputError(
                "solver.name is pounce, which is not installed. Get it with: pip install pyomo-pounce"
            )
        solver = cls(name, None)
        with LoggingIntercept(StringIO(), "pyomo", logging.WARNING):
            available = solver._plugin().available(exception_flag=False)
        if not available:
            known = ["ipopt", "pounce", *SHOOTING_ONLY]
            problem = (
                "is not installed." if name in SolverFactory else f"is unknown. {suggestion(name, known)}"
            )
            raise InputError(f"solver.name {name} {problem} `epicontrol solvers` lists what is installed.")
        return solver

    def _plugin(self) -> Any:
        pyomo_plugins()
        if self.name.startswith("pounce") and util.find_spec("pyomo_pounce"):
            import_module("pyomo_pounce")
        return SolverFactory(self.name, **({"executable": self.executable.path} if self.executable else {}))

    def __call__(self, problem: Collocation, request: Request) -> Answer:
        if self.name == "ipopt" and self.executable is None:
            # It runs in this process, so it needs no file, and one point's derivatives serve for all.
            return ipopt(problem, request)
        request.progress("writing the problem")
        written = PyomoModel(problem)
        model = written.model
        options, left = self._options(request), request.progress.left
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        plugin, log, began = self._plugin(), StringIO(), time.perf_counter()
        request.progress(self.name)
        limit = {"timelimit": ceil(left)} if isfinite(left) else {}
        try:
            with LoggingIntercept(log, "pyomo", logging.WARNING):
                results = plugin.solve(model, options=options, load_solutions=False, **limit)
        except (ApplicationError, RuntimeError, ValueError, OSError, TimeoutExpired) as error:
            status = re.search(r"return code \((-?\d+)\)", log.getvalue())
            said = getattr(plugin, "_log", None) or str(error)
            self._blame_settings(request, said, crashed=True)
            reason = installed.exit_reason(int(status[1]), said) if status else str(error)
            raise SolveError(
                f"the solver {self.executable.path if self.executable else self.name} failed: {reason}"
            ) from None
        condition, message = results.solver.termination_condition, str(results.solver.message)
        if condition not in _OPTIMAL:
            self._blame_settings(request, f"{getattr(plugin, '_log', None)}\n{message}", crashed=False)
            raise NotConvergedError(f"{self.name} did not converge ({condition})", condition in _EXHAUSTED)
        with LoggingIntercept(log, "pyomo", logging.WARNING):
            model.solutions.load_from(results)
        counted = re.search(r"Number of Iterations\.*: *(\d+)", getattr(plugin, "_log", None) or "")
        version = (
            self.executable.version
            if self.executable
            else ".".join(map(str, plugin.version() or ["unknown"]))
        )
        run = SolverRun(
            self.name,
            version,
            int(counted[1]) if counted else 0,
            time.perf_counter() - began,
            loose="cceptable" in message,
        )
        return Answer(*written.answer(model.dual), run)

    def _blame_settings(self, request: Request, said: str, crashed: bool) -> None:
        """Raise the fitting error if the solver failed on the user's time limit or options."""
        request.progress.check()
        require_linear_solver(self.name, request, said)
        line = re.search(r".*(not a valid|[Ii]nvalid option|[Uu]nknown keyword).*", said)
        if request.options and (line or (crashed and re.search(r"option|keyword", said, re.IGNORECASE))):
            complaint = line[0].strip() if line else said.strip()[-300:]
            raise InputError(f"solver.options is refused by {self.name}: {complaint}") from None

    def _options(self, request: Request) -> dict[str, Any]:
        """Ours and the user's. Pyomo passes those with the prefix OF_ in a file, as some must be."""
        if not self.name.startswith(("ipopt", "pounce")):
            return dict(request.options)
        own = request.interior_point_options()
        if self.executable is None:
            return own | dict(request.options)
        known, keywords = (
            installed.option_names(self.executable.path, flag) for flag in ("--print-options", "-=")
        )
        for name in request.options if "max_iter" in known and self.name == "ipopt" else ():
            if name.removeprefix("OF_").rpartition(".")[2] not in known | keywords:
                raise InputError(f"solver.options.{name} is unknown to this Ipopt. {suggestion(name, known)}")
        own |= {name: value for name, value in EVERY_IPOPT.items() if name in known}
        if "max_iter" not in keywords:
            return own | dict(request.options)
        if "option_file_name" in request.options or Path("ipopt.opt").exists():
            # Ipopt reads one file of options, and the user's own comes first.
            own = {name: value for name, value in own.items() if name in keywords}
        options = own | {name.removeprefix("OF_"): value for name, value in request.options.items()}
        return {name if name in keywords else f"OF_{name}": value for name, value in options.items()}
