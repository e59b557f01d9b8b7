"""Say what an observation is, from the scenario's `[observations]` and the model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from epicontrol.declare.system import System, stack_column
from epicontrol.errors import InputError
from epicontrol.scenario.analysis_settings import ObservationSettings
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.shares import PEOPLE_ROLES, counts_people
from epicontrol.simulation import mesh
from epicontrol.simulation.labels import split_label
from epicontrol.simulation.observation import Kind, Observation
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.series import explain_unknown_series, find_series
from epicontrol.tables.cells.time_units import find_unit_ratio, parse_time_unit
from epicontrol.tables.series.titles import parse_people_per
from epicontrol.tables.source import raise_mistakes

DAYS_A_MONTH = 365.25 / 12


class SeriesNature(NamedTuple):
    """Whether a model's series counts events per unit of time, or is a level such as the patients in beds.

    A "running total" is a level that only gathers people, as the dead do.
    """

    kind: Literal["flow", "level", "running total", "unknown"]
    time: float = 1.0
    """For a flow, the length of the unit of time that it is counted per, in the model's time."""


def spell_key(name: str, key: str = "") -> str:
    """The scenario key that describes an observation, as in `observations.cases.period`."""
    quoted = name if name.isidentifier() else '"' + name.replace('"', '\\"') + '"'
    return f"observations.{quoted}.{key}".rstrip(".")


def find_rows(system: System, labels: Sequence[str]) -> list[int]:
    return [row for label in labels for row in find_series(system, label).rows]


def classify_series(system: System, labels: Sequence[str]) -> SeriesNature:
    """Tell a flow from a level, by the series' unit, or else by how the model declares it."""
    series = [system.series[row] for row in find_rows(system, labels)]
    units = {parse_time_unit(f" {each.unit}".partition(" per ")[2]) for each in series}
    if len(units) == 1 and (unit := units.pop()):
        return SeriesNature("flow", float(find_unit_ratio(unit, system.time_unit) or 1.0))
    if all(each.unit.endswith(f"per {system.time_unit}") for each in series):
        return SeriesNature("flow")
    if all(each.role == "dead" or "cumul" in each.name.lower() for each in series):
        return SeriesNature("running total")
    if all(each.unit or each.role != "derived" for each in series):
        return SeriesNature("level")
    slopes = ca.jacobian(stack_column([each.value for each in series]), system.x)
    adds_up_states = slopes.is_constant() and (np.array(ca.DM(slopes).nonzeros()) >= 1).all()
    return SeriesNature("level" if adds_up_states else "unknown")


def is_never_left(system: System, labels: Sequence[str]) -> bool:
    """Whether these series are all compartments that people enter and never leave, as they do the dead."""
    series = [system.series[row] for row in find_rows(system, labels)]
    if any(each.role not in ("dead", "compartment") for each in series):
        return False
    names = {each.name for each in series if each.role != "dead"}
    rows = [row for row, state in enumerate(system.states) if state.name in names]
    if any(flow.target in rows or flow.source in rows for flow in system.flows):
        return not any(flow.source in rows and flow.target not in rows for flow in system.flows)
    # Without flows, people leave a compartment if its rate of change depends on its own size.
    change = system.with_exact_kinks([system.dynamics])[0][rows] - (system.x[rows] if system.step else 0)
    return not rows or not ca.sparsify(ca.simplify(ca.jacobian(change, system.x[rows]))).nnz()


def convert_period(period: str | float, system: System, name: str) -> float:
    """Convert a period that is a unit of time, such as "week", to the model's time. A number is in it."""
    if not isinstance(period, str):
        return period
    if ratio := find_unit_ratio(period, system.time_unit):
        return float(ratio)
    if period == "month" and (day := find_unit_ratio("day", system.time_unit)):
        return DAYS_A_MONTH * float(day)
    raise InputError(
        f"{spell_key(name, 'period')} is needed as a number: a {period} has no exact length in the model's "
        f"unit of time, {system.time_unit}."
    )


def describe_observation(name: str, given: ObservationSettings, system: System) -> Observation:
    """Check the settings of an observation against the model, and work out how its figures follow."""
    labels = given.series or (name,)
    raise_mistakes(
        [
            f"{spell_key(name, 'series')}: {label} {explain_unknown_series(system, label)}"
            for label in labels
            if not find_series(system, label, spell_key(name, "series")).rows
        ]
    )
    if len(set(rows := find_rows(system, labels))) < len(rows):
        raise InputError(f"{spell_key(name, 'series')} counts a state twice.")
    nature, period = classify_series(system, labels), convert_period(given.period or 0.0, system, name)
    kind = _choose_kind(name, given, nature)
    unit, scale = find_series(system, labels[0]).unit, 1.0
    if kind == "total":
        unit, scale = f" {unit}".partition(" per ")[0].strip(), 1 / nature.time
    elif kind == "average" and nature.kind == "flow" and (day := find_unit_ratio("day", system.time_unit)):
        unit, scale = f"{f' {unit}'.partition(' per ')[0]} per day".strip(), float(day) / nature.time
    observation = Observation(name, tuple(labels), unit, kind, period, given.delay or 0.0, scale)
    return with_unit(observation, given.unit, system) if given.unit else observation


def _choose_kind(name: str, given: ObservationSettings, nature: SeriesNature) -> Kind:
    if not given.period:
        if given.average:
            raise InputError(f"{spell_key(name, 'average')} needs the period that is averaged over.")
        return "level"
    if given.average:
        return "average"
    if nature.kind == "level":
        raise InputError(
            f"{spell_key(name, 'period')} would add up {' and '.join(given.series or (name,))}, which is no "
            "flow, over time. Write average = true for its mean, or name a flow as the series."
        )
    return "rise" if nature.kind == "running total" else "total"


def with_unit(observation: Observation, unit: str, system: System) -> Observation:
    """Put an observation of people in a unit: "people", "thousands", "share", or a rate "per 100,000".

    A share is of the whole population, and a rate of the groups that are observed, both at the start.
    """
    place, observed = spell_key(observation.name, "unit"), find_series(system, observation.series[0])
    compartments = [each for each in system.series if each.role in PEOPLE_ROLES]
    if not compartments or (observed.unit and not counts_people(observed.unit)):
        if unit == "people":
            return replace(observation, unit=unit, one_person=1.0)
        raise InputError(
            f"{place} is {unit}, but the model does not say that {observation.series[0]} counts people. "
            "Declare them with ec.people and ec.unit."
        )
    states = find_series(system, compartments[0].name)
    if unit in ("people", "thousands"):
        if states.unit != "people":
            raise InputError(f"{place} counts people, but the model is in shares and has no population.")
        factor = 1.0 if unit == "people" else 1e-3
    elif unit == "share" and compartments[0].unit == "share":
        factor = 1 / (observed if observed.unit else states).weights[0]
    else:
        groups = ["all"] if unit == "share" else [split_label(label)[1] for label in observation.series]
        factor = (parse_people_per(unit) or 1.0) / _count_people_at_start(system, groups)
    # A flow with no unit of its own is in that of the compartments, which may be shares.
    scale = observation.scale * factor * (1.0 if observed.unit else states.weights[0])
    is_counted = states.unit == "people" and unit != "share"
    return replace(observation, unit=unit, scale=scale, one_person=factor if is_counted else None)


def without_unit(observation: Observation, system: System) -> Observation:
    """Leave an observation as the model has it, with no shares turned into people."""
    return replace(
        observation, unit="", scale=observation.scale / find_series(system, observation.series[0]).weights[0]
    )


def _count_people_at_start(system: System, groups: Sequence[str]) -> float:
    """The size of these groups at the model's start: in people if that is known, or else in shares."""
    names = dict.fromkeys(each.name for each in system.series if each.role in PEOPLE_ROLES)
    found = [find_series(system, f"{name}[{group}]") for name in names for group in groups]
    weights = {row: weight for each in found for row, weight in zip(each.rows, each.weights, strict=True)}
    total = system.make_exact_function(
        sum(weight * system.series[row].value for row, weight in weights.items())
    )
    statics, start = np.array([each.guess for each in system.statics]), np.array([system.start])
    state, signals = Simulator(system).evaluate_initial_state(statics), system.evaluate_signals(start, start)
    return float(total(state, 0, statics, signals, system.theta_values))


def describe_signal(scenario: LoadedScenario, name: str, system: System) -> Observation:
    """The observation that an alert rule or a planner follows: one of `[observations]`, or a plain series."""
    given = (scenario.settings.observations or {}).get(name, ObservationSettings())
    try:
        if given.period == "month" and not find_unit_ratio("month", system.time_unit):
            raise InputError(
                f"{spell_key(name, 'period')} cannot be a month for a signal, as reviews come at even "
                "intervals. Give a number of days or weeks."
            )
        observation = describe_observation(name, given, system)
        for key in ("period", "delay"):
            if mesh.is_fractional_step_count(system, getattr(observation, key)):
                raise InputError(
                    f"{spell_key(name, key)} must be a multiple of the model's time step, {system.step:g}."
                )
    except InputError as error:
        scenario.add_file_names(error, ["observations."])
        raise
    return observation


def put_in_words(observation: Observation, system: System) -> str:
    """Say how figures follow from the series, as in "summed over the 7 days to each date"."""
    if observation.kind == "level":
        return "taken at each date"
    how = {"total": "summed", "average": "averaged", "rise": "by its rise"}[observation.kind]
    days = observation.period / float(find_unit_ratio("day", system.time_unit) or np.nan)
    length = "month" if np.isclose(days, DAYS_A_MONTH) else "day" if np.isclose(days, 1) else f"{days:g} days"
    if np.isnan(days):
        length = f"{observation.period:g} {system.time_unit.removesuffix('s')}s"
    return f"{how} over the {length} to each date"
