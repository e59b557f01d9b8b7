"""The helpers by which a model says what Pyomo cannot: controls, costs, caps, kinks, units and time steps.

What they record about a model is called its marks.
"""

import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import FrameType
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import AbsExpression, DivisionExpression, SumExpression
from pyomo.dae import ContinuousSet

from epicontrol.declare.labelled import convert_pandas_to_dict
from epicontrol.errors import InputError
from epicontrol.size import check_equation_count, check_interval_count

Component = Any
"""A Pyomo component."""
Term = Component | Callable[[Any, Any], Any]
"""A time-indexed component, summed over its other indices, or a rule `(model, t)`."""


@dataclass(frozen=True)
class ControlMark:
    """What `control()` recorded about one control variable."""

    variable: Component
    idle: Any = None
    interval: float | None = None
    start: float | None = None


@dataclass(frozen=True)
class QuantityMark:
    """What `cost()` or `measure()` recorded. `kind` is "running", "final" or "peak"."""

    name: str
    kind: str
    term: Term
    unit: str
    weight: float = 1.0
    discount: float = 0.0


@dataclass(frozen=True)
class CapMark:
    """What `cap()` recorded about one load and its limit."""

    load: Any
    """A rule, or a component."""
    limit: Any
    name: str | None
    hard: bool


Cell = tuple[str, tuple[Any, ...]]
"""A state's name, and its index without time."""
Moves = Mapping[tuple[Any, ...], tuple[Cell | None, Cell | None]]
"""The source and the target of each of a flow's groups."""


@dataclass(frozen=True)
class FlowMark:
    """What `flow()` recorded about one flow of people between states."""

    name: str
    moves: Moves
    stages: int = 1
    """How many stages the flow's source has."""
    says_stage: bool = False
    """The user said, with `stage`, whether the flow ends its source's delay."""
    ends_delay: bool = False
    """The flow leaves from the last stage, and its rate sets the pace through the stages."""
    advances: bool = False
    """This is the hidden flow from each stage to the next."""
    as_named: "FlowMark | None" = None
    """The flow from only the stage that its rule names, kept while that stage is taken to mean them all."""

    @cached_property
    def terms(self) -> dict[str, dict[tuple[Any, ...], list[tuple[int, tuple[Any, ...]]]]]:
        """The terms that this flow adds to the states' differential equations.

        The result is `{state name: {state index: [(sign, flow index), ...]}}`, with time left out of the
        indices. The sign is -1 where people leave the state and 1 where they enter it.
        """
        found: dict[str, Any] = {}
        for key, ends in self.moves.items():
            for sign, cell in zip((-1, 1), ends, strict=True):
                if cell:
                    found.setdefault(cell[0], {}).setdefault(cell[1], []).append((sign, key))
        return found


@dataclass(frozen=True)
class MixingPopulation:
    """The population that one force of infection is scaled for."""

    people: float
    copies: int
    """How many forces of infection stand side by side, as for strains or regions."""
    says_living: bool


@dataclass
class ModelMarks:
    """Everything that helpers such as `control()`, `cost()` and `flow()` recorded about one model."""

    controls: list[ControlMark] = field(default_factory=list)
    costs: list[QuantityMark] = field(default_factory=list)
    measures: list[QuantityMark] = field(default_factory=list)
    caps: list[CapMark] = field(default_factory=list)
    flows: dict[str, FlowMark] = field(default_factory=dict)
    balanced: list[str] = field(default_factory=list)
    """The states whose whole equation comes from flows."""
    mixings: list[MixingPopulation] = field(default_factory=list)
    stages: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    compartments: list[str] = field(default_factory=list)
    infected: list[str] = field(default_factory=list)
    dead: list[str] = field(default_factory=list)
    population: float | Mapping[str, float] | None = None
    conserved: bool = True
    step: float | None = None
    cohorts: list[str] = field(default_factory=list)
    horizon: Component = None
    aftermath: float = 0.0
    origin: Any = None
    """The scenario that `build` made this model from."""
    varying: list[Any] = field(default_factory=list)
    """The parameters that the scenario gave as tables."""
    edited: set[int] = field(default_factory=set)
    """The ids of the constraints that were changed at the first time alone."""
    discretised: Any = None
    """Where the policy stands in a model that `discretise` made."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def get_marks(component: Component) -> ModelMarks:
    """The record that epicontrol keeps on a component's model. It is made on first use."""
    model = component.model()
    if model is None:
        raise InputError(f"{component.name}: add it to a model before passing it to epicontrol.")
    if not hasattr(model, "_epicontrol"):
        model._epicontrol = ModelMarks()
    return model._epicontrol


def control(
    variable: Component, *, idle: Any = None, interval: float | None = None, start: float | None = None
) -> None:
    """Name a time-indexed `Var` as a control. Its other indices are its groups.

    `idle` is the value that means no intervention (by default 0, or the nearest bound), as a number
    or a mapping by group. `interval` is the default time between changes. Before `start` it stays idle.
    """
    if not isinstance(variable, pyo.Var):
        raise InputError(f"control() takes a Var, such as model.lockdown, not {variable}.")
    indices = variable.index_set().subsets() if variable.is_indexed() else ()
    sets = [each for each in indices if each.ctype is pyo.Set or each.ctype is pyo.RangeSet]
    marks, idle = get_marks(variable), convert_pandas_to_dict(idle, "control(): idle", sets)
    marks.controls[:] = [mark for mark in marks.controls if mark.variable is not variable]
    marks.controls.append(ControlMark(variable, idle, interval, start))


def cost(
    model: Component,
    name: str,
    *,
    running: Term = None,
    final: Term = None,
    peak: Term = None,
    weight: float = 1.0,
    discount: float = 0.0,
    unit: str = "",
) -> None:
    """Add a named part to the objective: a time integral, a value at the horizon, or a maximum over time.

    Give one of `running`, `final` and `peak`. A running cost is discounted at the rate `discount`.
    A second part with the same name replaces the first.
    """
    kind, term = _choose_term(name, running, final, peak)
    weight, discount = float(weight), float(discount)
    if discount and kind != "running":
        raise InputError(f"cost {name}: only a running cost can be discounted.")
    if kind == "peak" and weight < 0:
        raise InputError(f"cost {name}: a peak cannot have a negative weight.")
    _add_or_replace_mark(get_marks(model).costs, QuantityMark(name, kind, term, unit, weight, discount))


def measure(
    model: Component,
    name: str,
    *,
    running: Term = None,
    final: Term = None,
    peak: Term = None,
    unit: str = "",
) -> None:
    """Add a row to the summary that is no part of the objective. A "share" is shown in people."""
    kind, term = _choose_term(name, running, final, peak)
    _add_or_replace_mark(get_marks(model).measures, QuantityMark(name, kind, term, unit))


def cap(
    load: Term, limit: Any, *, name: str | None = None, hard: bool = True, model: Component = None
) -> None:
    """Keep a `load` at or below `limit`. Each may be a rule `(m, t)`, or a component that is summed.

    `name` is the parameter that sets the limit. If the limit also enters the equations, make it a
    mutable `Param` of that name, so that its price counts every effect. With `hard=False` the cap is
    drawn, measured and priced, and only the model's own equations make exceeding it costly.
    `model` is needed only for a rule, where the caller has several models in hand.
    """
    if not is_rule(load) and not (hasattr(load, "is_indexed") and load.is_indexed()):
        raise InputError(
            f"cap() takes a rule, or a Var or Expression indexed by time, as its load, not {load}."
        )
    advice = "cap() cannot tell which model the rule belongs to. Add model=m."
    if model is None:
        model = find_model_of_caller(advice) if is_rule(load) else load
    get_marks(model).caps.append(CapMark(load, limit, name, hard))


def find_model_of_caller(error_message: str) -> Component:
    """Find the model that a rule belongs to: the one ConcreteModel among the nearest caller's variables."""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        held = {id(each): each for each in frame.f_locals.values() if isinstance(each, pyo.ConcreteModel)}
        if len(held) == 1:
            return next(iter(held.values()))
        frame = None if held else frame.f_back
    raise InputError(error_message)


def is_rule(term: Term) -> bool:
    """Whether a term is a plain Python function, and not a Pyomo component or expression, or a number."""
    return callable(term) and not hasattr(term, "is_expression_type") and not hasattr(term, "ctype")


def evaluate_term(model: Component, term: Term, time: Any) -> Any:
    """The Pyomo expression of a cost, measure or cap term: `term(model, time)` for a rule, else `term`."""
    return term(model, time) if is_rule(term) else term


def people(
    *compartments: Component,
    infected: Iterable[Component] = (),
    dead: Iterable[Component] = (),
    population: float | Mapping[Any, float] | None = None,
    conserved: bool | None = None,
) -> None:
    """Name the states that hold people, so that their total is checked and results are shown in people.

    `infected` and `dead` are compartments too, and need not be repeated. States that sum to about 1 are
    shares of `population`. Where each region's states sum to 1, `population` maps each region to its own.
    `conserved=False` says that the total is meant to change, as with births. Further calls add to the lists.
    """
    infected, dead = _as_component_list(infected), _as_component_list(dead)
    everyone = [*compartments, *infected, *dead]
    if not everyone:
        raise InputError("people() needs at least one compartment.")
    marks = get_marks(everyone[0])
    for names, added in ((marks.compartments, everyone), (marks.infected, infected), (marks.dead, dead)):
        names[:] = dict.fromkeys([*names, *(component.name for component in added)])
    population = convert_pandas_to_dict(population, "people(): population")
    if isinstance(population, Mapping):
        marks.population = {str(group): float(size) for group, size in population.items()}
    elif population is not None:
        marks.population = float(population)
    if conserved is not None:
        marks.conserved = conserved


def unit(text: str, *components: Component) -> None:
    """Give components, or the time set, a unit. "share" and "people" count people."""
    for component in components:
        get_marks(component).units[component.name] = text


def stepped(time: Component, step: float, *, cohorts: Iterable[Component] = ()) -> None:
    """Declare that the model advances by forward differences of exactly `step`.

    `cohorts` are the sets, such as infection age, whose members move one cell a step; tables sum over
    them. Call this before declaring the variables, so that a model too large to build is refused early.
    """
    span = time.last() - time.first()
    if step <= 0 or abs(span / step - round(span / step)) > 1e-6:
        raise InputError(
            f"horizon is {span:g}, which is not a whole number of the model's steps of {step:g}."
        )
    marks = get_marks(time)
    cohorts = _as_component_list(cohorts)
    marks.step = float(step)
    marks.cohorts += [cells.name for cells in cohorts]
    groups = [
        len(members)
        for members in time.model().component_objects(pyo.Set)
        if members.name not in marks.cohorts and not members.is_indexed()
    ]
    check_equation_count(max(groups, default=1) * max(1, sum(len(cells) for cells in cohorts)))
    check_interval_count(span / step)


def free_horizon(time: Component, lower: float, upper: float) -> Component:
    """Let the optimiser choose the final time, starting from the time set's own end.

    Write the equations in real time. The returned `Var` is the final time, for use in a cost.
    """
    if time.ctype is not ContinuousSet or not time.first() < lower <= upper:
        raise InputError("free_horizon() takes the time set, and bounds that lie after its start.")
    model = time.model()
    model.horizon = pyo.Var(bounds=(lower, upper), initialize=min(max(time.last(), lower), upper))
    get_marks(time).horizon = model.horizon
    return model.horizon


class Kink(DivisionExpression):
    """max(x, 0) as the Pyomo expression (x + |x|) / 2, which an optimiser may smooth over `width`."""

    __slots__ = ("width",)

    width: float | None

    @classmethod
    def from_argument(cls, value: Any, width: float | None) -> "Kink":
        kink = cls((SumExpression([value, AbsExpression((value,))]), 2))
        kink.width = width
        return kink

    @property
    def argument(self) -> Any:
        return self.args[0].args[0]


def positive_part(value: Any, *, width: float | None = None) -> Any:
    """max(value, 0). Simulations and the check always use the exact corner.

    With a `width`, the optimiser sees (x + sqrt(x² + width²)) / 2. Without one it uses a slack
    variable, which is exact wherever a larger value could only make things worse.
    """
    if isinstance(value, int | float):
        return max(value, 0.0)
    return Kink.from_argument(value, width)


def _choose_term(name: str, running: Term, final: Term, peak: Term) -> tuple[str, Term]:
    """The kind and the term of a cost or a measure, which must have just one of running, final and peak."""
    terms = {"running": running, "final": final, "peak": peak}
    given = [(kind, term) for kind, term in terms.items() if term is not None]
    if len(given) != 1:
        raise InputError(f"{name}: give exactly one of running, final and peak.")
    return given[0]


def _add_or_replace_mark(marks: list[QuantityMark], new_mark: QuantityMark) -> None:
    marks[:] = [*(mark for mark in marks if mark.name != new_mark.name), new_mark]


def _as_component_list(one_or_many: Any) -> list[Component]:
    return [one_or_many] if hasattr(one_or_many, "ctype") else list(one_or_many)
