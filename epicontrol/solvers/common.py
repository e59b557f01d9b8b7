"""What every solver route shares."""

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

from epicontrol.errors import InputError, SolveError

Progress = Callable[[str], None]

LINEAR_SOLVER_FAULT = re.compile(r"linear.solver|DYNAMIC_LIBRARY|libhsl|OPTION_INVALID")


class NotConvergedError(SolveError):
    """One run of a solver failed. Another start or formulation may still succeed."""

    def __init__(self, message: str, out_of_iterations: bool = False) -> None:
        super().__init__(message)
        self.out_of_iterations = out_of_iterations


class OutOfTimeError(SolveError):
    """`solver.time_limit` has passed, so nothing more is tried."""


@dataclass(frozen=True)
class Deadline:
    """Passes reports of progress on, and ends the solve at the first that comes after the time limit."""

    progress: Progress
    limit: float | None
    began: float = field(default_factory=lambda: monotonic())

    @property
    def left(self) -> float:
        return inf if self.limit is None else self.limit - (monotonic() - self.began)

    def check(self) -> None:
        if self.left < 0:
            raise OutOfTimeError(f"no verified answer within solver.time_limit, {self.limit:g} s.")

    def __call__(self, message: str) -> None:
        self.check()
        self.progress(message)


def within(limit: float | None, progress: Progress) -> Deadline:
    """A solve that is part of another keeps that one's deadline."""
    return progress if isinstance(progress, Deadline) else Deadline(progress, limit)


def prefixed(progress: Progress, heading: str) -> Deadline:
    """Progress that says which part of the work it is about."""
    return replace(within(None, progress), progress=lambda words: progress(f"{heading}: {words}"))


@dataclass(frozen=True)
class Request:
    """How one solve is to be run."""

    near: bool
    """The start is close to the wanted optimum."""
    rough: bool = False
    """The answer is only a start for another solve."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The user's options, which win over ours."""
    progress: Deadline = field(default_factory=lambda: Deadline(lambda _: None, None))

    def interior_point_options(self) -> dict[str, Any]:
        """Ipopt, Fatrop and POUNCE share these names. A small first barrier keeps them near the start."""
        options: dict[str, Any] = {
            "tol": 1e-5 if self.rough else 1e-8,
            # A solve that is slow from a near start is stuck, and does better from the next one.
            "max_iter": 200 if self.rough else 300 if self.near else 1000,
        }
        if self.near:
            options |= {"mu_init": 1e-5, "bound_push": 1e-4, "bound_frac": 1e-4}
        return {"mu_init": 0.01 if self.rough else 0.1, **options}


def refuse_linear_solver(solver: str, request: Request) -> None:
    """Raise `InputError` if the user chose a linear solver other than MUMPS, which every Ipopt has."""
    chosen = request.options.get("linear_solver", request.options.get("OF_linear_solver"))
    if chosen not in (None, "mumps"):
        raise InputError(
            f"solver.options.linear_solver is {chosen}, which this {solver} does not have or cannot load. "
            'Leave it out, or use "mumps". The HSL solvers, such as ma27, come with the Ipopt of IDAES.'
        )


@cache
def load_casadi_solvers() -> None:
    """Load Ipopt with one BLAS thread: its blocks are too small for more, and idle threads spin."""
    name = "OPENBLAS_NUM_THREADS"
    before = os.environ.get(name)
    os.environ[name] = before or "1"
    try:
        ca.has_nlpsol("ipopt")
    finally:
        if before is None:
            del os.environ[name]


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn Ctrl-C into a flag while compiled code runs, which would swallow it, and raise it afterwards."""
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
