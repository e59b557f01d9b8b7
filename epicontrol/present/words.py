"""Put a result's outcome and shadow prices into words, for the terminal, the report and the notebook."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from epicontrol.present.sections import find_section
from epicontrol.present.view import (
    ResultView,
    capitalise,
    format_count,
    format_name,
    format_number,
    format_roughly,
    pluralise_unit,
)
from epicontrol.shares import PEOPLE_ROLES, count_people_per_unit
from epicontrol.simulation.labels import split_label

_MOST_BY_GROUP = 10


class OutcomeRow(NamedTuple):
    """One row of the outcome table, as text: a quantity under the policy and under no intervention."""

    label: str
    value: str
    baseline: str
    unit: str
    detail: bool
    """Whether the row is indented, because it is for one group or for one part of the objective."""
    by_group: bool


def label_quantity(view: ResultView, quantity: str) -> str:
    """Put a summary quantity's name into words, as "peak_infected" into "Peak of infected people"."""
    name, group = split_label(quantity)
    words = {"peak_infected": "peak of infected people", "peak_infected_time": "time of that peak"}
    if view.today is not None:
        words |= {each: f"{each} from today" for each in ("objective", "deaths", "infections")}
    words["own_objective"] = "objective with the scenario's own parameters"
    words["price_of_safety"] = "cost of safety: its rise over the nominal plan's"
    for end in ("horizon", "aftermath"):
        length = view.read_summary().get(f"time_after_{end}", 0)
        after = f"in the {view.format_duration(length)} after the {end}"
        words |= {f"{toll}_after_{end}": f"{toll} {after}" for toll in ("deaths", "infections")}
        for load in ("infected", *(cap["load"] for cap in view.layout["caps"])):
            peak = "infected people" if load == "infected" else view.get_label(load)
            words[f"peak_{load}_after_{end}"] = f"peak of {peak} after the {end}"
    for cap in view.layout["caps"]:
        words[f"chance_over_{cap['limit']}"] = f"fresh samples over {view.get_label(cap['limit'])}"
        words[f"peak_{cap['load']}"] = f"peak of {view.get_label(cap['load'])}"
        words[f"peak_{cap['load']}_time"] = "time of that peak"
        words[f"peak_{cap['load']}_from_today"] = f"peak of {view.get_label(cap['load'])} from today"
        words[f"time_over_{cap['limit']}"] = f"time over {view.get_label(cap['limit'])}"
    for control, described in view.layout["controls"].items():
        idle, upper, change = described["idle"], described["upper"], ""
        if idle:
            change = "cut in " if upper is not None and idle >= upper else "change in "
        words[f"{control}_time"] = f"{change}{view.get_label(control)}, as time at full strength"
        words[f"{control}_total"] = f"{view.get_label(control)}, in total"
    for cost in view.layout["costs"]:
        words[f"cost_{cost}"] = f"of which {format_name(cost)}"
    label = capitalise(words.get(name, format_name(name)))
    return label if name == quantity else f"{label.partition(', ')[0]}, {group}"


def tabulate_outcome(view: ResultView) -> tuple[list[OutcomeRow], list[OutcomeRow]]:
    """Make the rows of the outcome table, which sets the policy's summary beside no intervention.

    The objective and its parts come last. If there are many rows for single groups, they are returned apart,
    as the second list.
    """
    baseline, costs = view.read_summary(baseline=True), view.layout["costs"]
    objective = {"objective", *(f"cost_{name}" for name in costs if len(costs) > 1)}
    hidden = {f"{prefix}_{name}" for prefix in ("cost", "unweighted") for name in costs} - objective
    hidden |= {*view.layout.get("constants", ()), *_find_minor_quantities(view)}
    rows = []
    for name, value, unit in sorted(view.result.summary.values.tolist(), key=lambda row: row[0] in objective):
        if name in hidden:
            continue
        is_time = name.startswith("peak_") and name.endswith("_time") and unit == view.time_unit
        texts = []
        for each in (value, baseline.get(name, float("nan"))):
            text = format_number(each, 7 if name in objective else 4)
            if unit == "people" and text:
                text = f"{each:,.0f}"
            texts.append(f"{text} ({view.format_date(each)})" if is_time and text and view.dated else text)
        detail = name.endswith("]") or name in objective - {"objective"}
        unit = unit if is_time else pluralise_unit(unit)
        if name in objective or name == "value_of_information":
            unit = _find_unit_of_several_parts(view)
        rows.append(
            OutcomeRow(label_quantity(view, name), texts[0], texts[1], unit, detail, name.endswith("]"))
        )
    if sum(row.by_group for row in rows) <= _MOST_BY_GROUP:
        return rows, []
    return [row for row in rows if not row.by_group], [row for row in rows if row.by_group]


def _find_minor_quantities(view: ResultView) -> Iterator[str]:
    """Yield the names of the summary quantities that are too minor to show in the outcome table.

    They are the totals of fixed controls that are never used, and secondary figures about the time after the
    horizon, such as `time_after_horizon`.
    """
    values = view.read_summary()
    for control, described in view.layout["controls"].items():
        for name in (f"{control}_time", f"{control}_total"):
            if not described["free"] and not values.get(name):
                yield name
    toll = next((name for name in ("deaths", "infections") if f"{name}_after_horizon" in values), None)
    yield "time_after_horizon"
    if toll and "infected" not in view.epidemic_caps:
        yield "peak_infected_after_horizon"
    kept = f"{toll or 'peak_infected'}_after_aftermath"
    yield from (name for name in values if name.endswith("_after_aftermath") and name != kept)


def describe_counting(view: ResultView) -> str:
    """Say from when the outcome counts, if the scenario has a past."""
    if view.today is None:
        return ""
    return f"Counted from today, {view.format_time(view.today)}. summary.csv includes the past."


def describe_constant_quantities(view: ResultView) -> list[str]:
    """Write a line for each summary quantity that no policy can change, such as the population."""
    values = view.read_summary()
    return [
        f"{label_quantity(view, name)}: {format_number(values[name])} {view.units[name]}".strip() + "."
        for name in view.layout.get("constants", ())
        if name in values
    ]


def describe_provenance(view: ResultView) -> str:
    """Say how the policy was found, and how many of its checks it passed."""
    run = view.run
    passed = f"{sum(check['passed'] for check in run['checks'])} of {len(run['checks'])} checks passed"
    for section in map(find_section, view.result.tables):
        if origin := section.origin(view):
            return f"{origin}: {passed}."
    if not run.get("solver"):
        return f"Simulated, not optimised: {passed}."
    return (
        f"Solved by {run['method']} with {run['solver']} ({run['solver_version']}) in {run['iterations']} "
        f"iterations. Verified by simulation: {passed}."
    )


def describe_prices(view: ResultView) -> list[str]:
    """Say, in a sentence for each limit, how much one more unit of it would change the objective."""
    per_death = _find_cost_per_death(view)
    size = sum(abs(value) for name, value in view.read_summary().items() if name.startswith("cost_"))
    sentences = []
    for limit, group, price, unit in view.result.prices.values.tolist():
        step, worth = _describe_limit_increase(view, limit, unit.removeprefix("objective per "), price)
        step += "" if group == "all" else f" for {group}"
        if (
            not price
            or _is_slack(view, limit, price, unit.removeprefix("objective per "), size)
            or (not unit.startswith("objective per people") and abs(price) <= 1e-7 * size)
        ):
            sentences.append(f"{step} is worth next to nothing: this limit does not hold the policy back.")
            continue
        amount = f"{format_roughly(abs(worth))} {name_objective_unit(view)}".strip()
        text = f"{step} {'lowers' if worth < 0 else 'raises'} the objective by about {amount}"
        if per_death:
            change = "fewer" if worth < 0 else "more"
            deaths = abs(worth) / per_death
            if deaths >= 1.5:
                text += f", as much as {format_count(deaths)} {change} deaths would"
            else:
                text += f", about as much as one death {change}"
                if deaths < 2 / 3:
                    text += f" for every {format_count(1 / deaths)} of them"
        sentences.append(text + ".")
    return sentences


def _is_slack(view: ResultView, key: str, price: float, unit: str, size: float) -> bool:
    """Whether a load stays well under its limit, whose small price then comes from a rounded corner."""
    people = count_people_per_unit(unit, view.persons)
    for load, cap in view.epidemic_caps.items():
        if cap["key"] == key and people and view.get_unit(cap["limit"]) == "people":
            limit = view.sum_series(cap["limit"]).min()
            is_cheap = abs(price) / people * limit < 1e-4 * size
            return bool(is_cheap and view.sum_series(load).max() < 0.9 * limit)
    return False


def _describe_limit_increase(view: ResultView, limit: str, unit: str, price: float) -> tuple[str, float]:
    """Word a small rise in a limit, such as "One more bed of ICU capacity", and scale its price to match."""
    name = view.get_label(limit.removeprefix("parameters."))
    if limit.startswith("controls."):
        return f"One more {unit} in the budget", price
    if dose := _describe_one_more_dose(view, limit.removeprefix("parameters."), unit):
        return dose[0], price / dose[1]
    amount, _, per = unit.partition(" per ")
    pace = f" a {view.time_unit}" if per == view.time_unit else ""
    if pace and (people := count_people_per_unit(amount, view.persons)):
        return f"Room for one more person{pace} under the {name}", price / people
    if people := count_people_per_unit(unit, view.persons):
        beds = re.search(r"hospital|\bicu\b|\bbeds?\b|intensive", name, re.IGNORECASE)
        step = f"One more bed of {name}" if beds else f"Room for one more person under the {name}"
        return step, price / people
    if unit == "share":
        return f"Raising {name} by 0.1% of the population", price / 1000
    if unit == "multiple of the limit":
        return f"Raising {name} by 1%", price / 100
    return f"One more unit of {name}" + ("" if unit == "unit" else f" ({unit})"), price


def _describe_one_more_dose(view: ResultView, limit: str, unit: str) -> tuple[str, float] | None:
    """Word one more dose of a supply, and give the doses in one `unit` of its price, or else None."""
    own_unit, name = view.layout["series"].get(limit, {}).get("unit", ""), view.get_label(limit)
    amount, _, per = own_unit.partition(" per ")
    if amount != "doses" and "dose" not in name:
        return None
    is_share = amount == "share" or per.startswith("person")
    doses = (_find_population(view) or 0.0) if is_share else float(amount in ("doses", "people"))
    is_daily = own_unit.endswith(f" per {view.time_unit}") or "daily" in name
    step = (
        f"One more dose a {'day' if 'daily' in name else view.time_unit}"
        if is_daily
        else f"One more dose of {name}"
    )
    if unit == "multiple of the limit":
        # A supply that changes over time rises in proportion, by one dose where it is highest.
        states = view.result.states
        doses *= states["value"][
            (states["state"] == limit) & (states["time"] <= view.layout["horizon"])
        ].max()
        step += ", on the same schedule,"
    return (step, doses) if doses > 0 else None


def _find_population(view: ResultView) -> float | None:
    """The number of people at the start, or None if the model is in shares of an unknown population."""
    names = view.list_series(*PEOPLE_ROLES)
    if names and view.get_unit(names[0]) == "people":
        return float(view.sum_series(*names).iloc[0])
    return None


def _find_unit_of_several_parts(view: ResultView) -> str:
    """The unit, such as dollars, that all of two or more parts with a weight of 1 are in, or else ""."""
    units = [cost["unit"] for cost in view.layout["costs"].values() if cost["weight"] == 1]
    return pluralise_unit(units[0]) if len(units) > 1 and set(units) - {"share"} == {units[0]} else ""


def name_objective_unit(view: ResultView) -> str:
    """Name the unit of the objective, which is that of any part whose weight is 1."""
    if shared := _find_unit_of_several_parts(view):
        return shared
    for name, cost in view.layout["costs"].items():
        if cost["weight"] == 1 and cost["unit"] not in ("", "share"):
            unit, part = pluralise_unit(cost["unit"]), format_name(name)
            return part if part.startswith(unit) or unit == "people" else f"{unit} of {part}"
    return ""


def _find_cost_per_death(view: ResultView) -> float | None:
    """Return what one death adds to the objective, or None if no part of the objective counts deaths."""
    for name, cost in view.layout["costs"].items():
        people = count_people_per_unit(cost["unit"], view.persons)
        if re.search("death|dead", name) and people and cost["weight"] > 0:
            return float(cost["weight"] / people)
    return None


def merge_messages(by_name: Mapping[str, list[str]]) -> list[str]:
    """List a warning or a note once if all the plans share it, and else under each plan's name."""
    every = [text for texts in by_name.values() for text in texts]
    shared = [text for text in dict.fromkeys(every) if all(text in texts for texts in by_name.values())]
    own = [f"{name}: {text}" for name, texts in by_name.items() for text in texts if text not in shared]
    return [*shared, *own]
