"""The stated size limits. A problem beyond one is refused before it can exhaust the machine."""

from epicontrol.errors import InputError

MAX_EQUATIONS = 20_000
MAX_INTERVALS = 50_000
MAX_UNKNOWNS = {"collocation": 300_000, "shooting": 40_000_000}


class TooLargeError(InputError):
    """A size limit is exceeded. The caller that holds the scenario adds the key to blame."""


def check_equations(count: int) -> None:
    _check(count, MAX_EQUATIONS, "states")


def check_intervals(count: float) -> None:
    _check(count, MAX_INTERVALS, "time intervals")


def check_unknowns(count: float, method: str) -> None:
    advice = ' (solver.method = "shooting" takes more)' if method == "collocation" else ""
    _check(count, MAX_UNKNOWNS[method], f"states × time points under {method}", advice)


def _check(count: float, limit: int, what: str, advice: str = "") -> None:
    if count > limit:
        shown = f"{count:,.0f}" if count < 1e12 else f"{count:.1e}"
        raise TooLargeError(f"{shown} {what}, above the size limit of {limit:,}{advice}.")
