"""The few sentences that open a report. Every number in them comes from the result's tables."""

from epicontrol.errors import MessageKind
from epicontrol.present.policy_words import ControlUse
from epicontrol.present.sections import find_section
from epicontrol.present.view import ResultView, capitalise, format_name, format_number, join_with_and
from epicontrol.result.data import list_messages

_FULL = 1.001
"""A ratio up to this counts as 1, so that a load at its limit is not called over it by rounding."""
_LATER_SUFFIXES = ("_after_horizon", "_after_aftermath")
"""The endings of the names of the summary quantities that cover time after the planning horizon."""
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
        _describe_peak_loads(view),
        _describe_costs(view, uses),
        _ALTERNATIVE if "alternative" in view.result.tables else "",
    ]
    return [*filter(None, sentences), *describe_caveats(view)]


def describe_caveats(view: ResultView) -> list[str]:
    """Say what happens after the horizon, and which assumption the outcome is most sensitive to."""
    return [each for each in (_describe_aftermath(view), _describe_sensitivity(view)) if each]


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
        return "Take no measures: here, none is worth its cost." if optimised else "No measures are taken."
    return text if optimised else f"The policy is given, not optimised: {text[0].lower()}{text[1:]}"


def _format_quantity(view: ResultView, quantity: str, value: float) -> str:
    """Write a value of a summary quantity in that quantity's unit. A share becomes a percentage."""
    unit = view.units.get(quantity, "")
    if unit == "share":
        return f"{format_number(100 * value, 3)}% of the population"
    return f"{value:,.0f}" if unit == "people" else f"{format_number(value, 3)} {unit}".strip()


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
        text = f"At most {peak} are infected at once"
        if has_measures and baseline:
            idle_peak = _format_quantity(view, "peak_infected", baseline.get("peak_infected", 0))
            text += f", against {idle_peak} with no measures"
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
    text = f"{period}, {toll} come to {_format_quantity(view, toll, total)}"
    if not compared:
        return text + "."
    gap = round(without) - round(total) if view.units[toll] == "people" else without - total
    side = "fewer" if gap >= 0 else "more"
    return f"{text}, which is {_format_quantity(view, toll, abs(gap))} {side} than with no measures."


def _compare_with_limit(view: ResultView, cap: dict[str, str], peak: float) -> str:
    """Say how a peak load compares with its limit, as in "12% over the limit".

    Return "" if the limit changes over time or is not positive.
    """
    limit = view.sum_series(cap["limit"])
    if limit.min() <= 0 or limit.max() > _FULL * limit.min():
        return ""
    ratio = peak / limit.max()
    if ratio >= 2:
        return f"{format_number(ratio, 2)} times the limit"
    if ratio > _FULL:
        return f"{format_number(100 * (ratio - 1), 2)}% over the limit"
    return "just at the limit" if ratio > 0.995 else f"{format_number(100 * ratio, 2)}% of the limit"


def _format_peak(view: ResultView, cap: dict[str, str], peak: float) -> str:
    """Write a peak load and how it compares with its limit, as in "5,600 (12% over the limit)"."""
    amount, comparison = (
        _format_quantity(view, f"peak_{cap['load']}", peak),
        _compare_with_limit(view, cap, peak),
    )
    return f"{amount} ({comparison})" if comparison else amount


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
    return f"Up to the horizon, {'; '.join(parts)}." if parts else ""


def _describe_costs(view: ResultView, uses: list[ControlUse]) -> str:
    """Say how much of each control the policy uses, and by how much it lowers the total cost."""
    summary, parts = view.read_summary(), []
    for use in uses:
        label, described = view.get_label(use.name), view.layout["controls"][use.name]
        time, total = summary.get(f"{use.name}_time"), f"{use.name}_total"
        if time is not None and (described["idle"] or described.get("fraction")):
            what = f"with no {label} at all" if described["idle"] else f"of full {label}"
            if len(use.groups) > 1:
                what += " for everyone"
            parts.append(f"as much as {view.format_duration(time)} {what}")
        elif view.units.get(total):
            parts.append(f"{_format_quantity(view, total, summary[total])} of {label}")
    before, after = view.read_summary(baseline=True).get("objective", 0.0), summary["objective"]
    clauses = [f"it costs {join_with_and(parts)}"] if parts else []
    if uses and 0 < after < before and len(view.layout["costs"]) > 1:
        costs = "all costs together" if view.has_aftermath else "all costs up to the horizon"
        saved = format_number(100 * (1 - after / before), 3)
        clauses.append(f"by the scenario's own weights, {costs} are {saved}% lower than with no measures")
    return capitalise("; ".join(clauses)) + "." if clauses else ""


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
        facts = [f"a further {_format_quantity(view, toll, more)} {verb}"]
    else:
        facts = [f"at most {_format_quantity(view, 'peak_infected', peak)} are infected at once"]
    for load, cap in view.epidemic_caps.items():
        highest = max(summary[f"peak_{load}{end}"] for end in later)
        if highest >= 0.1 * view.sum_series(cap["limit"]).iloc[-1]:
            facts.append(f"the peak of {view.get_label(load)} is {_format_peak(view, cap, highest)}")
    text = f"{opening} {course}: {', and '.join(facts)}"
    if list_messages(view.result, MessageKind.AFTERMATH_UNCOUNTED) and view.run.get("solver"):
        text += "; the plan does not allow for this, and should not be followed as it stands"
    return text + "."


def _describe_sensitivity(view: ResultView) -> str:
    """Name the parameter that the outcome is most sensitive to, and say what an error in it would do."""
    table = view.result.tables.get("what_if")
    if table is None:
        return ""
    worst, summary = table.iloc[0], view.read_summary()
    assumed = view.result.assumptions.set_index("name").loc[worst["parameter"]]
    name = format_name(worst["parameter"]).replace("r0", "R0")
    change = f"{worst['value']} rather than {assumed['value']}"
    if len(change) > 45:
        change = "out by a tenth"
    # The third column of the what-if table is the main outcome, by which its rows are ranked.
    outcome, facts = table.columns[2], []
    if outcome in ("deaths", "infections"):
        changed, planned = (_format_quantity(view, outcome, each[outcome]) for each in (worst, summary))
        facts.append(f"{outcome} up to the horizon would be {changed}, not {planned}")
    for load, cap in view.epidemic_caps.items():
        peak = f"peak_{load}"
        if peak in table and (not facts or worst[peak] > 1.01 * summary[peak]):
            facts.append(
                f"the peak of {view.get_label(load)} would be {_format_peak(view, cap, worst[peak])}"
            )
    facts = facts or [f"{_format_quantity(view, outcome, worst[outcome])} would be infected at once"]
    supposing = f"were it {change}, with the same policy"
    return f"The outcome is most sensitive to {name}: {supposing}, {', and '.join(facts)}."
