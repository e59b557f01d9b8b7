"""Solve a collocation problem with the Ipopt inside CasADi, an executable, or any other Pyomo solver.

This module finds the solver, chooses its options, and explains its failures. `plugins.py` runs Pyomo's
plug-ins.
"""

import re
import shlex
import time
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from importlib import import_module, util
from math import ceil, isfinite
from pathlib import Path
from typing import Any

import pyomo.core as pyo
from pyomo.solvers.plugins.solvers.ASL import ASL
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from epicontrol.errors import InputError, SolveError, suggest_word
from epicontrol.scenario.settings import SolverSettings
from epicontrol.scenario.solver_table import IPOPT_FAMILY, SOLVERS, look_up_solver
from epicontrol.solvers import installed
from epicontrol.solvers.casadi_nlp import EVERY_IPOPT, solve_with_ipopt
from epicontrol.solvers.common import (
    LINEAR_SOLVER_FAULT,
    NotConvergedError,
    SolveRequest,
    refuse_linear_solver,
)
from epicontrol.transcription.collocation import Collocation
from epicontrol.transcription.interface import SolverAnswer
from epicontrol.transcription.pyomo_model import PyomoModel
from epicontrol.transcription.solution import SolverRun

_DEFAULT_FILE = "ipopt.opt"


@dataclass(frozen=True)
class PyomoSolver:
    """The solver for collocation problems. Call it with a problem and a request to get an answer.

    `executable` is None for the Ipopt inside CasADi, and for solvers that Pyomo finds by itself. Pyomo's
    plug-ins are slow to import, and CasADi's Ipopt needs none, so they load on first use.
    """

    name: str
    executable: installed.SolverExecutable | None
    warnings: tuple[str, ...] = ()

    @classmethod
    def find(cls, settings: SolverSettings) -> "PyomoSolver":
        """The solver that the settings name, with a warning for each copy of it that would not run."""
        name = settings.name or "ipopt"
        if settings.executable:
            return cls(name, installed.find_configured_executable(settings.executable))
        if name.startswith("pounce"):
            _require_pounce()
        program = look_up_solver(name).program
        executable, faults = installed.find_program(program) if program else (None, {})
        if executable is None and name != "ipopt":
            if faults:
                raise SolveError(f"solver.name {name} is installed, but {' Also, '.join(faults.values())}")
            _require_plugin(name)
        used = executable.path if executable else "the one in CasADi"
        warnings = (f"{name} ({place}) was skipped for {used}, as {why}" for place, why in faults.items())
        return cls(name, executable, tuple(warnings))

    def __call__(self, problem: Collocation, request: SolveRequest) -> SolverAnswer:
        if self.name == "ipopt" and self.executable is None:
            # CasADi's Ipopt runs in this process, so no Pyomo model or file need be written, and one set of
            # derivatives serves every time point.
            answer = solve_with_ipopt(problem, request)
        else:
            with installed.expose_idaes_libraries(self.executable.path) if self.executable else nullcontext():
                answer = self._solve_by_plugin(problem, request)
        return answer._replace(run=replace(answer.run, warnings=self.warnings + answer.run.warnings))

    def _solve_by_plugin(self, problem: Collocation, request: SolveRequest) -> SolverAnswer:
        """Write the problem as a Pyomo model, solve it through a plug-in, and explain any failure."""
        from epicontrol.solvers import plugins

        request.progress("writing the problem")
        written, path = PyomoModel(problem), self.executable.path if self.executable else None
        model, plugin = written.model, plugins.make_plugin(self.name, path)
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        warnings: tuple[str, ...] = ()
        if refusal := plugins.explain_why_appsi_cannot_run(plugin, model):
            plugin = plugins.make_plugin("ipopt", path)
            warnings = (f"{self.name} ran the same Ipopt through Pyomo's plug-in `ipopt`, as {refusal}.",)
        options = _choose_plugin_options(self.name, plugin, path, request)
        request.progress(self.name)
        seconds_left, report, began = (
            request.progress.seconds_left,
            plugins.PluginReport(),
            time.perf_counter(),
        )
        try:
            plugins.run_plugin(
                plugin, model, options, max(ceil(seconds_left), 1) if isfinite(seconds_left) else None, report
            )
            failure = None
        except Exception as error:  # A plug-in is somebody else's code, and may raise anything.
            failure = f"{type(error).__name__}: {error}"
        if failure or report.exit_status:
            solver_output = report.log or failure or ""
            self._raise_if_settings_at_fault(request, solver_output, crashed=True)
            reason = (
                installed.explain_exit_status(report.exit_status, solver_output)
                if report.exit_status
                else failure
            )
            raise SolveError(f"the solver {path or self.name} failed: {reason}")
        if not report.is_optimal:
            self._raise_if_settings_at_fault(request, f"{report.log}\n{report.message}", crashed=False)
            raise NotConvergedError(
                f"{self.name} did not converge ({report.condition})", report.hit_iteration_or_time_limit
            )
        seconds, loose = time.perf_counter() - began, "cceptable" in report.message
        run = SolverRun(self.name, self._ask_version(plugin), report.iterations, seconds, [], loose, warnings)
        return SolverAnswer(*written.read_answer(model.dual), run)

    def _ask_version(self, plugin: Any) -> str:
        if self.executable:
            return self.executable.version
        with suppress(Exception):  # Not every Pyomo plug-in can report its solver's version.
            return ".".join(map(str, plugin.version()))
        return "unknown"

    def _raise_if_settings_at_fault(self, request: SolveRequest, solver_output: str, crashed: bool) -> None:
        """Raise an error that names the user's time limit or options, if they made the solver fail."""
        request.progress.check()
        if LINEAR_SOLVER_FAULT.search(solver_output):
            refuse_linear_solver(self.name, request)
        line = re.search(
            r".*(not a valid|[Ii]nvalid option|[Uu]nknown keyword|Bad character).*", solver_output
        )
        if request.options and (
            line or (crashed and re.search(r"option|keyword", solver_output, re.IGNORECASE))
        ):
            complaint = line[0].strip() if line else " ".join(solver_output.split())[-300:]
            # The message lists all the user's options, because Ipopt may abort before it names the bad one.
            raise InputError(
                f"solver.options is refused by {self.name}: {complaint} (given {dict(request.options)})"
            ) from None


def _require_pounce() -> None:
    """Import the optional solver POUNCE, or raise an error that says how to install it."""
    remedy = SOLVERS["pounce"].how_to_install
    if util.find_spec("pyomo_pounce") is None:
        raise InputError(f"solver.name is pounce, which is not installed. Get it with {remedy}.")
    try:
        import_module("pyomo_pounce")
    except ImportError as error:
        raise SolveError(
            f"solver.name pounce is installed, but will not load ({error}). Try {remedy}."
        ) from None


def _require_plugin(solver_name: str) -> None:
    """Raise `InputError` unless Pyomo can find and run a solver of this name by itself."""
    from epicontrol.solvers import plugins

    if plugins.is_solver_available(solver_name):
        return
    if program := look_up_solver(solver_name).program:
        problem = (
            f"is not installed: there is no executable {program} in {installed.locate_idaes()} or on the "
            f"PATH. Set solver.executable, or {installed.GET_IDAES}."
        )
    elif plugins.is_plugin_registered(solver_name):
        problem = "is not installed."
    else:
        problem = f"is unknown. {suggest_word(solver_name, SOLVERS)}"
    raise InputError(f"solver.name {solver_name} {problem} `epicontrol solvers` lists what is installed.")


def _choose_plugin_options(
    solver_name: str, plugin: Any, path: str | None, request: SolveRequest
) -> dict[str, Any]:
    """Merge the user's solver options with our defaults, in the form that this Pyomo plug-in needs.

    Only a solver that takes Ipopt's options gets our defaults.
    """
    if not solver_name.startswith(IPOPT_FAMILY):
        return dict(request.options)
    ours = request.choose_interior_point_options()
    users = {option.removeprefix("OF_"): value for option, value in request.options.items()}
    # The prefix `OF_` tells Pyomo's classic `ipopt` plug-in to pass an option in a file, not on the command
    # line. If we cannot find out which options need that, we keep the prefixes that the user gave. Other
    # plug-ins do not understand the prefix, so for them it is removed.
    unsorted = dict(request.options) if isinstance(plugin, IPOPT) else users
    if path is None:
        return ours | unsorted
    known, keywords = installed.list_ipopt_options(path), installed.list_command_line_options(path)
    if "max_iter" in known and not solver_name.startswith("pounce"):
        _refuse_unknown_options(list(users), known | keywords)
    ours |= {option: value for option, value in EVERY_IPOPT.items() if option in known}
    if not isinstance(plugin, IPOPT | ASL):
        # Pyomo's newer plug-ins write their own option file, so the contents of the user's file are merged
        # in. As in Ipopt, the file wins over other options.
        file = users.pop("option_file_name", None)
        return ours | users | _read_option_file(file)
    if "max_iter" not in keywords:
        return ours | unsorted
    has_own_file = "option_file_name" in users or Path(_DEFAULT_FILE).exists()
    if has_own_file and isinstance(plugin, IPOPT) and not users.keys() <= keywords:
        # Some of the user's options need a file of ours, which Ipopt would read in place of theirs.
        file = users.pop("option_file_name", None)
        users |= _read_option_file(file)
    elif isinstance(plugin, ASL) or has_own_file:
        # We cannot have an option file of our own here: Pyomo's generic (ASL) plug-in writes none, and Ipopt
        # reads only one, so the user's file comes first. We therefore keep only those of our defaults that
        # Ipopt takes on its command line.
        ours = {option: value for option, value in ours.items() if option in keywords}
    if isinstance(plugin, ASL):
        return ours | users
    # Options that Ipopt refuses on its command line get the prefix `OF_`, which makes Pyomo's plug-in write
    # them to a file.
    return {
        option if option in keywords else f"OF_{option}": value for option, value in (ours | users).items()
    }


def _refuse_unknown_options(options: list[str], known: frozenset[str]) -> None:
    """Refuse the options that this Ipopt does not list. A name may follow a prefix such as `resto.`."""
    unknown = [option for option in options if option.rpartition(".")[2] not in known]
    if unknown:
        raise InputError(
            *(
                f"solver.options.{each} is unknown to this Ipopt. {suggest_word(each, known)}"
                for each in unknown
            )
        )


def _read_option_file(file_name: Any) -> dict[str, str]:
    """Read Ipopt options from the file that the user names, or else from `ipopt.opt` if there is one."""
    if file_name is None and not Path(_DEFAULT_FILE).exists():
        return {}
    path = Path(str(file_name or _DEFAULT_FILE))
    try:
        words = shlex.shlex(path.read_text(encoding="utf-8"))
        words.whitespace_split = True
        listed = list(words)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as Ipopt's options: {error}.") from None
    if len(listed) % 2:
        raise InputError(f"{path}: cannot be read as Ipopt's options: each needs a name and a value.")
    return dict(zip(listed[::2], listed[1::2], strict=True))
