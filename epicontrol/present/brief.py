"""Write a brief's first page for a minister, and the pages behind it. Every number comes from its tables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from textwrap import shorten, wrap
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import MessageKind
from epicontrol.present import advice
from epicontrol.present.options import OptionsView
from epicontrol.present.report import encode_data_urls, format_table, load_templates
from epicontrol.present.view import capitalise, format_name, format_number, format_roughly, join_with_and
from epicontrol.present.words import describe_provenance
from epicontrol.result.data import ResultData, list_messages

_UNCHANGED, _OPTIMISED = "unchanged", "optimised"
_NEARLY_FULL = 0.9
_MOST_LOADS, _MOST_PERIODS, _MOST_WARNINGS = 2, 3, 3
_WEEKS_ADVISED, _LONGEST_WARNING = 4, 300
_PAGE_WIDTH, _PAGE_HEIGHT, _FIGURE_HEIGHT = 182, 255, 60
"""In millimetres, within the margins of the narrower and of the shorter of A4 and Letter paper."""
_TYPE_SIZES = (10, 9.5, 9, 8.5, 8, 7.5, 7, 6.5)
_LETTER_WIDTH, _LINES_OF_HEADINGS = 0.52, 14
_UNUSED = 0.005
"""A control that stays within this share of its range from idle is not worth a minister's order."""


@dataclass(frozen=True, eq=False)
class BriefView:
    """All that a brief's pages show. `options.reference` is the best plan's result.

    `record` has the `risk`, and what the search for that plan found. `last_today` is the last brief's day.
    """

    place: str
    options: OptionsView
    situation: pd.DataFrame
    changes: pd.DataFrame
    last_today: float | None
    record: Mapping[str, Any]
    fit: ResultData
    first_warnings: list[str]
    """The warnings about the data and the fit, which the first page shows."""
    warnings: list[str]

    @property
    def title(self) -> str:
        return f"{self.place}, {self.options.view.format_day(self.options.record['today'])}"

    def get_state(self, quantity: str) -> Any:
        """The row of `situation.csv` for a quantity, or None."""
        return next((row for row in self.situation.itertuples() if row.quantity == quantity), None)

    @property
    def week(self) -> float:
        """A week in the model's time, or an eighth of the near term if that has no weeks."""
        record, days = self.options.record, self.options.view.days
        return min(
            7 / days if days else math.inf, (record["near_end"] - record["today"]) / (1 if days else 8)
        )


def render_brief(brief: BriefView, notes: list[str], picture: bytes | None) -> str:
    """Return the HTML of a brief's report."""
    options, plan = brief.options, brief.options.view
    first_page: dict[str, Any] = {
        "situation": describe_situation(brief),
        "options": options.tabulate(),
        "explanation": options.explain_table(),
        "actions": describe_actions(brief),
        "doubts": describe_doubts(brief),
        "first_warnings": [
            shorten(each, _LONGEST_WARNING, placeholder=" …")
            for each in brief.first_warnings[:_MOST_WARNINGS]
        ],
    }
    return (
        load_templates()
        .get_template("brief.html")
        .render(
            **first_page,
            type_size=_choose_type_size(**first_page),
            figure_height=_FIGURE_HEIGHT,
            title=brief.title,
            run=plan.run,
            source=_describe_source(brief),
            picture=picture and encode_data_urls({"": picture})[""],
            further_warnings=len(brief.first_warnings[_MOST_WARNINGS:]),
            warnings=brief.warnings,
            notes=[each for each in notes if each not in brief.warnings],
            provenance=describe_provenance(plan),
            today=format_table(brief.situation.rename(columns=capitalise), 3, None),
            changes=format_table(brief.changes.set_axis(["Quantity", "Last time", "Now"], axis=1), 3, None),
            estimates=format_table(brief.fit.tables["fit"].rename(columns=capitalise), 3),
            outcomes=format_table(options.tabulate_all(), 3, None),
            assumptions=format_table(brief.fit.assumptions.rename(columns=capitalise), most_rows=None),
        )
    )


def _describe_source(brief: BriefView) -> str:
    """Say in a line what the page rests on."""
    last = brief.options.format_day(brief.fit.tables["fit_series"]["time"].max())
    text = f"A model's outcomes, fitted to the data until {last}."
    if count := int(brief.fit.assumptions["source"].str.contains("illustrative", case=False).sum()):
        text += f" Of its assumptions, which follow this page, {count} are illustrative and not measured."
    return text


def _choose_type_size(options: Any, explanation: str, **bullets: list[str]) -> float:
    """Choose the largest type, in points, at which the first page should fit on both A4 and Letter paper."""

    def estimate_height(size: float) -> float:
        em = size * 25.4 / 72

        def count_lines(text: str, share_of_width: float, scale: float = 1.0) -> int:
            return len(wrap(text, int(share_of_width * _PAGE_WIDTH / (_LETTER_WIDTH * em * scale))))

        lines: float = sum(count_lines(each, 0.97) for texts in bullets.values() for each in texts)
        lines += 0.9 * count_lines(explanation, 1, 0.9)
        for name, breaches, _ in options[1]:
            lines += (
                0.35 + count_lines(name.text, 0.27) + 0.8 * count_lines(f"{name.below} {breaches}", 0.3, 0.8)
            )
        return _FIGURE_HEIGHT + (lines + _LINES_OF_HEADINGS) * 1.25 * em

    return next((size for size in _TYPE_SIZES if estimate_height(size) <= _PAGE_HEIGHT), _TYPE_SIZES[-1])


def describe_situation(brief: BriefView) -> list[str]:
    """Say how fast the epidemic spreads, how full each capacity is, and what has changed since last time."""
    loads = [_describe_load(brief, cap) for cap in brief.options.caps[:_MOST_LOADS]]
    return list(
        filter(
            None,
            [_describe_spread(brief), *loads, _describe_measures_in_force(brief), _describe_changes(brief)],
        )
    )


def _describe_measures_in_force(brief: BriefView) -> str:
    options, today = brief.options, brief.options.record["today"]
    controls = options.view.result.controls
    last = controls[
        (controls["start"] < today - 1e-9) & controls["control"].isin(options.view.layout["controls"])
    ]
    if not options.record["has_measures_today"]:
        return ""
    (levels,) = _list_levels(options, last, [last["start"].max(), today])
    return f"In force today: {levels}." if levels else ""


def _format_rt(value: float) -> str:
    """Write Rt to one decimal, or to two where that decides on which side of 1 it lies."""
    return f"{value:.2f}" if abs(value - 1) < 0.1 else f"{value:.1f}"


def _describe_spread(brief: BriefView) -> str:
    view, rt, growth, parts = brief.options.view, brief.get_state("Rt"), brief.get_state("growth_rate"), []
    if rt and math.isfinite(rt.value):
        lower, value, upper = map(_format_rt, (rt.lower, rt.value, rt.upper))
        spread = "" if lower == upper else f"; 90% range {lower} to {upper}"
        parts.append(f"Each infected person now infects about {value} others (Rt{spread}).")
    if growth:
        verb, name = ("double", "doubling_time") if growth.value > 0 else ("halve", "halving_time")
        time = brief.get_state(name).value
        text = f"At this rate infections {verb} about every {view.format_duration(float(f'{time:.2g}'))}"
        if time > 26 * brief.week:
            text = "Infections are about steady"
        if growth.lower < 0 < growth.upper:
            other = (
                "rising or falling" if time > 26 * brief.week else "falling" if growth.value > 0 else "rising"
            )
            text += f", but the data cannot rule out that they are {other}"
        parts.append(text + ".")
        # After a change of measures, or with a new variant, the present trend is not yet the settled one.
        trend = brief.get_state("growth_of_infected")
        if trend and trend.value * growth.value < 0 and max(time, 0.7 / abs(trend.value)) < 26 * brief.week:
            parts.append(
                f"Today, though, the number infected is {'rising' if trend.value > 0 else 'falling'}."
            )
    return " ".join(parts)


def _describe_load(brief: BriefView, cap: Mapping[str, Any]) -> str:
    """Say how full a capacity is, and when it is reached if nothing changes."""
    options, view = brief.options, brief.options.view
    load, limit, wait = (
        brief.get_state(name) for name in (cap["load"], cap["limit"], f"time_until_{cap['limit']}")
    )
    size = f"{limit.value:,.0f}" if limit.unit == "people" else options.format_amount(limit.value, limit.unit)
    text = f"{capitalise(view.get_label(cap['load']))}: about {options.format_amount(load.value, load.unit)}"
    rows = options.observed[options.observed["series"] == cap["load"]]
    for count in rows["value"][np.isclose(rows["time"].astype(float), options.record["today"])].dropna():
        text += f" by the model ({format_number(count, 3)} reported)"
    limits = view.sum_series(cap["limit"]).loc[options.record["today"] :]
    text += f", against a limit of {size}{'' if limits.min() == limits.max() else ', which changes later'}."
    if not wait.value:
        return f"{text} The limit is exceeded already."

    def format_when(time: float) -> str:
        return options.format_day(options.record["today"] + (time if view.dated else float(f"{time:.2g}")))

    if math.isinf(wait.value):
        if math.isinf(wait.lower):
            return f"{text} If nothing changes, it is unlikely to be reached."
        doubt = f"but could be by {format_when(wait.lower)}"
        return f"{text} If nothing changes, it is not reached at the central estimate, {doubt}."
    first, middle = format_when(wait.lower), format_when(wait.value)
    last = "never" if math.isinf(wait.upper) else format_when(wait.upper)
    spread = "" if first == last else f" (range: {first} to {last})"
    return f"{text} If nothing changes, it is reached around {middle}{spread}."


def _describe_changes(brief: BriefView) -> str:
    """Say how Rt and the advice for the coming week have moved since the last brief."""
    if brief.last_today is None:
        return ""
    options, parts = brief.options, []
    rows = {row.quantity: row for row in brief.changes.itertuples()}
    if "Rt" in rows and np.isfinite([rows["Rt"].last_time, rows["Rt"].now]).all():
        before, now = map(_format_rt, (rows["Rt"].last_time, rows["Rt"].now))
        parts.append(
            f"Rt has stayed at {now}"
            if before == now
            else f"the estimate of Rt has gone from {before} to {now}"
        )
    moves = {
        name: row
        for name in options.view.layout["controls"]
        if (row := rows.get(f"{name} in the coming week")) and math.isfinite(row.last_time)
    }
    if moves:
        name, row = max(moves.items(), key=lambda pair: abs(pair[1].now - pair[1].last_time))
        before, now = (options.format_level(name, each) for each in (row.last_time, row.now))
        change = f"has {options.view.get_label(name)} at {now} on average, where that brief's had {before}"
        is_same = abs(row.now - row.last_time) <= _UNUSED * _find_scale(options, name)
        parts.append(
            f"the plan for the coming week {'is much the same' if is_same or before == now else change}"
        )
    return (
        f"Since the brief of {options.format_day(brief.last_today)}, {', and '.join(parts)}." if parts else ""
    )


def _find_scale(options: OptionsView, control: str) -> float:
    described = options.view.layout["controls"][control]
    return max(abs(described[key] or 0.0) for key in ("lower", "upper", "idle")) or 1.0


def describe_actions(brief: BriefView) -> list[str]:
    """Say what the best plan does in the coming weeks, how safe it is, and what it costs."""
    safety = f"{_describe_safety(brief)} {_describe_later_peak(brief)}".strip()
    return list(filter(None, [*_describe_coming_weeks(brief), safety, _describe_cost(brief)]))


def _describe_coming_weeks(brief: BriefView) -> list[str]:
    """Give the plan's levels in each of the next few periods, or their means if they change often."""
    options, view, today = brief.options, brief.options.view, brief.options.record["today"]
    controls = view.controls_ahead[view.controls_ahead["control"].isin(view.layout["controls"])]
    end = min(today + _WEEKS_ADVISED * brief.week, options.record["near_end"])
    edges = np.unique([*controls["start"], *controls["end"]])
    edges = edges[: np.searchsorted(edges, end - 1e-9) + 1]
    is_averaged = (
        len(edges) > _MOST_PERIODS + 1 and len(set(_list_levels(options, controls, edges))) > _MOST_PERIODS
    )
    if is_averaged:
        edges = np.unique([today, today + brief.week, min(today + 2 * brief.week, end), end])
    periods: list[list[Any]] = []
    for start, stop, levels in zip(
        edges[:-1], edges[1:], _list_levels(options, controls, edges), strict=True
    ):
        if periods and periods[-1][2] == levels:
            periods[-1][1] = stop
        else:
            periods.append([start, stop, levels])
    is_resting = not options.record["has_measures_today"]
    nothing = "no further measures" if is_resting else "no measures"
    sentences = [
        f"From {options.format_day(start)} to {options.format_day(stop)}: {levels or nothing}"
        f"{', on average' if levels and is_averaged and _varies(controls, start, stop) else ''}."
        for start, stop, levels in periods
    ]
    if any(levels for *_, levels in periods):
        if any("%" in levels for *_, levels in periods):
            sentences[-1] += " Percentages are of full strength."
        if is_resting:
            sentences[-1] += " All come on top of whatever is in force today."
    return sentences


def _varies(controls: pd.DataFrame, start: float, end: float) -> bool:
    during = controls[(controls["end"] > start + 1e-9) & (controls["start"] < end - 1e-9)]
    return bool((during.groupby(["control", "group"])["value"].nunique() > 1).any())


def _list_levels(options: OptionsView, controls: pd.DataFrame, edges: Any) -> list[str]:
    """Word the mean level of each control that is in use, for each period between these times."""
    texts = []
    for start, end in pairwise(edges):
        lengths = (controls["end"].clip(upper=end) - controls["start"].clip(lower=start)).clip(lower=0)
        means = (
            (lengths * controls["value"] / (end - start))
            .groupby([controls["control"], controls["group"]], sort=False)
            .sum()
        )
        parts = []
        for name, described in options.view.layout["controls"].items():
            by_group = means[name]
            idle = [described["idle_by_group"].get(group, described["idle"]) for group in by_group.index]
            if np.abs(by_group - idle).max() > _UNUSED * _find_scale(options, name):
                low, high = (options.format_level(name, each) for each in (by_group.min(), by_group.max()))
                level = high if low == high else f"{low} to {high} by group (highest for {by_group.idxmax()})"
                parts.append(f"{options.view.get_label(name)} at {level}")
        texts.append(join_with_and(parts))
    return texts


def _describe_safety(brief: BriefView) -> str:
    """Say whether the plan keeps each hard cap within the risk, or that nothing can."""
    options, view, risk = brief.options, brief.options.view, brief.record["risk"]
    near, allowed = options.format_day(options.record["near_end"]), f"{format_number(100 * risk, 3)}%"
    chances = {
        cap["limit"]: options.get_row(_OPTIMISED, f"chance_over_{cap['limit']}").value
        for cap in options.caps
        if cap["hard"]
    }
    if not chances:
        return ""
    worst = max(chances, key=chances.__getitem__)
    if unavoidable := brief.record["unavoidable"]:
        name = max(unavoidable, key=unavoidable.get)
        return (
            f"Nothing can keep the chance of exceeding {view.get_label(name)} by {near} within {allowed}: "
            f"even with the strongest measures from today it is {options.format_chance(unavoidable[name])}. "
            "Prepare for an excess."
        )
    if not options.record["futures"]:
        return (
            options.describe_breaches(_OPTIMISED)
            or "The plan keeps every limit, but the fit gives no range to test it on."
        )
    chance = options.format_chance(chances[worst])
    if chances[worst] > risk + 1e-9:
        return (
            f"No plan was found that keeps the chance of exceeding {view.get_label(worst)} by {near} within "
            f"{allowed}. Under this one it is {chance}."
        )
    limit = view.get_label(worst) if chances[worst] or len(chances) == 1 else "each limit"
    return f"The chance of exceeding {limit} by {near} is then {chance}, where {allowed} is allowed."


def _describe_later_peak(brief: BriefView) -> str:
    """Say if the plan fills a capacity after the near term, which the table and the figure do not show."""
    options, view = brief.options, brief.options.view
    for cap in options.caps:
        near, whole = (options.get_row(_OPTIMISED, f"peak_{cap['load']}{end}") for end in ("_until", ""))
        limit = view.sum_series(cap["limit"]).iloc[-1]
        if whole.value > max(_NEARLY_FULL * limit, near.value / _NEARLY_FULL):
            peak = options.format_amount(whole.value, whole.unit)
            height = "the limit" if 0.995 < whole.value / limit < 1.005 else f"about {peak}"
            return (
                f"After {options.format_day(options.record['near_end'])}, the plan lets "
                f"{view.get_label(cap['load'])} rise to {height}, with no margin for error."
            )
    return ""


def _describe_cost(brief: BriefView) -> str:
    """Say how the plan's total cost compares with changing nothing, and with any option that costs less."""
    options, view = brief.options, brief.options.view
    if not view.layout["costs"] or _UNCHANGED not in options.names:
        return ""
    costs = {name: options.get_row(name, "objective").value for name in options.names}
    sign, own = -1 if view.layout["maximised"] else 1, costs[_OPTIMISED]
    subject = "objective" if sign < 0 else "total cost"
    text = f"Its {subject} is {advice.compare_amounts(own, costs[_UNCHANGED])} with no change"
    if toll := options.toll:
        rows = [options.get_row(name, toll) for name in (_OPTIMISED, _UNCHANGED)]
        gap = options.format_amount(abs(rows[0].value - rows[1].value), rows[0].unit)
        if abs(rows[0].value - rows[1].value) > 0.005 * rows[1].value and gap != "0":
            text += f", with about {gap} {'fewer' if rows[0].value < rows[1].value else 'more'} {toll}"
    cheaper = [name for name in costs if sign * (own - costs[name]) > 0.005 * abs(costs[name])]
    if not cheaper:
        return text + "."
    unsafe = [name for name in cheaper if _describe_fault(brief, name)]
    best = min(set(cheaper) - set(unsafe) or cheaper, key=lambda name: sign * costs[name])
    title = "Changing nothing" if best == _UNCHANGED else f"“{capitalise(format_name(best))}”"
    better = "scores more" if sign < 0 else "costs less"
    if best in unsafe:
        fault = _describe_fault(brief, best)
        both = fault.startswith("exceeds") and fault == _describe_fault(brief, _OPTIMISED)
        return (
            f"{text}. {title} {better}, but {fault}{_compare_excesses(options, best, fault) if both else ''}."
        )
    return f"{text}. {title} {better} and keeps the capacities too, so weigh it beside this plan."


def _compare_excesses(options: OptionsView, option: str, fault: str) -> str:
    """Say how an option's peak compares with the best plan's, where both exceed a cap."""
    load = next(cap["load"] for cap in options.caps if options.view.get_label(cap["limit"]) in fault)
    other, own = (options.get_row(name, f"peak_{load}") for name in (option, _OPTIMISED))
    peaks = [options.format_amount(row.value, row.unit) for row in (other, own)]
    label = options.view.get_label(load)
    return f". So does the plan, but under it the peak of {label} is {peaks[1]}, against {peaks[0]}"


def _describe_fault(brief: BriefView, option: str) -> str:
    """Say how an option fails a control's rules, a hard cap or the risk that is allowed, if it does."""
    options = brief.options
    if rules := options.name_broken_rules(option):
        return f"breaks {rules}"
    for cap in (each for each in options.caps if each["hard"]):
        label, chance = (
            options.view.get_label(cap["limit"]),
            options.get_row(option, f"chance_over_{cap['limit']}").value,
        )
        if options.get_row(option, f"time_over_{cap['limit']}").value:
            return f"exceeds {label}"
        if chance > brief.record["risk"] + 1e-9:
            return f"its chance of exceeding {label} is {options.format_chance(chance)}"
    return ""


def describe_doubts(brief: BriefView) -> list[str]:
    """Say what would change the advice: next week's figures, a wrong assumption, or taking more risk."""
    view = brief.options.view
    sentences = [
        _describe_next_figures(brief),
        advice.describe_sensitivity(view),
        _describe_price_of_safety(brief),
    ]
    if list_messages(view.result, MessageKind.AFTERMATH_UNCOUNTED):
        sentences.append(
            f"The plan counts nothing after {brief.options.format_day(view.layout['counted_until'])}, when "
            "the epidemic is not over. A longer view could change it."
        )
    return list(filter(None, sentences))


def _describe_next_figures(brief: BriefView) -> str:
    """Say what a fitted series should show in two weeks under the plan, as measures take time to act."""
    options, paths = brief.options, brief.options.tables["paths"]
    seen = list(options.observed["series"].unique())
    name = next(each for each in [*(cap["load"] for cap in options.caps), *seen] if each in seen)
    time = min(options.record["today"] + 2 * brief.week, options.record["near_end"])
    rows = paths[(paths["option"] == _OPTIMISED) & (paths["series"] == name)]
    row = rows.iloc[int(np.abs(rows["time"] - time).to_numpy().argmin())]
    value, lower, upper = (
        options.format_amount(row[key], row["unit"]) for key in ("value", "lower", "upper")
    )
    unit = "" if row["unit"] in ("", "people", "share") else f" {row['unit']}"
    text = (
        f"Under the plan, the model puts {options.label_series(name)} on {options.format_day(row['time'])} at"
    )
    if lower == upper:
        return f"{text} about {value}{unit}. If the figure is far from that, plan again."
    return (
        f"{text} {lower} to {upper}{unit}. Near the top or above it, more will be needed, and near the "
        "bottom perhaps less. Plan again each week."
    )


def _describe_price_of_safety(brief: BriefView) -> str:
    """Say what planning for the central estimate alone would save, and risk."""
    options, cheapest = brief.options, brief.record.get("cheapest")
    own = options.get_row(_OPTIMISED, "objective").value
    if not cheapest or not 0 < cheapest["objective"] < 0.995 * own:
        return ""
    return (
        f"Accepting more risk would cost less. A plan for the central estimate alone saves "
        f"{format_roughly(round(100 * (1 - cheapest['objective'] / own)))}% of the total cost, but its "
        f"chance of exceeding {options.view.get_label(cheapest['limit'])} by "
        f"{options.format_day(options.record['near_end'])} is {options.format_chance(cheapest['chance'])}."
    )
