"""Run Fatrop in a child process that can be stopped.

Fatrop 1.1 loops for ever when its linear algebra overflows, and has no callback through which to leave.
"""

import os
import pickle
import signal
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca

AVAILABLE = hasattr(os, "fork")


class Heartbeat(ca.Callback):
    """Passes a number through, and gives the child another `seconds` of processor time."""

    def __init__(self, seconds: float) -> None:
        ca.Callback.__init__(self)
        self.seconds, self._parent = seconds, os.getpid()
        self.construct("heartbeat", {})

    def eval(self, arguments: list[Any]) -> list[Any]:
        if os.getpid() != self._parent:
            signal.setitimer(signal.ITIMER_VIRTUAL, self.seconds)
        return arguments

    def added_to(self, hessian: Any) -> Any:
        """The Hessian function, which a solver calls once an iteration, with this beat in it."""
        inputs = hessian.mx_in()
        return ca.Function(
            hessian.name(), inputs, hessian.call([*inputs[:2], self(inputs[2]), inputs[3]], True)
        )


def watched(work: Callable[[], Any], seconds: float) -> Any:
    """`work()`, or None if it fails or goes `seconds` without a heartbeat."""
    if not AVAILABLE:
        return work()
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        # The child runs no code that waits for another thread.
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if child == 0:
        try:
            os.close(reading)
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGVTALRM):
                signal.signal(number, signal.SIG_DFL)
            signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(work(), pipe)
        finally:
            os._exit(0)
    try:
        os.close(writing)
        with os.fdopen(reading, "rb") as pipe:
            answer = pipe.read()
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    try:
        return pickle.loads(answer)
    except (EOFError, pickle.UnpicklingError):
        return None
