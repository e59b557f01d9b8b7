"""A model's equations as CasADi expressions: the one form that every later stage reads."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epicontrol.evaluate.scalars import as_sx
from epicontrol.shares import UnitScale, scale_to_people
from epicontrol.tables.series.timetable import TimeTable

SX = Any
Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_OUT_OF_REACH = 1e4


@dataclass(frozen=True)
class CalledSignal:
    """A function of time that can only be evaluated by calling one of the model's rules.

    The field `times` has the times at which it may jump. `value(at, inside)` evaluates it at the times `at`.
    For each of those, `inside` has a time in the same interval between jumps, which decides whether a time
    exactly on a jump gets the value before or after it.
    """

    times: tuple[float, ...]
    value: Callable[[Array, Array], Array]
    scanned: TimeTable
    """Lines through the values met in reading the rule. They serve only to choose starts and meshes."""
    session: AbstractContextManager[Any]
    """A context within which repeated calls of `value` are quicker."""


Signal = TimeTable | CalledSignal


@dataclass(frozen=True)
class NonSmoothKind:
    """The kind of a non-smooth term: max(x, 0) or, as a `switch`, 1 where x > 0 and 0 elsewhere.

    `width` is the smoothing that the model asks for.
    """

    width: float | None = None
    switch: bool = False

    def apply_exactly(self, argument: SX) -> SX:
        """The value of max(x, 0), or of the switch, at this argument, with no smoothing."""
        return ca.lt(0, argument) if self.switch else ca.fmax(argument, 0)


@dataclass(frozen=True)
class SourceModelMap:
    """The Pyomo model that a system was read from, and where the values of its variables are found.

    Each tuple lists (component, index without time), in the order of one of the system's vectors.
    """

    model: Any
    states: tuple[tuple[Any, Any], ...]
    rates: tuple[tuple[Any, Any], ...]
    controls: tuple[tuple[Any, Any], ...]
    algebraic: tuple[tuple[Any, Any], ...]
    statics: tuple[Any, ...]
    integrals: tuple[tuple[Any, int], ...]
    """Each entry of an `Integral`, with its position among the states."""
    weights: Mapping[str, float] = field(default_factory=dict)
    """Weights that an analysis has put in place of the model's own."""


@dataclass(frozen=True)
class State:
    """One scalar state variable of the model. A time integral is a state too, with an empty name."""

    name: str
    group: str = "all"
    nonnegative: bool = False


@dataclass(frozen=True)
class ControlChannel:
    """One control for one group, such as the lockdown of the old. It is one row of the controls `u`."""

    name: str
    group: str
    idle: float | None
    interval: float | None = None
    start: float | None = None
    fixed: float | None = None


@dataclass(frozen=True)
class StaticDecision:
    """A decision that is one number for all time, such as a free final time."""

    name: str
    lower: float
    upper: float
    guess: float


@dataclass(frozen=True)
class Limit:
    """A constraint `load <= bound`, or `load == bound`, that holds at every time or only at the time `at`."""

    name: str
    load: SX
    bound: SX
    at: float | None = None
    equality: bool = False


@dataclass(frozen=True)
class Cap:
    """A capacity, such as intensive-care beds: `load` is the demand on it, and `bound` is what is available.

    Results plot the load against the bound, and can give a shadow price. A `hard` cap is also enforced, by a
    `Limit` whose name is the cap's `key`.
    """

    key: str
    series: str
    load: SX
    bound: SX
    hard: bool

    @property
    def name(self) -> str:
        """The capacity's name in result tables: its scenario key without "parameters."."""
        return self.key.removeprefix("parameters.")


@dataclass(frozen=True)
class PricedLimit:
    """A capacity or a budget whose shadow price a solve can give, since it is a symbol in `System.theta`."""

    key: str
    group: str
    value: float
    unit: str


@dataclass(frozen=True)
class VariedParameter:
    """One number of a parameter that can change with no new build, as it is a symbol in `System.theta`."""

    name: str
    value: float


@dataclass(frozen=True)
class Quantity:
    """A part of the cost, or a measure: `value` at the horizon or, if `peak`, its maximum over time."""

    name: str
    value: SX
    peak: bool = False
    weight: float = 1.0
    unit: str = ""
    floor: float = -np.inf
    """What a peak had already reached before the start."""


@dataclass(frozen=True)
class OutputSeries:
    """One curve over time in a result's table of states, such as the infected of one group.

    `role` is "infected", "dead", "compartment", "state", "limit" or "derived".
    """

    name: str
    group: str
    value: SX
    unit: str
    label: str
    role: str


@dataclass(frozen=True)
class Flow:
    """People per unit of time who move from one row of the states to another. None is outside the model.

    The name of a flow from one stage of a state to the next begins with an underscore.
    """

    name: str
    source: int | None
    target: int | None
    value: SX


@dataclass(frozen=True)
class System:
    """A model's equations, limits and costs as CasADi expressions.

    They are written in the states `x`, the controls `u`, the decisions `s` that hold for all time (statics),
    the known functions of time `w` (signals), the adjustable numbers `theta` and the non-smooth terms `k`
    (kinks).

    `theta` has an entry for each of `prices`, and then one for each of `parameters`. `dynamics` is dx/dt or,
    when `step` is set, the next state. `k[i]` stands for the kink or switch `corner_kinds[i]` of
    `corners[i]`.
    """

    start: float
    horizon: float
    step: float | None
    x: SX
    u: SX
    s: SX
    w: SX
    theta: SX
    k: SX
    states: tuple[State, ...]
    channels: tuple[ControlChannel, ...]
    statics: tuple[StaticDecision, ...]
    signals: tuple[Signal, ...]
    prices: tuple[PricedLimit, ...]
    corners: SX
    corner_kinds: tuple[NonSmoothKind, ...]
    initial: SX
    dynamics: SX
    lower: SX
    upper: SX
    limits: tuple[Limit, ...]
    caps: tuple[Cap, ...]
    costs: tuple[Quantity, ...]
    measures: tuple[Quantity, ...]
    series: tuple[OutputSeries, ...]
    resolution: float
    """The narrowest event that is sure to be seen, and so the longest step over a function of time."""
    algebraic: SX
    declaration: SourceModelMap | None
    """None if the system was put together from others."""
    parameters: tuple[VariedParameter, ...] = ()
    flows: tuple[Flow, ...] = ()
    aftermath: float = 0.0
    """The last part of the time up to `horizon`, in which the controls are idle."""
    today: float = -np.inf
    """The end of the scenario's past, if it has one."""
    open_ended: bool = False
    """Whether the expressions hold after the horizon too. The first signal is then time itself."""
    sign: float = 1.0
    """-1 when the objective is maximised."""
    free_horizon: int | None = None
    """The static that is the final time; `start` to `horizon` is then stretched to end there."""
    persons: float | None = None
    """People per unit of a compartment, if known."""
    group_sizes: Mapping[str, float] = field(default_factory=dict)
    """People per unit in each group, where each region's states are shares of its own population."""
    members: int = 1
    """How many systems stand side by side in this one, joined only by their controls."""
    conserved: bool = True
    """False if the model says that people enter or leave."""
    assumes_fixed_population: bool = False
    """A force of infection was not told who is living, so its R0 grows with the population."""
    time_unit: str = "day"
    control_labels: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Each control's label and unit."""

    @property
    def symbols(self) -> list[SX]:
        return [self.x, self.u, self.s, self.w, self.theta]

    @property
    def until(self) -> float:
        """The time at which the controls stop acting: the scenario's own horizon, before any aftermath."""
        return self.horizon - self.aftermath

    @property
    def sides(self) -> list[SX]:
        """The load and the bound of every limit and cap."""
        bounded: list[Limit | Cap] = [*self.limits, *self.caps]
        return [side for each in bounded for side in (each.load, each.bound)]

    @property
    def theta_values(self) -> Array:
        """The present values of the adjustable numbers: the priced limits, and then the varied parameters."""
        return np.array(
            [each.value for each in self.prices] + [each.value for each in self.parameters], float
        )

    @property
    def parameter_rows(self) -> list[int]:
        """The rows of the adjustable numbers, `theta`, that stand for varied parameters."""
        return list(range(len(self.prices), self.theta.numel()))

    @property
    def has_past_and_future(self) -> bool:
        """Whether `today`, the end of the scenario's past, lies strictly between the start and the horizon.

        If so, limits apply, and peak costs are measured, only from `today` on.
        """
        return self.start < self.today < self.horizon

    @property
    def plans_from_today(self) -> bool:
        """Whether there is a past, and time after it for the controls to act. Reports count from its end."""
        return self.start < self.today < self.until

    @property
    def limits_start_time(self) -> float:
        """The time from which limits apply: `today` if that lies inside the time span, or else the start.

        So if the scenario's past covers the whole span, limits are checked over all of it.
        """
        return self.today if self.has_past_and_future else self.start

    def find_channels(self, control: str) -> list[int]:
        """The rows of the controls, `u`, that belong to the named control: one for each of its groups."""
        return [row for row, channel in enumerate(self.channels) if channel.name == control]

    def get_series_display_scale(self, name: str) -> UnitScale:
        """The factor and unit in which to show the named series.

        A share of a known population is shown in people. Any other series keeps its unit, with a factor of 1.
        """
        return scale_to_people(next(each.unit for each in self.series if each.name == name), self.persons)

    def lift_caps(self, keys: Collection[str]) -> "System":
        """A copy of the system in which these capacities are so large that they never bind."""
        factors = np.ones(self.theta.numel())
        factors[[row for row, price in enumerate(self.prices) if price.key in keys]] = _OUT_OF_REACH
        return self.with_substitutions([self.theta], [self.theta * ca.DM(factors)])

    @cached_property
    def breakpoints(self) -> Array:
        """The inner times at which a function of time jumps or bends, a limit applies, or controls end."""
        times = [time for signal in self.signals for time in signal.times]
        times += [self.until, *(limit.at for limit in self.limits if limit.at is not None)]
        return np.array(sorted({time for time in times if self.start < time < self.horizon}), dtype=float)

    def evaluate_signals(self, times: Array, inside: Array) -> Array:
        """Evaluate the model's known functions of time at `times`, with a row for each function.

        A step function is read at `inside`, a time within the same interval, which picks the side of a jump.
        """
        rows = [
            signal.value(times, inside)
            if isinstance(signal, CalledSignal)
            else signal(inside if signal.steps else times)
            for signal in self.signals
        ]
        return np.array(rows, dtype=float).reshape(len(rows), len(times))

    @cached_property
    def approximation(self) -> "System":
        """A copy of the system that is quick to simulate and nearly right.

        Functions of time that need a call of the user's rule are interpolated instead.
        """
        if not any(isinstance(signal, CalledSignal) for signal in self.signals):
            return self
        return replace(
            self, signals=tuple(_approximate_signal(signal) for signal in self.signals), declaration=None
        )

    @property
    def non_step_signals(self) -> SX:
        """The symbols of the known functions of time that are not step functions."""
        pairs = zip(ca.vertsplit(self.w), self.signals, strict=True)
        return stack_column(
            [symbol for symbol, signal in pairs if isinstance(signal, CalledSignal) or not signal.steps]
        )

    def with_kinks(self, expressions: Sequence[SX], form: Callable[[int, SX], SX]) -> list[SX]:
        """The expressions with the symbol `k[i]` of each non-smooth term replaced by `form(i, corners[i])`.

        `corners[i]` is the term's argument: the x of max(x, 0). `form` gives an exact or a smoothed formula.
        """
        return self._substitute_kinks(expressions, self._express_kinks(form))

    def _substitute_kinks(self, expressions: Sequence[SX], kinks: SX) -> list[SX]:
        return list(ca.substitute(list(expressions), [self.k], [kinks]) if self.corner_kinds else expressions)

    def _express_kinks(self, form: Callable[[int, SX], SX]) -> SX:
        """A column with the formula `form(i, corners[i])` for each non-smooth term `k[i]`.

        If one term's argument contains another term, that one is replaced by its formula too.
        """
        values = ca.SX(self.k)
        for index in range(len(self.corner_kinds)):
            # The argument of one non-smooth term may hold others, which the next loop substitutes.
            values[index] = form(index, self.corners[index])
        for _ in self.corner_kinds:
            if not ca.depends_on(values, self.k):
                break
            values = ca.substitute(values, self.k, values)
        return values

    @cached_property
    def _exact_kinks(self) -> SX:
        return self._express_kinks(lambda index, corner: self.corner_kinds[index].apply_exactly(corner))

    def make_exact_function(self, *expressions: SX) -> Any:
        """Make a CasADi function of (x, u, s, w, theta) that gives the expressions with no smoothing."""
        return ca.Function(
            "exact", self.symbols, [ca.densify(each) for each in self.with_exact_kinks(expressions)]
        )

    def with_exact_kinks(self, expressions: Sequence[SX]) -> list[SX]:
        """The expressions with the symbol of each non-smooth term replaced by its exact formula."""
        return self._substitute_kinks(expressions, self._exact_kinks)

    def with_substitutions(self, old: Sequence[SX], new: Sequence[SX]) -> "System":
        """A copy of the system with `old` symbols replaced by `new` in every expression.

        The vectors of symbols, such as `x` and `u`, are not touched.
        """
        expressions: list[SX] = []
        self._map_expressions(expressions.append)
        # All the expressions are substituted in one call, so that shared subexpressions stay shared.
        results = iter(ca.substitute(expressions, list(old), list(new)))
        return self._map_expressions(lambda _: next(results))

    def _map_expressions(self, change: Callable[[SX], SX]) -> "System":
        """A copy of the system with `change` applied to each of its expressions, always in the same order."""

        def change_expression_fields(item: Any) -> Any:
            names = [each.name for each in fields(item) if each.name in ("load", "bound", "value")]
            return replace(item, **{name: change(getattr(item, name)) for name in names})

        updates: dict[str, Any] = {
            name: change(getattr(self, name))
            for name in ("corners", "initial", "dynamics", "lower", "upper", "algebraic")
        }
        for name in ("limits", "caps", "costs", "measures", "series", "flows"):
            updates[name] = tuple(change_expression_fields(item) for item in getattr(self, name))
        return replace(self, **updates)


def _approximate_signal(signal: Signal) -> Signal:
    """A function of time that interpolates the values already scanned, and calls no rule of the user's."""
    if not isinstance(signal, CalledSignal):
        return signal
    times, values = np.array(signal.scanned.times), np.array(signal.scanned.values)
    return replace(signal, value=lambda at, inside: np.interp(at + 1e-6 * (inside - at), times, values))


def stack_column(expressions: Sequence[Any]) -> SX:
    """Stack numbers and CasADi expressions into one column, which may be empty."""
    return ca.vcat([as_sx(each) for each in expressions]) if len(expressions) else ca.SX(0, 1)
