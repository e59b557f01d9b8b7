"""The errors and the messages that users see."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from enum import StrEnum


class Kind(StrEnum):
    """What a note or a warning is about, where code has to know. The values are stored in run.json."""

    AFTERMATH_UNCOUNTED = "aftermath uncounted"
    AFTERMATH_UNKNOWN = "aftermath unknown"
    HORIZON = "horizon"
    SOLVER = "solver"
    STRESS = "stress"


class Message(str):
    """A note or a warning with its kind. It travels as text, and a result keeps the kind beside the text."""

    kind: Kind


def mark(kind: Kind, text: str) -> Message:
    """Give a note or a warning its kind, so that nothing depends on how it is worded."""
    message = Message(text)
    message.kind = kind
    return message


class EpicontrolError(Exception):
    """Base of every error that epicontrol raises on purpose."""


class InputError(EpicontrolError):
    """A scenario, data file or model is wrong. Each argument is one mistake."""

    def __str__(self) -> str:
        return "\n".join(map(str, self.args))


class UnknownControlError(InputError):
    """The scenario has settings for the controls `names`, which the model does not have."""

    names: Sequence[str] = ()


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


def key_of(mistake: str) -> str:
    """The scenario key that a mistake is about. By convention it comes first, in users' own models too."""
    return mistake.split(" ", 1)[0].rstrip(":")


def suggestion(word: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid word, or lists them all."""
    choices = list(valid)
    nearest = get_close_matches(word, choices, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There is none to choose from."
