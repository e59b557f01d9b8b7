"""The package's exceptions, the kinds of its notes and warnings, and helpers for wording an error."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from enum import StrEnum


class MessageKind(StrEnum):
    """What a note or a warning is about, so that code need not read its text. Stored in run.json."""

    AFTERMATH_UNCOUNTED = "aftermath uncounted"
    AFTERMATH_UNKNOWN = "aftermath unknown"
    BACKGROUND = "background"
    HORIZON = "horizon"
    UNAVOIDABLE_EXCESS = "unavoidable excess"
    SOLVER = "solver"
    STRESS = "stress"


class Message(str):
    """The text of a note or a warning, with its `kind`. It can be used wherever a string can."""

    kind: MessageKind


def mark_message(kind: MessageKind, text: str) -> Message:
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
    """No policy was found that passes the check by simulation, or a simulation itself failed."""


class InfeasibleError(SolveError):
    """No policy was found that keeps within the hard caps, such as hospital capacity.

    `smallest` maps a cap's scenario key to the smallest value that we found can be met.
    """

    def __init__(self, message: str, smallest: dict[str, float] | None = None) -> None:
        super().__init__(message)
        self.smallest = smallest or {}


class IncompletePastError(InfeasibleError, InputError):
    """The caps cannot be met, perhaps only because the record of past controls has gaps.

    A gap counts as a time of no intervention, so either the input or the caps may be at fault.
    """


def read_key_from_error(mistake: str) -> str:
    """The scenario key that an error message is about, such as `parameters.r0`.

    By convention a message begins with its key, as in "parameters.r0 must be positive", so this returns the
    first word. Errors raised by users' own models follow the convention too.
    """
    return mistake.split(" ", 1)[0].rstrip(":")


def suggest_word(word: str, valid: Iterable[str]) -> str:
    """A sentence for an error message that offers the nearest valid word, or else lists them all."""
    choices = list(valid)
    nearest = get_close_matches(word, choices, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There is none to choose from."
