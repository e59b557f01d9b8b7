"""The report sections of an alert rule: the sentences that describe it, its tables and its figures.

An alert rule sets a control to one of a few levels at each review, from an observed series (its signal).
"""

from __future__ import annotations

from datetime import date
from itertools import pairwise
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epicontrol.present.advice import describe_caveats
from epicontrol.present.sections import ReportSection
from epicontrol.present.style import (
    COLOURS,
    LIMIT,
    finish_figure,
    format_time_axis,
    format_value_axis,
    make_panels,
    place_legend,
)
from epicontrol.present.view import ResultView, capitalise, format_count, format_number
from epicontrol.result.data import ResultData
from epicontrol.simulation.labels import split_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_BREACH = "chance_of_breach"
_MOST_PANELS = 3


def describe_alert_rule(result: ResultData) -> list[str]:
    """Say which alert level applies when, how the rule compares with plans, and how risky it is."""
    if "rule" not in result.tables:
        return []
    view = ResultView(result)
    result = view.result
    sentences = [describe_todays_level(result)] if "rule_today" in result.tables else []
    sentences += _describe_levels(view, result.tables["rule"])
    if "rule_comparison" in result.tables:
        sentences += _compare_rule_with_plans(view, result.tables["rule_comparison"].set_index("policy"))
    return sentences


def describe_todays_level(result: ResultData) -> str:
    """Say which alert level applies today, and which observations lead to it."""
    view, rule, now = ResultView(result), result.tables["rule"].iloc[0], result.tables["rule_today"].iloc[0]
    newest = _format_signal(now["observed"], rule, with_unit=True)
    if pd.notna(now["earlier"]):
        earlier = _format_signal(now["earlier"], rule)
        newest += f", against {earlier} {view.format_duration(rule['every'])} before"
    text = (
        f"Level {now['level']} applies today, {_format_review_time(view, now)}: "
        f"{view.get_label(rule['control'])} at {format_number(now['value'])}. "
        f"The newest figure for {_label_signal(view, rule['signal'])} is {newest}, which is "
        f"{_format_signal(now['adjusted'], rule)} when adjusted for its trend."
    )
    if now["called_for"] != now["level"]:
        text += (
            f" That calls for level {now['called_for']}, but if the rule has been followed, level "
            f"{now['level']} has not yet lasted its {view.format_duration(rule['min_duration'])}."
        )
    return text


def _tabulate_alert_levels(result: ResultData, table: pd.DataFrame) -> pd.DataFrame:
    """Make the readable table of alert levels: each one's range of the signal and value of the control."""
    view, rule = ResultView(result), table.iloc[0]
    starts = [_format_signal(each, rule) for each in table["enter_at"].iloc[1:]]
    ranges = [f"{low} to under {high}" for low, high in pairwise(starts)]
    heading = capitalise(_label_signal(view, rule["signal"]))
    if rule["look_ahead"]:
        heading += ", adjusted"
    if rule["unit"]:
        heading += f" ({rule['unit']})"
    return pd.DataFrame(
        {
            "Level": table["level"],
            heading: [f"under {starts[0]}", *ranges, f"{starts[-1]} or more"],
            capitalise(view.get_label(rule["control"])): table["value"],
        }
    )


def _tabulate_comparison(result: ResultData, table: pd.DataFrame) -> pd.DataFrame:
    """Make the readable table that compares the alert rule's mean outcomes with those of plans."""
    view = ResultView(result)
    columns = {"Policy": table["policy"].map(capitalise), "Futures": table["futures"]}
    columns["Objective"] = table["mean_objective"]
    if "mean_deaths" in table:
        columns["Deaths"] = table["mean_deaths"].round(0 if view.units.get("deaths") == "people" else 9)
    for cap in view.layout["caps"]:
        chance = table[f"chance_over_{cap['limit']}"]
        columns[f"Over {view.get_label(cap['limit'])} (%)"] = (100 * chance).round(1)
    if _BREACH in table and _find_sole_hard_cap(view, table) is None:
        columns["Any hard limit broken (%)"] = (100 * table[_BREACH]).round(1)
    return pd.DataFrame(columns | {"Changes": table["mean_changes"].round(1)})


def _tabulate_todays_level(result: ResultData, table: pd.DataFrame) -> pd.DataFrame:
    """Make the one-row table of today's review: the observations, the alert level and the control's value."""
    view, rule, now = ResultView(result), result.tables["rule"].iloc[0], table.iloc[0]
    columns = {"Review": [_format_review_time(view, now)], "Newest figure": table["observed"]}
    columns[f"{view.format_duration(rule['every'])} before"] = table["earlier"]
    columns |= {"Adjusted": table["adjusted"], "Level": table["level"]}
    return pd.DataFrame(columns | {capitalise(view.get_label(rule["control"])): table["value"]})


def _label_signal(view: ResultView, signal: str) -> str:
    """Put the name of the series that an alert rule observes into words, with its group if it has one."""
    name, group = split_label(signal)
    return view.get_label(name) if group == "all" else f"{view.get_label(name)} of {group}"


def _describe_levels(view: ResultView, levels: pd.DataFrame) -> list[str]:
    """Write the instructions for following an alert rule: its thresholds, its delay and its timing."""
    rule, control = levels.iloc[0], view.get_label(levels["control"].iloc[0])
    values, starts = list(map(format_number, levels["value"])), levels["enter_at"].tolist()
    steps = [f"{values[0]} below {_format_signal(starts[1], rule, with_unit=True)}"]
    steps += [
        f"{value} from {_format_signal(start, rule)}"
        for value, start in zip(values[1:], starts[1:], strict=True)
    ]
    sentences = [
        f"Every {view.format_duration(rule['every']).removeprefix('1 ')}, set {control} "
        f"from the figure for {_label_signal(view, rule['signal'])}: "
        f"{', '.join(steps[:-1])}, and {steps[-1]}."
    ]
    details = []
    if rule["delay"] or rule["look_ahead"]:
        text = "take the newest figure"
        if rule["delay"]:
            text += f", which is {view.format_duration(rule['delay'])} old"
        if rule["look_ahead"]:
            text += ", and" if rule["delay"] else " and"
            ahead = view.format_duration(rule["look_ahead"])
            text += f" carry it {ahead} forward at its growth since the last review"
        details.append(text)
    first = view.result.tables["rule_reviews"].iloc[0]
    if pd.isna(first["observed"]):
        details.append(f"until there is one, set {control} to {format_number(first['value'])}")
    if rule["min_duration"]:
        details.append(f"keep each level for at least {view.format_duration(rule['min_duration'])}")
    if details:
        sentences.append(capitalise("; ".join(details)) + ".")
    described = view.layout["controls"][rule["control"]]
    if (
        len(set(described["idle_by_group"].values())) == 1
        and described["idle"] not in levels["value"].tolist()
    ):
        end = view.format_time(view.layout["horizon"])
        sentences.append(f"No level lifts {control} altogether, so it stays until {end}.")
    return sentences


def _compare_rule_with_plans(view: ResultView, comparison: pd.DataFrame) -> list[str]:
    """Say how the alert rule's cost, deaths and risk compare with a fixed plan and with perfect foresight."""
    rule, verb = comparison.loc["rule"], "scores" if _is_objective_maximised(view) else "costs"
    plan = comparison.loc["fixed plan"] if "fixed plan" in comparison.index else None
    setting = f"On average over {rule['futures']:,.0f} fresh futures, the" if rule["futures"] > 1 else "The"
    changes = round(rule["mean_changes"])
    text = f"{setting} rule changes level {changes} {'time' if changes == 1 else 'times'} and {verb} "
    text += (
        format_number(rule["mean_objective"])
        if plan is None
        else f"{_compare_objectives(rule, plan)} the best fixed plan"
    )
    if "mean_deaths" in rule and view.units.get("deaths") == "people":
        end = view.format_time(view.layout["counted_until"], dated=False)
        when = "by" if view.today is None else "from today to"
        text += f", with about {format_count(rule['mean_deaths'])} deaths {when} {end}"
        if plan is not None:
            text += f" against that plan's {format_count(plan['mean_deaths'])}"
    sentences = [text + ".", *_describe_breach_chance(view, comparison, rule, plan)]
    if "rule, in the same futures" in comparison.index:
        foreseen, alike = comparison.loc["perfect foresight"], comparison.loc["rule, in the same futures"]
        sentences.append(
            f"In a sample of {foreseen['futures']:.0f} of those futures, the rule {verb} "
            f"{_compare_objectives(alike, foreseen)} plans made with perfect foresight."
        )
    return sentences


def _describe_breach_chance(
    view: ResultView, comparison: pd.DataFrame, rule_row: Any, plan_row: Any
) -> list[str]:
    """Say in what share of the simulated futures a limit is broken, under the rule and the fixed plan.

    The limit is the hard cap if that accounts for every breach, and otherwise any hard limit. With no hard
    limits, it is the first soft cap.
    """
    cap = (
        _find_sole_hard_cap(view, comparison)
        if _BREACH in comparison
        else next(iter(view.layout["caps"]), None)
    )
    if cap is None and _BREACH not in comparison:
        return []
    column = f"chance_over_{cap['limit']}" if cap else _BREACH
    broken = f"{view.get_label(cap['limit'])} is exceeded" if cap else "a hard limit is broken"
    if rule_row["futures"] == 1:
        kept = f"{view.get_label(cap['limit'])} is never exceeded" if cap else "every hard limit holds"
        return [f"Under the rule, {broken if rule_row[column] else kept}."]
    share = _format_percentage(rule_row[column]) if rule_row[column] else "none"
    text = f"Under the rule, {broken} in {share} of those futures"
    if cap and rule_row[column]:
        text += f", by {_format_percentage(rule_row['worst_use_of_' + cap['limit']] - 1)} at worst"
    if plan_row is not None:
        plan_share = _format_percentage(plan_row[column]) if plan_row[column] else "none"
        text += f"; under the fixed plan, in {plan_share}"
    return [text + "."]


def _is_objective_maximised(view: ResultView) -> bool:
    return bool(view.run.get("rule", {}).get("maximised"))


def _compare_objectives(row: Any, rival_row: Any) -> str:
    """Compare two policies' mean objectives in words, such as "12% more than"."""
    objective, rival = row["mean_objective"], rival_row["mean_objective"]
    if abs(objective - rival) <= 1e-3 * abs(rival):
        return "about as much as"
    if objective * rival > 0 and objective / rival >= 2:
        return f"{format_number(objective / rival, 2)} times as much as"
    gap = (
        _format_percentage(abs(objective / rival - 1))
        if objective * rival > 0
        else format_number(abs(objective - rival))
    )
    return f"{gap} {'more' if objective > rival else 'less'} than"


def _find_sole_hard_cap(view: ResultView, comparison: pd.DataFrame) -> dict[str, Any] | None:
    """Return the hard cap if there is only one and it accounts for every breach of a limit, or else None."""
    hard = [cap for cap in view.layout["caps"] if cap["hard"]]
    if len(hard) == 1 and comparison[f"chance_over_{hard[0]['limit']}"].equals(comparison[_BREACH]):
        return hard[0]
    return None


def _format_percentage(share: float) -> str:
    """Write a share as a percentage, with a decimal place if it is under 10% or just under 100%."""
    return f"{share:.0%}" if share in (0, 1) or 0.1 <= share < 0.99 or share > 1 else f"{share:.1%}"


def _format_signal(value: float, rule: Any, with_unit: bool = False) -> str:
    """Write a value of the series that an alert rule observes. A count of 100 people or more is whole."""
    whole = rule["unit"].startswith("people") and value >= 100
    text = f"{value:,.0f}" if whole else format_number(value)
    return f"{text} {rule['unit']}" if with_unit and rule["unit"] else text


def _format_review_time(view: ResultView, review: Any) -> str:
    """Write a review's date, or its model time if it has no date."""
    if not review["date"]:
        return f"{view.time_unit} {format_number(review['time'])}"
    day = date.fromisoformat(review["date"])
    return f"{day.day} {day:%b %Y}"


def _draw_rule_reviews(result: ResultData) -> Figure:
    """Plot the observed signal against the alert thresholds, and below it the level set at each review."""
    import matplotlib as mpl
    from matplotlib.patches import Patch

    view, table, reviews = ResultView(result), result.tables["rule"], result.tables["rule_reviews"]
    rule, thresholds = table.iloc[0], table["enter_at"].to_numpy()[1:]
    colours = mpl.colormaps["YlOrRd"](np.linspace(0.05, 0.8, len(table)))
    figure, (above, below) = make_panels(2, height=2.6)

    seen = reviews[["observed", "adjusted"]].to_numpy()
    seen = seen[seen > 0]
    lowest = max(seen.min(initial=thresholds[0]), thresholds[0] / 10) / 1.5
    edges = [lowest, *thresholds, 1.5 * min(seen.max(initial=thresholds[-1]), 10 * thresholds[-1])]
    for colour, low, high in zip(colours, edges, edges[1:], strict=False):
        above.axhspan(low, high, color=colour, alpha=0.55, linewidth=0)
    lines = {}
    if rule["look_ahead"]:
        (lines["As observed"],) = above.plot(
            reviews["time"], reviews["observed"], color="#555555", linewidth=0.9
        )
    (lines["Adjusted for its trend" if rule["look_ahead"] else "As observed"],) = above.plot(
        reviews["time"], reviews["adjusted"], "o", color="black", markersize=2.5
    )
    above.set(yscale="log", ylim=(edges[0], edges[-1]))
    # A threshold close to the one before it gets no tick, as their labels would overlap.
    ticks, least = [thresholds[0]], (edges[-1] / edges[0]) ** 0.06
    for threshold in thresholds[1:]:
        if threshold > least * ticks[-1]:
            ticks.append(threshold)
    above.set_yticks(ticks, [format_number(each) for each in ticks])
    above.minorticks_off()
    above.set_title(f"{capitalise(_label_signal(view, rule['signal']))} at each review")
    above.set_ylabel(fill(capitalise(rule["unit"] or "value"), 18))

    times = np.append(reviews["time"], result.controls["end"].max())
    idle = view.layout["controls"][rule["control"]]["idle"]
    heights, shades = reviews["value"] - idle, colours[reviews["level"] - 1]
    below.bar(times[:-1], heights, np.diff(times), idle, align="edge", color=shades, linewidth=0)
    below.stairs(reviews["value"], times, baseline=None, color="black", linewidth=0.6)
    below.set_title(f"{capitalise(view.get_label(rule['control']))} that the rule sets")
    format_value_axis(
        below.yaxis, fill(capitalise(view.layout["controls"][rule["control"]]["unit"] or "strength"), 18)
    )
    for axes in (above, below):
        format_time_axis(axes, view)
        axes.set_xlim(times[0], times[-1])
    above.set_xlabel("")
    names = (
        f"Level {level}: {format_number(value)}"
        for level, value in zip(table["level"], table["value"], strict=True)
    )
    place_legend(figure, {name: Patch(color=each) for name, each in zip(names, colours, strict=True)} | lines)
    return figure


def _draw_fan_chart(result: ResultData) -> Figure:
    """Plot the median and 90% band of the main series over simulated futures, under the rule and the plan."""
    view, table = ResultView(result), result.tables["rule_fan"]
    limits = {cap["limit"] for cap in view.layout["caps"]}
    names = [name for name in table["series"].unique() if name not in limits]
    if limits:
        names = [
            name
            for name in names
            if name not in ("infected", "all_infected") or view.layout["caps"][0]["load"] == name
        ]
    names = names[:_MOST_PANELS]
    figure, all_axes = make_panels(len(names), height=2.1)
    for axes, name in zip(all_axes, names, strict=True):
        series_rows = table[table["series"] == name]
        for colour, (policy, rows) in zip(COLOURS, series_rows.groupby("policy", sort=False), strict=False):
            step = "post" if name in view.layout["controls"] else None
            band = {"color": colour, "alpha": 0.25, "linewidth": 0, "step": step}
            axes.fill_between(
                rows["time"], rows["p05"], rows["p95"], label=f"{capitalise(policy)}: 90% of futures", **band
            )
            look = {"color": colour, "linestyle": "-", "drawstyle": "steps-post" if step else "default"}
            axes.plot(
                rows["time"], rows["median"], linewidth=1.2, label=f"{capitalise(policy)}: median", **look
            )
        caps = [cap["limit"] for cap in view.layout["caps"] if cap["load"] == name]
        for limit, dashes in zip(caps, (":", "--", "-."), strict=False):
            level = table[table["series"] == limit].groupby("time")["median"].median()
            axes.plot(level, **(LIMIT | {"linestyle": dashes}), label=capitalise(view.get_label(limit)))
        axes.set_title(capitalise(view.get_label(name)))
        format_value_axis(
            axes.yaxis, fill(capitalise(series_rows["unit"].fillna("").iloc[0] or "strength"), 18)
        )
        format_time_axis(axes, view)
    return finish_figure(figure, all_axes, 1)


def _compose_rule_advice(view: ResultView) -> list[str]:
    """Write the sentences that open an alert rule's report, in place of the usual advice."""
    return [*describe_alert_rule(view.result), *describe_caveats(view)]


def _describe_rule_origin(view: ResultView) -> str | None:
    """Say that the alert rule was designed on simulated futures, or return None if the user gave it."""
    if view.run.get("rule", {}).get("designed"):
        return "Designed on simulated futures, and played here with the scenario's own values"
    return None


SECTIONS = {
    "rule_today": ReportSection("The level today", leads=True, wording=_tabulate_todays_level),
    "rule": ReportSection(
        "Alert levels",
        "At each review, the signal is adjusted for its trend and looked up in this table.",
        leads=True,
        advice=_compose_rule_advice,
        origin=_describe_rule_origin,
        wording=_tabulate_alert_levels,
    ),
    "rule_comparison": ReportSection(
        "The rule against plans",
        "Means over fresh futures, which played no part in the design. The fixed plan is the best for the "
        "scenario's own parameters. Perfect foresight is the best plan for a future that is known.",
        leads=True,
        wording=_tabulate_comparison,
    ),
    "rule_reviews": ReportSection(
        "The rule at work",
        "With the scenario's own parameters, and observations that have no error.",
        _draw_rule_reviews,
        show_table=False,
        leads=True,
    ),
    "rule_fan": ReportSection("The range of futures", draw=_draw_fan_chart, show_table=False, leads=True),
    "rule_futures": ReportSection("Each fresh future", show_table=False),
}
