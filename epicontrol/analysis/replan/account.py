"""Compare a learning planner's estimates with the true epidemic, in a table and in notes and warnings."""

import numpy as np
import pandas as pd

from epicontrol.analysis.replan.estimator import COVERAGE
from epicontrol.analysis.replan.learner import MARGIN, PARAMETER
from epicontrol.analysis.replan.prior import Prior
from epicontrol.analysis.replan.world import Surveillance
from epicontrol.declare.system import System
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.futures.draws import convert_to_numbers
from epicontrol.futures.outcomes import PEAK_USE, measure_outcome
from epicontrol.present.view import format_name, format_number, join_with_and, pluralise_unit
from epicontrol.scenario.scenario import LoadedScenario
from epicontrol.simulation.checks import FULL
from epicontrol.simulation.replay import Trajectory
from epicontrol.simulation.series import EpidemicSeries, express_series

_NARROWED = 0.5
"""A parameter counts as learnt once its interval is at most this share of its width at the first review."""
_MOST_NAMED = 6


def with_true_values(
    estimates: pd.DataFrame, prior: Prior, true_scenario: LoadedScenario, run: Trajectory
) -> pd.DataFrame:
    """Return the table of estimates with a column for the true value of each parameter and series."""
    truth = pd.Series(np.nan, estimates.index)
    values = []
    for name, shape in prior.shapes.items():
        numbers = convert_to_numbers(true_scenario.settings.parameters.get(name))
        usable = numbers if numbers is not None and numbers.shape in (shape, ()) else np.nan
        values.append(np.broadcast_to(usable, shape).ravel())
    parameters = dict(zip(prior.labels, np.concatenate(values), strict=True))
    for (kind, name), rows in estimates.groupby(["kind", "name"]):
        if kind == PARAMETER:
            truth[rows.index] = parameters[name]
        else:
            # Take the true value under the controls in force just before each review, as the estimate does.
            columns = np.searchsorted(run.times, rows["time"] - 1e-9 * np.ptp(run.times))
            x, _, *others = run.list_arguments(columns)
            function = run.system.make_exact_function(express_series(run.system, name))
            truth[rows.index] = evaluate_columns(function, x, run.u[:, (columns - 1).clip(0)], *others)[0][0]
    return estimates.assign(truth=truth)[[*estimates.columns[:-1], "truth", "unit"]]


def describe_signals(signals: Surveillance, system: System) -> str:
    """Describe the observed series, as in "admissions (3 days late, with 10% noise), counted every day"."""
    phrases = [
        f"{format_name(name)} ({_format_duration(delay, system) + ' late' if delay else 'at once'}, "
        f"{f'with {100 * noise:.3g}% noise' if noise else 'exact'})"
        for name, delay, noise in zip(signals.names, signals.delays, signals.noises, strict=True)
    ]
    interval = _format_duration(signals.interval, system).removeprefix("1 ")
    return f"{join_with_and(phrases)}, counted every {interval}"


def describe_learning(estimates: pd.DataFrame, system: System) -> list[str]:
    """Write notes on how each parameter's estimate changed, and on those that the data left unknown."""
    learnt, unknown = [], []
    for name, rows in estimates[estimates["kind"] == PARAMETER].groupby("name", sort=False):
        first, last, widths = rows.iloc[0], rows.iloc[-1], rows["upper"] - rows["lower"]
        narrow = widths <= _NARROWED * widths.iloc[0]
        if not narrow.iloc[-1] and first["lower"] <= last["estimate"] <= first["upper"]:
            unknown.append(name)
            continue
        note = f"The planner first put {name} at {_format_estimate(first)}, "
        note += f"and in the end at {_format_estimate(last)}."
        if np.isfinite(last["truth"]):
            note += f" The truth is {format_number(last['truth'])}."
        if narrow.any():
            note += f" The interval had halved by {system.time_unit} {rows['time'][narrow].min():g}."
        learnt.append(note)
    notes = learnt[:_MOST_NAMED]
    if len(unknown) > _MOST_NAMED:
        unknown[_MOST_NAMED:] = [f"{len(unknown) - _MOST_NAMED} more"]
    if unknown:
        notes.append(
            f"The figures said little about {join_with_and(unknown)}: the {COVERAGE:.0%} "
            "interval is still over half as wide as at first."
        )
    return notes


def describe_capacity_margins(steps: pd.DataFrame, risk: float) -> list[str]:
    """Write a note for each capacity on how far below it the planner aimed, to allow for its errors."""
    return [
        f"As its estimates are uncertain, the planner aimed below {name.removeprefix(MARGIN)}: by "
        f"{margins.median():.1%} at a typical review, and by {margins.max():.1%} at most. By its own "
        f"estimate, each review left a {100 * risk:.3g}% chance of an excess soon after (replan.risk)."
        for name, margins in steps.filter(like=MARGIN).items()
        if margins.max() > 0
    ]


def warn_of_unreliable_estimates(estimates: pd.DataFrame, steps: pd.DataFrame, system: System) -> list[str]:
    """Warn where the planner's model could not explain the data, or a last estimate is far from the truth."""
    warnings = []
    if len(shocked := steps[steps["shock"] > 0]):
        warnings.append(
            f"From {system.time_unit} {shocked['time'].iloc[0]:g}, no values of the uncertain parameters "
            "explained the figures, so the planner also adjusted the state to follow them. Something else "
            "differs from its model: add that to [uncertainty]."
        )
    if len(unfit := steps[steps["fits"].eq(False)]):
        warnings.append(
            f"At {len(unfit)} of {len(steps)} reviews even the adjusted state was further from the figures "
            "than their noise explains. Do not trust those estimates or their intervals."
        )
    last = estimates[(estimates["kind"] == PARAMETER) & (estimates["time"] == estimates["time"].max())]
    # One 90% interval in ten misses the truth by chance, so warn only if the truth lies outside the interval
    # by more than the interval's width.
    width = last["upper"] - last["lower"]
    wrong = last[(last["truth"] < last["lower"] - width) | (last["truth"] > last["upper"] + width)]
    if len(wrong):
        warnings.append(f"The last estimate of {join_with_and(list(wrong['name']))} is far from the truth.")
    return warnings


def warn_of_exceeded_capacities(course: EpidemicSeries) -> list[str]:
    """Warn of each hard capacity that the learning planner exceeded in the true epidemic."""
    figures = measure_outcome(course).figures
    uses = {cap.name: figures[PEAK_USE + cap.name] for cap in course.system.caps if cap.hard}
    return [
        f"The learning planner broke the hard cap {name}, by {use - 1:.1%} at most. No objective counts that "
        "excess. More frequent reviews, a lower replan.risk or a wider [uncertainty] may prevent it."
        for name, use in uses.items()
        if use > FULL
    ]


def _format_duration(time: float, system: System) -> str:
    return f"{time:g} {system.time_unit if time == 1 else pluralise_unit(system.time_unit)}"


def _format_estimate(row: pd.Series) -> str:
    middle, lower, upper = (format_number(row[key]) for key in ("estimate", "lower", "upper"))
    return f"{middle} ({COVERAGE:.0%} interval {lower} to {upper})"
