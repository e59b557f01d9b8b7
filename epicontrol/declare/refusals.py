"""Say why a rule cannot be read, and what to write instead."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.core as pyo
from pyomo.dae import ContinuousSet

from epicontrol.declare.pyomo_internals import find_objects_running_method, find_refused_index
from epicontrol.errors import InputError

SUM_ADVICE = (
    "A sum or loop over the time set covers only the points that exist before discretisation. "
    "Use Integral or cost(running=...) for a total, and index a constraint by time for it to hold throughout"
)
INSTANT_ADVICE = (
    "it singles out instants, by == or by looking time up, and an instant has no effect on a rate. "
    "Compare with a span, as in 30 <= t < 31, or look up int(t)"
)
_PYOMO_NAMES = {"arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_CHOICES = r"\b((?:np\.|numpy\.)(?:minimum|maximum|fmin|fmax|min|max|clip|where|sign|heaviside)|min|max)\("


class UnsupportedError(Exception):
    """A model holds something that the engine cannot translate. Whoever catches this names the component."""


class TimeComparisonError(TypeError):
    """A rule compared its time with a variable, whose value is not known when the rule runs."""


def explain_delay(name: str) -> str:
    """The message for a rule that uses the component `name` at a time other than the rule's own."""
    return (
        f"it uses {name} at another time than its own, which is a delay. Write a delay as a chain of "
        "compartments, or as cohorts with epicontrol.stepped(); a change as a DerivativeVar; and a limit on "
        "a control's change as the scenario key max_change"
    )


def explain_foreign_component(name: str) -> str:
    """The message for a rule that uses the component `name` of another model."""
    return (
        f"it uses {name} of another model. A clone's rules still hold whatever they took from the model that "
        "was cloned, so write m.x inside a rule, where m is its first argument, or build the model again"
    )


@contextmanager
def blame_component(component_name: str) -> Iterator[None]:
    """Turn any failure to read a user's rule into an `InputError` that names the component."""
    try:
        yield
    except InputError:
        raise
    except UnsupportedError as error:
        raise InputError(f"{component_name}: {error}.") from None
    except Exception as error:
        cause = _explain_known_error(error) or (
            f"its rule fails between the declared time points ({type(error).__name__}: {error}). "
            "A rule must take any time within the horizon, so look a table up by int(t)"
        )
        raise InputError(f"{component_name}: {cause}.") from error


def explain_construction_failure(error: BaseException) -> str | None:
    """Name the component and the cause, if a rule failed in a known way during a build; else None."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    built = [each for each in find_objects_running_method(frames, "construct") if hasattr(each, "ctype")]
    cause = _explain_known_error(error, in_time=bool(built) and _find_time_index_set(built[-1]) is not None)
    if cause is None:
        return None
    return f"{built[-1].name}: {cause}." if built else f"{cause}."


def _explain_known_error(error: BaseException, in_time: bool = True) -> str | None:
    """Explain an error that a common mistake in a rule causes, and say what to write instead; else None.

    `in_time` says whether the rule is indexed by time.
    """
    frames, text = list(traceback.walk_tb(error.__traceback__)), str(error)
    lines = traceback.extract_tb(error.__traceback__)
    written = [
        line.line or ""
        for (frame, _), line in zip(frames, lines, strict=True)
        if not frame.f_globals.get("__name__", "").startswith(("pyomo.", "numpy.", "scipy.", "epicontrol.d"))
    ]
    source = "".join(written[-1:])
    if "Cannot convert non-constant Pyomo" in text or isinstance(error, TimeComparisonError):
        found = re.search(_CHOICES, source)
        choice = f"{found[1]}()" if found else "a Python condition (if, min() or max())"
        return (
            f"{choice} is applied to a "
            "variable, whose value is not known when the rule runs. Write pyo.Expr_if(a <= b, a, b), or use "
            "ec.positive_part: min(a, b) is a - ec.positive_part(a - b), and max(a, b) is "
            "b + ec.positive_part(a - b)"
        )
    if isinstance(error, TypeError | AttributeError) and re.search(
        r"ufunc|Implicit conversion of Pyomo", text
    ):
        found = re.search(r"callable (\w+) method|ufunc '(\w+)'", text) or re.search(r"math\.(\w+)()", source)
        if found is None:
            return (
                "a variable is turned into a plain number, which it is not when the rule runs. "
                "Use arithmetic and Pyomo's functions, such as pyo.exp and pyo.Expr_if"
            )
        name = found[1] or found[2]
        pyomo_name = _PYOMO_NAMES.get(name, name)
        instead = (
            f"pyo.{pyomo_name}" if hasattr(pyo, pyomo_name) else "it with Pyomo's functions, such as pyo.exp"
        )
        return (
            f"{'np' if 'ufunc' in text else 'math'}.{name} takes numbers, and is applied to a variable. "
            f"Write {instead}"
        )
    if "No value for uninitialized" in text:
        return (
            "it takes value() of a variable, which has none when the rule runs. "
            "Use the variable itself, with pyo.Expr_if for a condition"
        )
    if isinstance(error, KeyError) and "is not valid for indexed component" in text and frames:
        refused = find_refused_index(frames[-1][0])
        return _explain_missing_time(*refused, in_time) if refused else None
    return None


def _explain_missing_time(component: Any, index: Any, in_time: bool) -> str | None:
    """Explain an index that a component refused, if only the time in it is wrong; else None."""
    time, parts = _find_time_index_set(component), index if isinstance(index, tuple) else (index,)
    if time is None:
        return None
    for place, part in enumerate(parts):
        if (*parts[:place], time.first(), *parts[place + 1 :]) in component.index_set():
            if in_time:
                return explain_delay(component.name)
            return (
                f"it uses {component.name} at time {part}, which is not in {time.name}. "
                "List that time in the ContinuousSet's `initialize`"
            )
    return None


def _find_time_index_set(component: Any) -> Any:
    subsets = component.index_set().subsets() if component.is_indexed() else ()
    return next((subset for subset in subsets if isinstance(subset, ContinuousSet)), None)
