"""Run Fatrop in a child process that can be stopped.

Fatrop 1.1 loops for ever when its linear algebra overflows, and has no callback through which to leave.
"""

import signal
from collections.abc import Callable
from typing import Any

from epicontrol.workers import CAN_FORK, Child

AVAILABLE = CAN_FORK


def heartbeat(seconds: float) -> None:
    """In a watched child, allow another `seconds` of processor time."""
    if AVAILABLE:
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)


def watched(work: Callable[[], Any], seconds: float, waiting: Callable[[], None]) -> Any:
    """`work()`, or None if it fails or goes `seconds` without a heartbeat. `waiting` may raise to stop it."""
    if not AVAILABLE:
        return work()

    def timed() -> Any:
        for number in (signal.SIGTERM, signal.SIGVTALRM):
            signal.signal(number, signal.SIG_DFL)
        heartbeat(seconds)
        return work()

    with Child(timed) as child:
        child.ask()
        return child.answer(waiting)
