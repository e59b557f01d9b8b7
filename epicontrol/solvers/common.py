"""What all the solvers share: their errors, the time limit, the request for one solve, and Ctrl-C."""

import os
import re
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from math import inf
from time import monotonic
from typing import Any

import casadi as ca

from epicontrol.errors import InputError, SolveError, suggest_word
from epicontrol.scenario.settings import is_number
from epicontrol.scenario.solver_table import look_up_solver

Progress = Callable[[str], None]

LINEAR_SOLVER_FAULT = re.compile(r"linear.solver|DYNAMIC_LIBRARY|libhsl|OPTION_INVALID")
"""Matches a solver's own output when it lacks the linear solver that was asked for, or cannot load it."""


class NotConvergedError(SolveError):
    """One run of a solver failed. Another start or formulation may still succeed."""

    def __init__(self, message: str, out_of_iterations: bool = False) -> None:
        super().__init__(message)
        self.out_of_iterations = out_of_iterations


class OutOfTimeError(SolveError):
    """`solver.time_limit` has passed, so nothing more is tried."""


@dataclass(frozen=True)
class Deadline:
    """A progress callback that also enforces the time limit.

    Each message is passed on to `progress`, unless `limit` seconds have gone by, which raises
    `OutOfTimeError`.
    """

    progress: Progress
    limit: float | None
    began: float = field(default_factory=lambda: monotonic())

    @property
    def seconds_left(self) -> float:
        """The seconds until the time limit, or infinity if there is none."""
        return inf if self.limit is None else self.limit - (monotonic() - self.began)

    def check(self) -> None:
        """Raise `OutOfTimeError` if the time limit has passed."""
        if self.seconds_left < 0:
            raise OutOfTimeError(f"no verified answer within solver.time_limit, {self.limit:g} s.")

    def __call__(self, message: str) -> None:
        self.check()
        self.progress(message)


def with_deadline(limit: float | None, progress: Progress) -> Deadline:
    """Add a time limit, in seconds, to a progress callback.

    A callback that already has a deadline is returned as it is, so a solve within another shares its limit.
    """
    return progress if isinstance(progress, Deadline) else Deadline(progress, limit)


def prefix_progress_messages(progress: Progress, heading: str) -> Deadline:
    """A progress callback that puts `heading` before each message, and keeps any deadline."""
    return replace(with_deadline(None, progress), progress=lambda words: progress(f"{heading}: {words}"))


@dataclass(frozen=True)
class SolveRequest:
    """The settings for one run of a solver: how precise it must be, the user's options and the deadline."""

    near: bool
    """The start is close to the wanted optimum."""
    rough: bool = False
    """The answer is only a start for another solve."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The user's options, which win over ours."""
    progress: Deadline = field(default_factory=lambda: Deadline(lambda _: None, None))

    def choose_interior_point_options(self) -> dict[str, Any]:
        """Our default tolerance, iteration limit and barrier settings for Ipopt, Fatrop and POUNCE.

        A start near the optimum gets a small first barrier, so that the solver does not move far from it.
        """
        options: dict[str, Any] = {
            "tol": 1e-5 if self.rough else 1e-8,
            # A solve that needs many iterations from a start near the optimum is stuck, so it is cut short
            # and another start is tried.
            "max_iter": 200 if self.rough else 300 if self.near else 1000,
        }
        if self.near:
            options |= {"mu_init": 1e-5, "bound_push": 1e-4, "bound_frac": 1e-4}
        return {"mu_init": 0.01 if self.rough else 0.1, **options}


def refuse_linear_solver(solver: str, request: SolveRequest) -> None:
    """Raise `InputError` that blames the user's `linear_solver` option, unless that is unset or MUMPS.

    Call it only when the failure of `solver` points to its linear solver.
    """
    chosen = request.options.get("linear_solver", request.options.get("OF_linear_solver"))
    if chosen not in (None, "mumps"):
        raise InputError(
            f"solver.options.linear_solver is {chosen}, which this {solver} does not have or cannot load. "
            'Leave it out, or use "mumps". The HSL solvers, such as ma27, come with the Ipopt of IDAES.'
        )


@cache
def load_casadi_solvers() -> None:
    """Load CasADi's Ipopt with one BLAS thread, unless the user has set a number.

    Its matrices are too small to gain from more, and idle threads would waste processor time.
    """
    name = "OPENBLAS_NUM_THREADS"
    before = os.environ.get(name)
    os.environ[name] = before or "1"
    try:
        ca.has_nlpsol("ipopt")
    finally:
        if before is None:
            del os.environ[name]


@contextmanager
def defer_interrupt() -> Iterator[threading.Event]:
    """Hold back Ctrl-C until the block ends, because compiled code would swallow it.

    Yields an event that is set once Ctrl-C has been pressed.
    """
    pressed = threading.Event()
    can_defer = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if can_defer:
        signal.signal(signal.SIGINT, lambda *_: pressed.set())
    try:
        yield pressed
    finally:
        if can_defer:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed.is_set():
            raise KeyboardInterrupt


def require_known_options(solver_name: str, request: SolveRequest) -> None:
    """Check the user's options for a solver that cannot check them itself. Others' options pass."""
    if known := look_up_solver(solver_name).options:
        for option, value in request.options.items():
            if option not in known:
                raise InputError(
                    f"solver.options.{option} is unknown to {solver_name}. {suggest_word(option, known)}"
                )
            if not is_number(value) or value < 0:
                raise InputError(f"solver.options.{option} must be a number of 0 or more, not {value!r}.")
