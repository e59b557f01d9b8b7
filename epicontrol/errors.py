"""The errors that users see."""

from collections.abc import Iterable
from difflib import get_close_matches


class EpicontrolError(Exception):
    """Base of every error that epicontrol raises on purpose."""


class InputError(EpicontrolError):
    """A scenario, data file or model is wrong. Each argument is one mistake."""

    def __str__(self) -> str:
        return "\n".join(map(str, self.args))


class SolveError(EpicontrolError):
    """No policy was found that passes the check."""


class InfeasibleError(SolveError):
    """No policy was found that meets the caps.

    `smallest` maps a cap's scenario key to the smallest value that we found can be met.
    """

    def __init__(self, message: str, smallest: dict[str, float] | None = None) -> None:
        super().__init__(message)
        self.smallest = smallest or {}


class IncompletePastError(InfeasibleError, InputError):
    """The caps cannot be met if the days that a past leaves out were idle. Either may be at fault."""


def suggestion(word: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid word, or lists them all."""
    choices = list(valid)
    nearest = get_close_matches(word, choices, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There is none to choose from."
