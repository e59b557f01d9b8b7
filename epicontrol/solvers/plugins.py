"""Run a solver through any of Pyomo's three kinds of plug-in, and give one kind of report."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module, util
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pyomo.common import Executable
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.appsi.base import LegacySolverInterface
from pyomo.contrib.appsi.cmodel import cmodel_available
from pyomo.contrib.appsi.solvers import Ipopt as PyomoAppsiIpopt
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.opt import SolverFactory, TerminationCondition, UnknownSolver

from epicontrol.declare.pyomo_internals import AppsiIpoptRepairs, get_solver_log
from epicontrol.errors import InputError
from epicontrol.imports import load_pyomo_plugins
from epicontrol.solvers import installed

_OPTIMAL = (
    TerminationCondition.optimal,
    TerminationCondition.locallyOptimal,
    TerminationCondition.globallyOptimal,
)


@dataclass
class PluginReport:
    """What a Pyomo solver plug-in said about one run.

    It is filled as the run goes, so that it can explain an exception too.
    """

    condition: Any = TerminationCondition.error
    message: str = ""
    """The solver's own last word."""
    log: str = ""
    exit_status: int = 0

    @property
    def is_optimal(self) -> bool:
        return self.condition in _OPTIMAL

    @property
    def hit_iteration_or_time_limit(self) -> bool:
        """Whether the solver stopped at its limit on iterations or time."""
        return self.condition in (TerminationCondition.maxIterations, TerminationCondition.maxTimeLimit)

    @property
    def iterations(self) -> int:
        """The number of iterations that Ipopt's log gives, or 0 if the log has none."""
        counted = re.search(r"Number of Iterations\.*: *(\d+)", self.log)
        return int(counted[1]) if counted else 0


class AppsiIpopt(AppsiIpoptRepairs, LegacySolverInterface, PyomoAppsiIpopt):
    """Pyomo's `appsi_ipopt` plug-in, mended to take any option and to return a merely acceptable point."""


@contextmanager
def capture_pyomo_log() -> Iterator[StringIO]:
    """Collect Pyomo's warnings and errors in a buffer, so that the user sees only our own messages."""
    log = StringIO()
    with LoggingIntercept(log, "pyomo", logging.WARNING):
        yield log


def make_plugin(name: str, path: str | None) -> Any:
    """Make Pyomo's plug-in for the named solver, set to run the executable at `path` if one is given."""
    load_pyomo_plugins()
    if name.startswith("pounce") and util.find_spec("pyomo_pounce"):
        import_module("pyomo_pounce")
    with capture_pyomo_log():
        if path is None:
            return AppsiIpopt() if name == "appsi_ipopt" else SolverFactory(name)
        if name == "appsi_ipopt":
            plugin = AppsiIpopt()
            plugin.config.executable, plugin.keywords = (
                Executable(path),
                installed.list_command_line_options(path),
            )
            return plugin
        if name.startswith("ipopt") and name not in SolverFactory:
            # Pyomo's generic plug-in cannot write a file of options, so any variant of Ipopt uses the `ipopt`
            # plug-in, as IDAES does for `ipopt_l1`.
            name = "ipopt"
        plugin = SolverFactory(name, executable=path)
    if isinstance(plugin, UnknownSolver):
        raise InputError(f"solver.executable is given, but Pyomo's plug-in for {name} takes no executable.")
    return plugin


def is_solver_available(name: str) -> bool:
    """Whether Pyomo can run the solver of this name by itself."""
    try:
        with capture_pyomo_log():
            return bool(make_plugin(name, None).available(exception_flag=False))
    # Some plug-ins raise an error when their solver is missing, where others return False.
    except Exception:
        return False


def is_plugin_registered(name: str) -> bool:
    """Whether Pyomo has a plug-in of this name, whether or not its solver is installed."""
    return name in SolverFactory


def explain_why_appsi_cannot_run(plugin: Any, model: Any) -> str | None:
    """Say why the `appsi_ipopt` plug-in cannot write this model; None if it can, or for any other plug-in."""
    if not isinstance(plugin, AppsiIpopt):
        return None
    if not cmodel_available:
        return "Pyomo's compiled extension is missing (`pyomo build-extensions` makes it)"
    try:
        plugin.set_instance(model)
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        return f"it cannot write one of this model's functions ({error})"
    return None


def run_plugin(
    plugin: Any, model: Any, options: Mapping[str, Any], seconds: int | None, report: PluginReport
) -> None:
    """Solve the model with a Pyomo plug-in, and fill the report.

    An optimum is loaded into the model, with its duals in `model.dual`.
    """
    if isinstance(plugin, LegacySolverWrapper):
        _run_new_interface(plugin, model, options, seconds, report)
    elif isinstance(plugin, AppsiIpopt):
        _run_appsi_ipopt(plugin, model, options, seconds, report)
    else:
        _run_classic_plugin(plugin, model, options, seconds, report)


def _run_classic_plugin(
    plugin: Any, model: Any, options: Mapping[str, Any], seconds: int | None, report: PluginReport
) -> None:
    """Solve through Pyomo's classic solver interface, and fill the report even if the plug-in raises."""
    limit = {} if seconds is None else {"timelimit": seconds}
    with capture_pyomo_log() as complaints:
        try:
            results = plugin.solve(model, options=dict(options), load_solutions=False, **limit)
        finally:
            status = re.search(r"return code \((-?\d+)\)", complaints.getvalue())
            report.log = get_solver_log(plugin)
            report.exit_status = int(status[1]) if status else 0
        report.condition, report.message = results.solver.termination_condition, str(results.solver.message)
        if report.is_optimal:
            model.solutions.load_from(results)


def _run_new_interface(
    plugin: Any, model: Any, options: Mapping[str, Any], seconds: int | None, report: PluginReport
) -> None:
    """Solve through Pyomo's newer solver interface, and fill the report.

    The wrapper that imitates a classic plug-in is bypassed, as it drops the log and the message.
    """
    if "writer_config" in plugin.config:
        # Pyomo's presolve is switched off, because the constraints that it removes have no duals, and so no
        # shadow prices.
        plugin.config.writer_config.linear_presolve = False
    with capture_pyomo_log():
        results = super(LegacySolverWrapper, plugin).solve(
            model,
            solver_options=dict(options),
            time_limit=seconds,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )
        report.condition = legacy_termination_condition_map[results.termination_condition]
        report.message = getattr(results.extra_info, "solver_message", "")
        report.log = results.solver_log or ""
        report.exit_status = getattr(results.extra_info, "return_code", 0)
        if report.is_optimal:
            results.solution_loader.load_solution()


def _run_appsi_ipopt(
    plugin: AppsiIpopt, model: Any, options: Mapping[str, Any], seconds: int | None, report: PluginReport
) -> None:
    """Solve through the `appsi_ipopt` plug-in in a temporary folder, and put Ipopt's log in the report."""
    output, log = logging.Logger("ipopt"), StringIO()
    output.addHandler(logging.StreamHandler(log))
    with TemporaryDirectory() as folder:
        # We choose the name of the temporary problem file. Left to choose, Pyomo removes the extension by
        # cutting the path at its first dot, which goes wrong if a folder's name has a dot.
        plugin.config.filename, plugin.config.solver_output_logger = str(Path(folder, "problem")), output
        try:
            _run_classic_plugin(plugin, model, options, seconds, report)
        finally:
            report.log, report.message = log.getvalue(), plugin.message
    if not report.message:
        # `appsi_ipopt` does not give Ipopt's exit status, so a missing message is the only sign of a crash.
        raise RuntimeError(" ".join(["it wrote no answer.", *report.log.strip().splitlines()[-1:]]))
