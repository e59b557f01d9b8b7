"""The few sentences that open a report. Every number in them comes from the result's tables."""

import math
import re

from epicontrol.errors import MessageKind
from epicontrol.present.policy_words import ControlUse
from epicontrol.present.sections import find_section
from epicontrol.present.view import (
    ResultView,
    capitalise,
    format_count,
    format_name,
    format_number,
    format_roughly,
    join_with_and,
)
from epicontrol.present.words import name_objective_unit
from epicontrol.result.data import list_messages

_FULL = 1.001
"""A ratio up to this counts as 1, so that a load at its limit is not called over it by rounding."""
_SAME_COST = 1e-3
_LATER_SUFFIXES = ("_after_horizon", "_after_aftermath")
"""The endings of the names of the summary quantities that cover time after the planning horizon."""
_AT_LIMIT = "just at the limit"
_ALTERNATIVE = "A quite different plan is nearly as good. The two are set side by side below."


def compose_advice(view: ResultView) -> list[str]:
    """Write the sentences that open a report: what to do, and what comes of it.

    They give the measures, the deaths or infections avoided, the peak of each load against its limit, the
    cost, and the caveats. An analysis may supply its own sentences instead.
    """
    for section in map(find_section, view.result.tables):
        if section.advice:
            return section.advice(view)
    uses = [ControlUse(view, name) for name in view.layout["controls"]]
    uses = [use for use in uses if use.is_used]
    sentences = [
        _describe_measures(view, uses),
        _describe_toll(view, bool(uses)),
        _describe_savings(view),
        _describe_peak_loads(view),
        _describe_costs(view, uses),
        _describe_information(view),
        _ALTERNATIVE if "alternative" in view.result.tables else "",
    ]
    return [*filter(None, sentences), *describe_caveats(view)]


def describe_caveats(view: ResultView) -> list[str]:
    """Say what happens after the horizon, and which assumption the outcome is most sensitive to."""
    return [each for each in (_describe_aftermath(view), describe_sensitivity(view)) if each]


def _describe_measures(view: ResultView, uses: list[ControlUse]) -> str:
    """Say which controls the policy uses, when and how strongly, or that it takes no measures."""
    optimised = bool(view.run.get("solver"))
    decided_once = view.select_decisions_made_once(view.result.controls)
    chosen = [
        f"{format_name(row.control)} to {format_number(row.value, 3)}" for row in decided_once.itertuples()
    ]
    sentences = [use.describe() for use in uses]
    if chosen:
        sentences.append(f"Set {join_with_and(chosen)}.")
    text = " ".join(sentences)
    if not text:
        if optimised:
            return f"Take {view.no_measures}: here, none is worth its cost."
        return f"{capitalise(view.no_measures)} are taken."
    return text if optimised else f"The policy is given, not optimised: {text[0].lower()}{text[1:]}"


def _format_quantity(view: ResultView, quantity: str, value: float) -> str:
    """Write a value of a summary quantity roughly, in that quantity's unit. A share becomes a percentage."""
    unit = view.units.get(quantity, "")
    if unit == "share":
        return f"{format_roughly(100 * value)}% of the population"
    return format_count(value) if unit == "people" else f"{format_roughly(value)} {unit}".strip()


def _describe_span(view: ResultView) -> str:
    """Say which time the outcome covers, to begin a sentence."""
    if view.today is None:
        return "Up to the horizon"
    return f"From {view.format_day(view.today)} to {view.format_day(view.layout['horizon'])}"


def _choose_deaths_or_infections(view: ResultView) -> str | None:
    """Choose the quantity that measures the epidemic's harm: "deaths", else "infections", else None."""
    return next((name for name in ("deaths", "infections") if name in view.read_summary()), None)


def _describe_toll(view: ResultView, has_measures: bool) -> str:
    """Give the total of deaths or infections, compared with taking no measures.

    If the model counts neither, give the peak number infected.
    """
    summary, baseline, toll = (
        view.read_summary(),
        view.read_summary(baseline=True),
        _choose_deaths_or_infections(view),
    )
    if toll is None:
        if "peak_infected" not in summary:
            return ""
        peak = _format_quantity(view, "peak_infected", summary["peak_infected"])
        since = "At" if view.today is None else f"From {view.format_day(view.today)}, at"
        text = f"{since} most about {peak} are infected at once"
        if has_measures and baseline:
            idle_peak = _format_quantity(view, "peak_infected", baseline.get("peak_infected", 0))
            text += f", against {idle_peak} with {view.no_measures}"
        return text + "."
    compared = has_measures and toll in baseline
    later = [
        end for end in _LATER_SUFFIXES if toll + end in summary and (not compared or toll + end in baseline)
    ]
    counted = [toll + end for end in ("", *later)]
    total = sum(summary[quantity] for quantity in counted)
    without = sum(baseline.get(quantity, 0) for quantity in counted)
    span = sum(summary["time" + end] for end in later)
    period = f"Counting the {view.format_duration(span)} after the horizon" if later else "Up to the horizon"
    if view.today is not None:
        period = f"From {view.format_day(view.today)} to {view.format_day(view.layout['horizon'] + span)}"
    text = f"{period}, {toll} come to about {_format_quantity(view, toll, total)}"
    if "members" in view.result.tables:
        text += " with the scenario's own parameters"
    if not compared:
        return text + "."
    gap, side = _format_quantity(view, toll, abs(without - total)), "fewer" if without >= total else "more"
    return f"{text}, which is about {gap} {side} than with {view.no_measures}."


def _describe_savings(view: ResultView) -> str:
    """Say what the doses save, apart from what the restrictions save."""
    if "savings" not in view.result.tables:
        return ""
    deaths = dict(view.result.tables["savings"][["measures", "deaths"]].values)

    def describe(what: str, without: str) -> str:
        saved = deaths[without] - deaths["both"]
        effect = f"save about {format_count(saved)} lives"
        if saved < 0:
            effect = f"add about {format_count(-saved)} deaths"
        further = "" if view.today is None else "further "
        return f"the {further}{what} {effect}: without them, {format_count(deaths[without])} would die"

    return (
        f"With the rest of the plan unchanged, {describe('doses', 'restrictions alone')}. Likewise "
        f"{describe('restrictions', 'doses alone')}. The two do not add up to the whole. A plan made for "
        "having only one of them would differ, not least to keep within the beds."
    )


def _describe_information(view: ResultView) -> str:
    """Say what it would be worth to know the uncertain parameters before choosing a plan."""
    summary = view.read_summary()
    if (value := summary.get("value_of_information")) is None:
        return ""
    names = [
        name.removeprefix("parameters.") for name in view.result.tables["members"].filter(like="parameters.")
    ]
    knowing = (
        f"Knowing {join_with_and([format_name(name).replace('r0', 'R0') for name in names])} for certain"
    )
    size = abs(summary["objective"])
    if value <= _SAME_COST * size:
        return f"{knowing} would be worth next to nothing: one plan is about the best for every member."
    amount = f"{format_roughly(value)} {name_objective_unit(view)}".strip()
    share = f" ({format_roughly(100 * value / size)}% of the objective)" if size else ""
    return (
        f"{knowing} before choosing the plan would be worth about {amount}{share}, on average. No study to "
        "find out is worth more than that."
    )


def _compare_with_limit(view: ResultView, cap: dict[str, str], peak: float) -> str:
    """Say how a peak load compares with its limit, as in "12% over the limit".

    Return "" if the limit changes over time or is not positive.
    """
    limit = view.sum_series(cap["limit"]).loc[view.today :]
    if limit.min() <= 0 or limit.max() > _FULL * limit.min():
        return ""
    ratio = peak / limit.max()
    if ratio >= 2:
        return f"{format_number(ratio, 2)} times the limit"
    if ratio > _FULL:
        return f"{format_number(100 * (ratio - 1), 2)}% over the limit"
    return _AT_LIMIT if ratio > 0.995 else f"{format_number(100 * ratio, 2)}% of the limit"


def _format_peak(view: ResultView, cap: dict[str, str], peak: float) -> str:
    """Write a peak load and how it compares with its limit, as in "5,600 (12% over the limit)"."""
    amount, comparison = (
        _format_quantity(view, f"peak_{cap['load']}", peak),
        _compare_with_limit(view, cap, peak),
    )
    if comparison == _AT_LIMIT and view.units.get(f"peak_{cap['load']}") == "people":
        # Rounding could put the peak above the limit, so the limit itself is given.
        return f"{comparison} of {view.sum_series(cap['limit']).iloc[-1]:,.0f}"
    return f"about {amount} ({comparison})" if comparison else f"about {amount}"


def _describe_peak_loads(view: ResultView) -> str:
    """Say how high each capped load peaks, and for how long and how often its limit is exceeded."""
    summary, parts = view.read_summary(), []
    for load, cap in view.epidemic_caps.items():
        time = summary.get(f"time_over_{cap['limit']}", 0.0)
        peak = _format_peak(view, cap, summary[f"peak_{load}"])
        text = f"the peak of {view.get_label(load)} is {peak}"
        if time:
            text += f", and the limit is exceeded for {view.format_duration(time)}"
        chance = summary.get(f"chance_over_{cap['limit']}")
        if chance is not None:
            text += f"; the limit is exceeded in {format_number(100 * chance, 2)}% of the futures tried"
        parts.append(text)
    return f"{_describe_span(view)}, {'; '.join(parts)}." if parts else ""


def _describe_costs(view: ResultView, uses: list[ControlUse]) -> str:
    """Say how much of each control the policy uses, and how its total cost compares with no measures."""
    summary, parts = view.read_summary(), []
    for use in uses:
        label, described = view.get_label(use.name), view.layout["controls"][use.name]
        time, total = summary.get(f"{use.name}_time"), f"{use.name}_total"
        if time is not None and (described["idle"] or described.get("fraction")):
            what = f"with no {label} at all" if described["idle"] else f"of full {label}"
            if len(use.groups) > 1:
                what += " for everyone"
            parts.append(f"{view.format_duration(float(f'{time:.2g}'))} {what}")
        elif view.units.get(total):
            parts.append(f"{_format_quantity(view, total, summary[total])} of {label}")
    sentences = [f"Its measures amount to {join_with_and(parts)}."] if parts else []
    if uses and view.layout["costs"] and "objective" in view.read_summary(baseline=True):
        sentences.append(_compare_total_costs(view))
    # In an ensemble the value may be uncertain, and then no part has it as its weight.
    if "value_of_year" in summary and any(
        math.isclose(
            summary[f"cost_{name}"], summary["value_of_year"] * summary[f"unweighted_{name}"], rel_tol=1e-6
        )
        for name in view.layout["costs"]
        if summary[f"cost_{name}"]
    ):
        value = f"{format_number(summary['value_of_year'])} {view.units['value_of_year']}".strip()
        sentences.append(f"Health is valued at {value}, and another value would give another plan.")
    return " ".join(sentences)


def _compare_total_costs(view: ResultView) -> str:
    """Say how the policy's objective compares with that of no measures, whichever is better, and why."""
    summary, baseline = view.read_summary(), view.read_summary(baseline=True)
    own, idle, sign = summary["objective"], baseline["objective"], -1 if view.layout.get("maximised") else 1
    costs = "all costs together" if view.has_aftermath else "all costs up to the horizon"
    subject = (
        "the objective is" if sign < 0 else f"{costs}{'' if view.today is None else ', from today,'} are"
    )
    text = f"By the scenario's own weights, {subject} {compare_amounts(own, idle)} with {view.no_measures}"
    changes = {name: summary[f"cost_{name}"] - baseline[f"cost_{name}"] for name in view.layout["costs"]}
    saved, spent = (format_name(pick(changes, key=changes.__getitem__)) for pick in (min, max))
    is_trade = min(changes.values()) < 0 < max(changes.values())
    if sign * (own - idle) <= _SAME_COST * abs(idle):
        is_cheaper = is_trade and idle - own > _SAME_COST * abs(idle)
        return text + (f": it saves more in {saved} than it adds in {spent}." if is_cheaper else ".")
    text += f": it adds more in {spent} than it saves in {saved}." if is_trade else "."
    return f"{text} {_explain_extra_cost(view)}"


def compare_amounts(own: float, other: float) -> str:
    """Word how one cost compares with another, as in "12% lower than" or "2.9 times as high as"."""
    if abs(own - other) <= _SAME_COST * abs(other):
        return "about the same as"
    if own < 0 or other <= 0:
        return f"{format_roughly(own)}, against {format_roughly(other)}"
    if own >= 2 * other:
        return f"{format_number(own / other, 2)} times as high as"
    change = 100 * abs(own / other - 1)
    return (
        f"{format_number(change, 3 if 99 < change < 100 else 2)}% {'lower' if own < other else 'higher'} than"
    )


def _explain_extra_cost(view: ResultView) -> str:
    """Say why a policy is shown that does worse on the objective than no measures."""
    baseline, summary = view.read_summary(baseline=True), view.read_summary()

    def measure_use(load: str) -> float:
        return summary[f"peak_{load}"] / (view.sum_series(view.epidemic_caps[load]["limit"]).max() or 1.0)

    # The cap that the plan comes nearest to is the one that it pays for.
    for load in sorted(view.epidemic_caps, key=measure_use, reverse=True):
        cap = view.epidemic_caps[load]
        over = f"time_over_{cap['limit']}"
        if cap["hard"] and baseline[over] and not summary[over]:
            peak = _format_peak(view, cap, baseline[f"peak_{load}"])
            return (
                f"That is the price of keeping within {view.get_label(cap['limit'])}, which the scenario "
                f"demands at any cost: with {view.no_measures}, the peak of {view.get_label(load)} is {peak}."
            )
    if not view.run.get("solver"):
        return "The policy was not chosen for its cost."
    return f"The scenario's limits, or its bounds on the controls, rule out taking {view.no_measures}."


def _describe_aftermath(view: ResultView) -> str:
    """Say whether the epidemic comes back once measures end at the horizon, and what harm it does."""
    summary, table, toll = (
        view.read_summary(),
        view.result.tables.get("aftermath"),
        _choose_deaths_or_infections(view),
    )
    if not view.list_series("infected"):
        return "What follows the horizon is not shown, as the model names no infected states."
    if table is None:
        if list_messages(view.result, MessageKind.AFTERMATH_UNKNOWN):
            return "What follows the horizon is not known: the model cannot be carried on past it."
        return ""
    horizon, later = view.layout["horizon"], [end for end in _LATER_SUFFIXES if "time" + end in summary]
    infected = table.query("series == 'infected' and time >= @horizon")["value"]
    peak = max(summary["peak_infected" + end] for end in later)
    more = sum(summary.get(f"{toll}{end}", 0.0) for end in later)
    opening = f"After {view.format_time(horizon)}, with no measures, the epidemic"
    if max(peak, more) < (1 if view.units["peak_infected" + later[0]] == "people" else 1e-7):
        return f"{opening} does not come back."
    if (infected > 1.5 * infected.cummin()).any() and peak > 1e-3 * summary["peak_infected"]:
        course = "comes back"
    elif infected.iloc[-1] < 0.1 * peak:
        course = "dies down"
    else:
        course = "goes on at a low level" if peak < 0.01 * summary["peak_infected"] else "goes on"
    if toll and toll + later[0] in summary:
        verb = "die" if toll == "deaths" else "are infected"
        facts = [f"about {_format_quantity(view, toll, more)} more {verb}"]
    else:
        facts = [f"at most about {_format_quantity(view, 'peak_infected', peak)} are infected at once"]
    for load, cap in view.epidemic_caps.items():
        highest = max(summary[f"peak_{load}{end}"] for end in later)
        if highest >= 0.1 * view.sum_series(cap["limit"]).iloc[-1]:
            facts.append(f"the peak of {view.get_label(load)} is {_format_peak(view, cap, highest)}")
    text = f"{opening} {course}: {', and '.join(facts)}"
    if list_messages(view.result, MessageKind.AFTERMATH_UNCOUNTED) and view.run.get("solver"):
        text += "; the plan does not allow for this, and should not be followed as it stands"
    return text + "."


def describe_sensitivity(view: ResultView) -> str:
    """Name the parameter that the outcome is most sensitive to, and say what an error in it would do."""
    table = view.result.tables.get("what_if")
    if table is None:
        return ""
    worst, summary = table.iloc[0], view.read_summary()
    assumed = view.result.assumptions.set_index("name").loc[worst["parameter"]]
    name = format_name(worst["parameter"]).replace("r0", "R0")
    change = f"{worst['value']} rather than {assumed['value']}"
    change = re.sub(r"\d+\.\d{4,}(e-?\d+)?", lambda number: format_number(float(number[0]), 3), change)
    if str(worst["value"]).endswith(("higher", "lower")):
        change = worst["value"]
    elif len(change) > 45:
        change = "out by a tenth"
    if view.today is not None:
        change += " from today"
    # The third column of the what-if table is the main outcome, by which its rows are ranked.
    outcome, facts = table.columns[2], []
    if outcome in ("deaths", "infections"):
        changed, planned = (_format_quantity(view, outcome, each[outcome]) for each in (worst, summary))
        rise = _format_quantity(view, outcome, worst[outcome] - summary[outcome])
        span = _describe_span(view)[0].lower() + _describe_span(view)[1:]
        amount = f"rise by about {rise}" if changed == planned else f"be about {changed}, not {planned}"
        facts.append(f"{outcome} {span} would {amount}")
    for load, cap in view.epidemic_caps.items():
        peak = f"peak_{load}"
        if peak in table and (not facts or worst[peak] > 1.01 * summary[peak]):
            facts.append(
                f"the peak of {view.get_label(load)} would be {_format_peak(view, cap, worst[peak])}"
            )
    facts = facts or [f"about {_format_quantity(view, outcome, worst[outcome])} would be infected at once"]
    supposing = f"were it {change}, with the same policy"
    return f"The outcome is most sensitive to {name}: {supposing}, {', and '.join(facts)}."
