"""The stated size limits. A problem beyond one is refused before it can exhaust the machine."""

import os
import sys
from contextlib import suppress
from math import inf
from pathlib import Path

from epicontrol.errors import InputError

MAX_EQUATIONS = 20_000
MAX_INTERVALS = 50_000
MAX_UNKNOWNS = {"collocation": 300_000, "shooting": 40_000_000}


class TooLargeError(InputError):
    """The problem exceeds a size limit. `declare.build` adds the scenario key that is most to blame."""


def check_equation_count(count: int) -> None:
    """Raise `TooLargeError` if a model has more state equations than the size limit."""
    _refuse_above_limit(count, MAX_EQUATIONS, "states")


def check_interval_count(count: float) -> None:
    """Raise `TooLargeError` if a time grid has more intervals than the size limit."""
    _refuse_above_limit(count, MAX_INTERVALS, "time intervals")


def check_unknown_count(count: float, method: str) -> None:
    """Raise `TooLargeError` if states times time points exceed the size limit of this method."""
    advice = ' (solver.method = "shooting" takes more)' if method == "collocation" else ""
    _refuse_above_limit(count, MAX_UNKNOWNS[method], f"states × time points under {method}", advice)


def check_memory(needed: float, what: str, advice: str) -> None:
    """Raise `TooLargeError` if `what` would need more bytes than this process may have."""
    if needed > (most := _read_memory_limit()):
        sizes = f"about {needed / 1e9:,.1f} GB of memory, and {most / 1e9:,.1f} GB is available"
        raise TooLargeError(f"{what} would need {sizes}. {advice}")


def _read_memory_limit() -> float:
    """The bytes that this process may use: the machine's, or less under a container's or a shell's limit."""
    if sys.platform == "win32":
        return inf
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(each)[0] for each in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text(encoding="ascii")))
    return min(each for each in limits if each > 0)


def _refuse_above_limit(count: float, limit: int, what: str, advice: str = "") -> None:
    if count > limit:
        shown = f"{count:,.0f}" if count < 1e12 else f"{count:.1e}"
        raise TooLargeError(f"{shown} {what}, above the size limit of {limit:,}{advice}.")
