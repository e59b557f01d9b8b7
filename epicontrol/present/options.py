"""Put the options side by side in words, as a comparison and a brief show them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import pandas as pd

from epicontrol.present.images import Images
from epicontrol.present.view import (
    ResultView,
    capitalise,
    format_count,
    format_name,
    format_number,
    format_roughly,
    join_with_and,
    pluralise_unit,
)
from epicontrol.present.words import name_objective_unit
from epicontrol.result.data import ResultData
from epicontrol.tables.series.titles import parse_column_title

_RULES = {
    "bounds": "bounds",
    "budget": "budget",
    "levels": "levels",
    "min_duration": "shortest stay",
    "max_change": "largest change",
}
_MOST_CAPS, _MOST_CONTROLS, _MOST_MEASURES = 2, 3, 3


class Cell(NamedTuple):
    """A figure in the table of options, with its range or another line in small print below it."""

    text: str
    below: str = ""


@dataclass(frozen=True, eq=False)
class OptionsView:
    """Reads the options' tables for display. `reference` is any option's result, for its labels and dates.

    `record` has today, the near term's end and what each option does, and `observed` any data to draw.
    """

    reference: ResultData
    tables: Mapping[str, pd.DataFrame]
    record: Mapping[str, Any]
    observed: pd.DataFrame

    @cached_property
    def view(self) -> ResultView:
        return ResultView(self.reference)

    @cached_property
    def _rows(self) -> dict[tuple[str, str], Any]:
        return {(row.option, row.quantity): row for row in self.tables["options"].itertuples()}

    @property
    def names(self) -> list[str]:
        """The options that have figures."""
        return list(self.tables["options"]["option"].unique())

    def get_row(self, option: str, quantity: str) -> Any:
        """An option's row of `options.csv` for a quantity, or None."""
        return self._rows.get((option, quantity))

    @cached_property
    def caps(self) -> list[dict[str, Any]]:
        """The caps on the epidemic, with first the one that the options come nearest to, or exceed most."""

        def measure_strain(cap: dict[str, Any]) -> float:
            limit = self.view.sum_series(cap["limit"]).max()
            return max(self.get_row(name, f"peak_{cap['load']}_until").upper for name in self.names) / (
                limit or 1.0
            )

        return sorted(self.view.epidemic_caps.values(), key=measure_strain, reverse=True)

    @property
    def toll(self) -> str | None:
        """The quantity that measures the epidemic's harm."""
        return next((name for name in ("deaths", "infections") if self.get_row(self.names[0], name)), None)

    def format_day(self, time: float) -> str:
        """Write a time as a date, without its year if that is today's."""
        text, today = self.view.format_day(time), self.view.format_date(self.record["today"])
        return text.removesuffix(today[-5:]) if today else text

    def label_series(self, name: str) -> str:
        """Put the name of a path into words. A column of the data loses any unit that its title has."""
        return self.view.get_label(
            name if name in self.view.layout["series"] else parse_column_title(name).name
        )

    def format_amount(self, value: float, unit: str) -> str:
        if unit == "share":
            return f"{format_roughly(100 * value)}%"
        return format_count(value) if unit == "people" else format_roughly(value)

    def format_chance(self, chance: float) -> str:
        """Write a share of the draws. None of them is not a chance of zero, and all are no certainty."""
        if not self.record["futures"]:
            return "yes" if chance else "no"
        least = max(1 / self.record["futures"], 0.01)
        if not 0.99 * least < chance < 1 - 0.99 * least:
            return f"under {least:.0%}" if chance < 0.5 else f"over {1 - least:.0%}"
        return f"{chance:.0%}"

    def format_level(self, control: str, value: float) -> str:
        """Write a control's value: as a percentage of its full strength, or else in its unit."""
        described = self.view.layout["controls"][control]
        if described.get("fraction") and not described["unit"] and not described["idle"]:
            return f"{value:.0%}"
        return f"{format_roughly(value)} {described['unit']}".strip()

    def describe_option(self, name: str) -> str:
        """Say what an option does, and what follows its measures."""
        option, parts = self.record["options"][name], []
        for (start, end, group), same in groupby(
            option["measures"], lambda each: (each["start"], each["end"], each["group"])
        ):
            by_level: dict[str, list[str]] = {}
            for each in same:
                level = self.format_level(each["control"], each["value"])
                by_level.setdefault(level, []).append(self.view.get_label(each["control"]))
            levels = ", ".join(f"{join_with_and(labels)} at {level}" for level, labels in by_level.items())
            whom = "" if group == "all" else f" for {group}"
            parts.append(f"{self.format_day(start)} to {self.format_day(end)}: {levels}{whom}")
        if len(parts) > _MOST_MEASURES:
            parts = [f"{len(parts)} measures, until {self.format_day(option['end'])}"]
        if option.get("keeps_others"):
            parts[-1] += ", and otherwise as today"
        if "strongest_until" in option:
            parts.append(f"the strongest measures until {self.format_day(option['strongest_until'])}")
        best = (
            "the plan with the least excess, summed over time"
            if option.get("least_excess")
            else "the best plan"
        )
        follows = {"keep": "today's measures stay", "lift": "no measures", "optimise": best}[option["then"]]
        if not parts:
            return capitalise(follows) + ("." if option["then"] == "keep" else " from today.")
        is_over = option["end"] >= self.view.layout["horizon"]
        return capitalise("; ".join(parts)) + ("." if is_over else f"; then {follows}.")

    def describe_breaches(self, name: str) -> str:
        """Say which caps an option exceeds at the scenario's own parameters, and whether that is soon."""
        soon, later = [], []
        for cap in self.caps:
            if self.get_row(name, f"time_over_{cap['limit']}_until").value:
                soon.append(self.view.get_label(cap["limit"]))
            elif self.get_row(name, f"time_over_{cap['limit']}").value:
                later.append(self.view.get_label(cap["limit"]))
        near = self.format_day(self.record["near_end"])
        parts = [
            f"{_name_some(labels)} {when} {near}"
            for labels, when in ((soon, "by"), (later, "after"))
            if labels
        ]
        rules = self.name_broken_rules(name)
        sentences = [f"Exceeds {', and '.join(parts)}."] if parts else []
        return " ".join([*sentences, f"Breaks {rules}."] if rules else sentences)

    def name_broken_rules(self, name: str) -> str:
        """Name the scenario's settings for the controls that an option does not keep."""
        broken = self.record["options"][name].get("breaks", ())
        return join_with_and(
            [f"the {_RULES[key]} of {self.view.get_label(control)}" for control, key in broken]
        )

    def tabulate(self) -> tuple[list[str], list[tuple[Cell, str, list[Cell]]]]:
        """Make the table of options: its headings, and each option's name, breaches and figures."""
        columns = self._choose_columns()
        rows = []
        for name, option in self.record["options"].items():
            title = Cell(capitalise(format_name(name)), self.describe_option(name))
            if option["failure"]:
                rows.append((title, "No plan was found, so there are no figures.", [Cell("")] * len(columns)))
            else:
                cells = [self._make_cell(name, quantities) for quantities in columns.values()]
                rows.append((title, self.describe_breaches(name), cells))
        return list(columns), rows

    def _choose_columns(self) -> dict[str, list[str]]:
        """The quantities of each column of the table, by its heading."""
        view, near, columns = self.view, self.format_day(self.record["near_end"]), {}
        end = self.format_day(view.layout["counted_until"])
        if self.toll:
            columns[f"{capitalise(self.toll)} to {near}"] = [f"{self.toll}_until"]
            columns[f"{capitalise(self.toll)} to {end}"] = [self.toll]
        for cap in self.caps[:1]:
            columns[f"Peak of {view.get_label(cap['load'])} to {near}"] = [f"peak_{cap['load']}_until"]
        for cap in self.caps[:_MOST_CAPS]:
            chance = "Chance over" if self.record["futures"] else "Over"
            columns[f"{chance} {view.get_label(cap['limit'])} by {near}"] = [f"chance_over_{cap['limit']}"]
        if timed := self.timed_controls:
            heading = f"{capitalise(pluralise_unit(view.time_unit))} at full strength to {near}"
            columns[heading] = [f"{name}_time_until" for name in timed]
        if view.layout["costs"]:
            columns[f"{'Objective' if view.layout['maximised'] else 'Total cost'} to {end}"] = ["objective"]
        return columns

    @cached_property
    def timed_controls(self) -> list[str]:
        """The controls whose time at full strength the table gives. It has room for only a few."""
        timed = [
            name
            for name, described in self.view.layout["controls"].items()
            if (described["idle"] or described.get("fraction"))
            and any((row := self.get_row(each, f"{name}_time_until")) and row.value for each in self.names)
        ]
        return timed if len(timed) <= _MOST_CONTROLS else []

    def _make_cell(self, name: str, quantities: list[str]) -> Cell:
        rows = [self.get_row(name, each) for each in quantities]
        row = rows[0]
        if row.quantity.startswith("chance_over_"):
            return Cell(self.format_chance(row.value))
        if row.quantity.endswith("_time_until") and not row.quantity.startswith("peak_"):
            return Cell(" / ".join(f"{each.value:.{int(0 < each.value < 9.5)}f}" for each in rows))
        value, lower, upper = (
            _format_cost(each) if row.quantity == "objective" else self.format_amount(each, row.unit)
            for each in (row.value, row.lower, row.upper)
        )
        return Cell(value, "" if lower == upper == value else f"{lower}–{upper}")

    def explain_table(self) -> str:
        """Say how to read the table of options."""
        view, count = self.view, self.record["futures"]
        parts = [f"All figures count from {view.format_day(self.record['today'])}."]
        if count:
            parts.append(
                f"Below each central estimate is the range of 90% of {count} possible epidemics, in which "
                "the option is followed whatever happens."
            )
        parts.append("Later totals depend on what follows the measures, so they are only a rough guide.")
        if self.timed_controls:
            labels = " / ".join(map(view.get_label, self.timed_controls))
            parts.append(f"Time at full strength is for {labels}; two days at 50% count as one.")
        if len(costs := view.layout["costs"]) and not view.layout["maximised"]:
            unit = name_objective_unit(view)
            parts.append(
                f"Total cost counts {join_with_and([format_name(name) for name in costs])}, by the "
                f"scenario's own weights{f', in {unit}' if unit and len(costs) > 1 else ''}."
            )
        return " ".join(parts)

    def tabulate_all(self) -> pd.DataFrame:
        """Tabulate every quantity's central value, with a column for each option."""
        table = self.tables["options"]
        wide = table.pivot(index="quantity", columns="option", values="value")
        units = table.drop_duplicates("quantity").set_index("quantity")["unit"]
        return pd.concat(
            [units.index.to_series(), wide.loc[units.index, self.names], units], axis=1
        ).set_axis(["Quantity", *self.names, "Unit"], axis=1)

    def render_figure(self, name: str, formats: tuple[str, ...]) -> Images:
        """Render the figure of each option's range in these formats, under this name, if there is one."""
        if not formats or self.tables["paths"].empty:
            return {}
        from epicontrol.present.option_ranges import draw_option_ranges
        from epicontrol.present.rendering import render_images

        return render_images({name: draw_option_ranges(self)}, formats)


def _name_some(labels: list[str]) -> str:
    return (
        join_with_and(labels)
        if len(labels) <= _MOST_CAPS
        else f"{labels[0]} and {len(labels) - 1} other limits"
    )


def _format_cost(value: float) -> str:
    """Write a cost to three digits, as options can be close in it, and in millions if it is large."""
    rounded = float(f"{value:.3g}")
    return f"{format_number(rounded / 1e6, 3)} M" if 1e6 <= abs(rounded) < 1e13 else format_number(rounded, 3)
