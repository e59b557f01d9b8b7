"""The few sentences that open a report. Every number in them comes from the result's tables."""

from epicontrol.errors import Kind
from epicontrol.present.policy_words import Use
from epicontrol.present.sections import find_section
from epicontrol.present.view import View, in_words, listed, number, sentence
from epicontrol.result.data import list_messages

_FULL = 1.001
_LATER = ("_after_horizon", "_after_aftermath")


def advice(view: View) -> list[str]:
    """What to do, what it saves, the strain on each cap, its cost, what follows, and what it rests on."""
    for section in map(find_section, view.result.tables):
        if section.advice:
            return section.advice(view)
    uses = [use for name in view.layout["controls"] if (use := Use(view, name)).is_used]
    said = [
        _action(view, uses),
        _saving(view, bool(uses)),
        _capacity(view),
        _cost(view, uses),
    ]
    return [*filter(None, said), *describe_caveats(view)]


def describe_caveats(view: View) -> list[str]:
    """What follows the horizon, and the assumption that the outcome is most sensitive to."""
    return [each for each in (_afterwards(view), _sensitivity(view)) if each]


def _action(view: View, uses: list[Use]) -> str:
    optimised = bool(view.run.get("solver"))
    controls = view.result.controls
    once = controls[~controls["control"].isin(view.layout["controls"])]
    chosen = [f"{in_words(row.control)} to {number(row.value, 3)}" for row in once.itertuples()]
    said = " ".join([use.sentence() for use in uses] + [f"Set {listed(chosen)}."] * bool(chosen))
    if not said:
        return "Take no measures: here, none is worth its cost." if optimised else "No measures are taken."
    return said if optimised else f"The policy is given, not optimised: {said[0].lower()}{said[1:]}"


def _count(view: View, name: str, value: float) -> str:
    """A value of this row of the summary."""
    unit = view.units.get(name, "")
    if unit == "share":
        return f"{number(100 * value, 3)}% of the population"
    return f"{value:,.0f}" if unit == "people" else f"{number(value, 3)} {unit}".strip()


def _toll(view: View) -> str | None:
    return next((name for name in ("deaths", "infections") if name in view.quantities()), None)


def _saving(view: View, acts: bool) -> str:
    own, idle, name = view.quantities(), view.quantities(baseline=True), _toll(view)
    if name is None:
        if "peak_infected" not in own:
            return ""
        peak, other = (_count(view, "peak_infected", each.get("peak_infected", 0)) for each in (own, idle))
        return (
            f"At most {peak} are infected at once"
            + f", against {other} with no measures" * (acts and bool(idle))
            + "."
        )
    compared = acts and name in idle
    later = [each for each in _LATER if name + each in own and (not compared or name + each in idle)]
    total, without = (sum(each.get(name + part, 0) for part in ("", *later)) for each in (own, idle))
    span = sum(own["time" + each] for each in later)
    period = f"Counting the {view.duration(span)} after the horizon" if later else "Up to the horizon"
    text = f"{period}, {name} come to {_count(view, name, total)}"
    if not compared:
        return text + "."
    gap = round(without) - round(total) if view.units[name] == "people" else without - total
    side = "fewer" if gap >= 0 else "more"
    return f"{text}, which is {_count(view, name, abs(gap))} {side} than with no measures."


def _over(view: View, cap: dict[str, str], peak: float) -> str:
    """How a peak compares with a limit that is the same throughout; otherwise nothing."""
    limit = view.total(cap["limit"])
    if limit.min() <= 0 or limit.max() > _FULL * limit.min():
        return ""
    ratio = peak / limit.max()
    if ratio >= 2:
        return f"{number(ratio, 2)} times the limit"
    if ratio > _FULL:
        return f"{number(100 * (ratio - 1), 2)}% over the limit"
    return "just at the limit" if ratio > 0.995 else f"{number(100 * ratio, 2)}% of the limit"


def _peak(view: View, cap: dict[str, str], value: float) -> str:
    over = _over(view, cap, value)
    return _count(view, f"peak_{cap['load']}", value) + f" ({over})" * bool(over)


def _capacity(view: View) -> str:
    own, parts = view.quantities(), []
    for load, cap in view.burdens.items():
        time = own.get(f"time_over_{cap['limit']}", 0.0)
        text = f"the peak of {view.label(load)} is {_peak(view, cap, own[f'peak_{load}'])}"
        if time:
            text += f", and the limit is exceeded for {view.duration(time)}"
        if (chance := own.get(f"chance_over_{cap['limit']}")) is not None:
            text += f"; the limit is exceeded in {number(100 * chance, 2)}% of the futures tried"
        parts.append(text)
    return f"Up to the horizon, {'; '.join(parts)}." if parts else ""


def _cost(view: View, uses: list[Use]) -> str:
    own, parts = view.quantities(), []
    for use in uses:
        label, described = view.label(use.name), view.layout["controls"][use.name]
        time, total = own.get(f"{use.name}_time"), f"{use.name}_total"
        if time is not None and (described["idle"] or described.get("fraction")):
            what = f"with no {label} at all" if described["idle"] else f"of full {label}"
            parts.append(f"as much as {view.duration(time)} {what}" + " for everyone" * (len(use.groups) > 1))
        elif view.units.get(total):
            parts.append(f"{_count(view, total, own[total])} of {label}")
    before, after = view.quantities(baseline=True).get("objective", 0.0), own["objective"]
    clauses = [f"it costs {listed(parts)}"] * bool(parts)
    if uses and 0 < after < before and len(view.layout["costs"]) > 1:
        costs = "all costs together" if view.has_aftermath else "all costs up to the horizon"
        saved = number(100 * (1 - after / before), 3)
        clauses.append(f"by the scenario's own weights, {costs} are {saved}% lower than with no measures")
    return sentence("; ".join(clauses)) + "." if clauses else ""


def _afterwards(view: View) -> str:
    own, table, name = view.quantities(), view.result.tables.get("aftermath"), _toll(view)
    if not view.names("infected"):
        return "What follows the horizon is not shown, as the model names no infected states."
    if table is None:
        unknown = bool(list_messages(view.result, Kind.AFTERMATH_UNKNOWN))
        return "What follows the horizon is not known: the model cannot be carried on past it." * unknown
    horizon, later = view.layout["horizon"], [each for each in _LATER if "time" + each in own]
    infected = table.query("series == 'infected' and time >= @horizon")["value"]
    peak = max(own["peak_infected" + each] for each in later)
    more = sum(own.get(f"{name}{each}", 0.0) for each in later)
    if max(peak, more) < (1 if view.units["peak_infected" + later[0]] == "people" else 1e-7):
        return f"After {view.moment(horizon)}, with no measures, the epidemic does not come back."
    if (infected > 1.5 * infected.cummin()).any() and peak > 1e-3 * own["peak_infected"]:
        course = "comes back"
    else:
        low = " at a low level" * (peak < 0.01 * own["peak_infected"])
        course = "dies down" if infected.iloc[-1] < 0.1 * peak else f"goes on{low}"
    if name and name + later[0] in own:
        facts = [f"a further {_count(view, name, more)} {'die' if name == 'deaths' else 'are infected'}"]
    else:
        facts = [f"at most {_count(view, 'peak_infected', peak)} are infected at once"]
    for load, cap in view.burdens.items():
        highest = max(own[f"peak_{load}{each}"] for each in later)
        if highest >= 0.1 * view.total(cap["limit"]).iloc[-1]:
            facts.append(f"the peak of {view.label(load)} is {_peak(view, cap, highest)}")
    text = f"After {view.moment(horizon)}, with no measures, the epidemic {course}: {', and '.join(facts)}"
    unplanned = list_messages(view.result, Kind.AFTERMATH_UNCOUNTED) and view.run.get("solver")
    return (
        text
        + "; the plan does not allow for this, and should not be followed as it stands" * bool(unplanned)
        + "."
    )


def _sensitivity(view: View) -> str:
    table = view.result.tables.get("what_if")
    if table is None:
        return ""
    worst, own = table.iloc[0], view.quantities()
    assumed = view.result.assumptions.set_index("name").loc[worst["parameter"]]
    name = in_words(worst["parameter"]).replace("r0", "R0")
    change = f"{worst['value']} rather than {assumed['value']}"
    if len(change) > 45:
        change = "out by a tenth"
    first, facts = table.columns[2], []
    if first in ("deaths", "infections"):
        found, planned = (_count(view, first, each[first]) for each in (worst, own))
        facts.append(f"{first} up to the horizon would be {found}, not {planned}")
    for load, cap in view.burdens.items():
        peak = f"peak_{load}"
        if peak in table and (not facts or worst[peak] > 1.01 * own[peak]):
            facts.append(f"the peak of {view.label(load)} would be {_peak(view, cap, worst[peak])}")
    facts = facts or [f"{_count(view, first, worst[first])} would be infected at once"]
    supposing = f"were it {change}, with the same policy"
    return f"The outcome is most sensitive to {name}: {supposing}, {', and '.join(facts)}."
