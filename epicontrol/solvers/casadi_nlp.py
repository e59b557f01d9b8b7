"""Run the Ipopt and Fatrop that come inside CasADi.

Fatrop 1.1 loops for ever when its linear algebra overflows, and has no callback through which to leave. So
where the system can fork, it runs in a child process with a timer.
"""

import contextlib
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.system import Array
from epicontrol.errors import InputError
from epicontrol.solvers.callbacks import ScaledEvaluator, SolverCallbacks
from epicontrol.solvers.common import (
    LINEAR_SOLVER_FAULT,
    NotConvergedError,
    SolveRequest,
    defer_interrupt,
    load_casadi_solvers,
    refuse_linear_solver,
)
from epicontrol.solvers.installed import find_version_in_casadi
from epicontrol.transcription.interface import SolverAnswer, Transcription
from epicontrol.transcription.multiple_shooting import MultipleShooting
from epicontrol.transcription.solution import SolverRun
from epicontrol.workers import CAN_FORK, ForkedChild

_Options = Mapping[str, Any]

_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
EVERY_IPOPT = {
    # MUMPS's default scaling can stall for minutes on a long horizon, so it is off. The minimum-degree
    # ordering suits our banded matrices best.
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 0,
    # Ipopt may accept a looser tolerance, because at an optimum on a sharp kink its steps can cycle for ever
    # with an error just above 1e-6.
    "acceptable_tol": 1e-5,
    "acceptable_compl_inf_tol": 1e-6,
}
_IPOPT = {"print_level": 0, "sb": "yes", "min_refinement_steps": 0, **EVERY_IPOPT}
CAN_STOP_FATROP = CAN_FORK
_MOST_SPARE = 3
_SPARE: dict[Any, tuple[Any, SolverCallbacks]] = {}
"""The Fatrop solvers that were set up most recently, by the structure of their problem."""


class _IpoptProgressCallback(ca.Callback):
    """Ipopt's iteration callback: it reports progress, and stops the run after Ctrl-C."""

    def __init__(self, request: SolveRequest) -> None:
        ca.Callback.__init__(self)
        self.progress, self.pressed = request.progress, threading.Event()
        self.history: list[float] = []
        self.error: Exception | None = None
        self.construct("watcher", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_name_in(self, position: int) -> str:
        return ca.nlpsol_out(position)

    def get_sparsity_in(self, position: int) -> Any:
        return ca.Sparsity.scalar() if ca.nlpsol_out(position) == "f" else ca.Sparsity(0, 0)

    def eval(self, arguments: list[Any]) -> list[int]:
        try:
            self.progress(f"Ipopt, iteration {len(self.history)}")
        except Exception as error:
            # Ipopt would swallow an exception, so the error is kept and raised once Ipopt has stopped.
            self.error = error
            return [1]
        self.history.append(float(arguments[ca.nlpsol_out().index("f")]))
        return [int(self.pressed.is_set())]


class _ThreadMutedStdout:
    """A stand-in for standard output that drops what the creating thread prints, and passes on the rest."""

    def __init__(self) -> None:
        self._stream, self._thread = sys.stdout, threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() == self._thread else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def solve_with_ipopt(problem: Transcription, request: SolveRequest) -> SolverAnswer:
    """Solve a collocation or multiple-shooting problem with CasADi's Ipopt, using exact derivatives."""
    evaluator = ScaledEvaluator(problem, fatrop=False)
    callbacks = SolverCallbacks(evaluator)
    found = run_ipopt(callbacks.outline, {"cache": callbacks.functions}, evaluator.arguments, request, {})
    return evaluator.unscale_answer(found.unknowns, found.multipliers, found.run)


def run_ipopt(
    program: Any,
    structure: _Options,
    arguments: Mapping[str, Array],
    request: SolveRequest,
    our_options: _Options,
) -> SolverAnswer:
    """Run CasADi's Ipopt once, and turn its failures into our errors.

    `program` and `structure` are the problem and the extra settings as `casadi.nlpsol` takes them, and
    `arguments` holds the start and the bounds. The user's options win over `our_options`.
    """
    load_casadi_solvers()
    watcher, options = (
        _IpoptProgressCallback(request),
        {**_IPOPT, **request.choose_interior_point_options(), **our_options},
    )
    settings = {**_QUIET, **structure, "no_nlp_grad": True, "iteration_callback": watcher}
    user_options = {name.removeprefix("OF_"): value for name, value in request.options.items()}
    with defer_interrupt() as watcher.pressed:
        with _explain_refused_options("ipopt", request):
            solver = ca.nlpsol("ipopt", "ipopt", program, {**settings, "ipopt": {**options, **user_options}})
        began = time.perf_counter()
        found, stats = _call_solver(solver, arguments)
    if watcher.error is not None:
        raise watcher.error
    status, seconds = stats["return_status"], time.perf_counter() - began
    if status == "Invalid_Option":
        refuse_linear_solver("ipopt", request)
        raise InputError(f"solver.options holds a value that ipopt refuses: {dict(request.options)}.")
    if not stats["success"]:
        reason = status.replace("_", " ").lower()
        raise NotConvergedError(f"ipopt did not converge ({reason})", status.startswith("Maximum"))
    version, loose = find_version_in_casadi("ipopt"), "Acceptable" in status
    return SolverAnswer(
        *found, SolverRun("ipopt", version, stats["iter_count"], seconds, watcher.history, loose)
    )


def solve_with_fatrop(
    problem: MultipleShooting, request: SolveRequest, our_options: _Options
) -> SolverAnswer:
    """Solve a multiple-shooting problem with Fatrop. The user's options win over `our_options`."""
    request.progress("Fatrop")
    chain, evaluator = problem.program, ScaledEvaluator(problem, fatrop=True)
    # Fatrop counts as hung after this many seconds in one iteration. That is far longer than a sound
    # iteration, whose work is cubic in the size of each time block.
    patience = 0.5 + 2e-8 * float(np.sum((chain.widths + chain.heights) ** 3.0 / 8 + 3e4))
    evaluator.each_iteration = partial(_restart_kill_timer, patience)
    links = np.append(np.full(len(chain.widths) - 1, chain.state_size), 0)
    settings = {
        "structure_detection": "manual",
        "N": len(chain.widths) - 1,
        "nx": [chain.state_size] * len(chain.widths),
        "nu": (chain.widths - chain.state_size).tolist(),
        "ng": (chain.heights - links).tolist(),
        "equality": problem.equality,
        "fatrop": {
            "print_level": 0,
            **request.choose_interior_point_options(),
            **our_options,
            **request.options,
        },
    }

    def solve_or_return_option_error() -> Any:
        try:
            with _explain_refused_options("fatrop", request):
                return _call_solver(solver, evaluator.arguments)
        except InputError as error:
            return error

    with _borrow_fatrop_solver(evaluator, settings, request) as solver:
        began = time.perf_counter()
        answer = _run_in_timed_child(
            solve_or_return_option_error, 2 * patience, partial(request.progress, "Fatrop")
        )
    if isinstance(answer, InputError):
        raise answer
    if answer is None:
        raise NotConvergedError("fatrop did not converge (its linear algebra broke down)")
    (unknowns, multipliers, _), stats = answer
    iterations = stats["n_call_nlp_hess_l"]
    if not stats["success"]:
        exhausted = iterations >= request.options.get("max_iter", np.inf)
        reason = "maximum iterations exceeded" if exhausted else f"stopped after {iterations} iterations"
        raise NotConvergedError(f"fatrop did not converge ({reason})", exhausted)
    run = SolverRun("fatrop", find_version_in_casadi("fatrop"), iterations, time.perf_counter() - began)
    return evaluator.unscale_answer(unknowns, multipliers, run)


@contextlib.contextmanager
def _borrow_fatrop_solver(
    evaluator: ScaledEvaluator, settings: _Options, request: SolveRequest
) -> Iterator[Any]:
    """Lend a Fatrop solver for this problem, reusing one that was made for the same structure.

    Setting Fatrop up can take longer than a solve.
    """
    key = repr(settings), tuple(each[-1].hash() for each in evaluator.patterns.values())
    if (spare := _SPARE.pop(key, None)) is None:
        callbacks = SolverCallbacks(evaluator)
        settings = {**_QUIET, **settings, "cache": callbacks.functions}
        with _explain_refused_options("fatrop", request):
            spare = ca.nlpsol("fatrop", "fatrop", callbacks.outline, settings), callbacks
    solver, callbacks = spare
    callbacks.use_evaluator(evaluator)
    yield solver
    callbacks.use_evaluator(None)
    _SPARE[key] = spare
    for oldest in list(_SPARE)[:-_MOST_SPARE]:
        _SPARE.pop(oldest, None)


def _call_solver(
    solver: Any, arguments: Mapping[str, Any]
) -> tuple[tuple[Array, Array, float], dict[str, Any]]:
    """Call a CasADi solver, and return (unknowns, multipliers, objective) and its statistics."""
    found = solver(**arguments)
    unknowns, multipliers = (np.array(found[name].nonzeros()) for name in ("x", "lam_g"))
    return (unknowns, multipliers, float(found["f"])), solver.stats()


@contextlib.contextmanager
def _explain_refused_options(solver_name: str, request: SolveRequest) -> Iterator[None]:
    """Within the block, turn CasADi's refusal of the user's solver options into an `InputError`."""
    if not request.options:
        yield
        return
    # Output is muted unless the user asks for it, as Ipopt prints its whole manual entry for a bad option.
    quiet = "print_level" not in request.options
    try:
        with contextlib.redirect_stdout(_ThreadMutedStdout()) if quiet else contextlib.nullcontext():
            yield
    except RuntimeError as error:
        reason = re.sub(r"^\S+:\d+: ", "", str(error).strip().splitlines()[-1])
        if "Invalid options" in reason or LINEAR_SOLVER_FAULT.search(reason):
            refuse_linear_solver(solver_name, request)
        raise InputError(f"solver.options is refused by {solver_name}: {reason}") from None


def _restart_kill_timer(seconds: float) -> None:
    """Let this child process use another `seconds` of processor time before its timer kills it."""
    if CAN_STOP_FATROP:
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)


def _run_in_timed_child(work: Callable[[], Any], seconds: float, while_waiting: Callable[[], None]) -> Any:
    """Return `work()` from a child process, or None if the child fails or hangs.

    The child is killed after `seconds` of processor time, unless it calls `_restart_kill_timer`.
    `while_waiting` is called meanwhile, and may raise to stop it.
    Without `fork`, the work runs here with no timer.
    """
    if not CAN_STOP_FATROP:
        return work()

    def run_with_kill_timer() -> Any:
        for signal_number in (signal.SIGTERM, signal.SIGVTALRM):
            signal.signal(signal_number, signal.SIG_DFL)
        _restart_kill_timer(seconds)
        return work()

    with ForkedChild(run_with_kill_timer) as child:
        child.start_task()
        return child.wait_for_answer(while_waiting)
