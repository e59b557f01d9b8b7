"""A result in the terms that people read: people, days and dates."""

import math
import re
from datetime import date, timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicontrol.shares import Scale, counts_people, is_share, scale_to_people
from epicontrol.tables.cells.time_units import calendar_days

if TYPE_CHECKING:
    import pandas as pd

    from epicontrol.result.data import ResultData


def number(value: float, digits: int = 4) -> str:
    """To a few significant digits, but never fewer than the whole part has."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e13 else f"{value + 0.0:,.{digits}g}"


def plural(unit: str) -> str:
    return unit + "s" if unit in ("hour", "day", "week", "month", "year") else unit


def in_words(name: str) -> str:
    spaced = name if " " in name else name.replace("_", " ")
    return re.sub(r"\b(icu|se?ir)\b", lambda acronym: acronym[0].upper(), spaced)


def listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


class View:
    def __init__(self, result: "ResultData") -> None:
        self.result, self.run = result, result.run
        self.layout: dict[str, Any] = self.run["layout"]
        self.time_unit: str = self.run["time_unit"]
        self.persons: float | None = self.run.get("people_per_unit")
        self.days = calendar_days(self.time_unit)
        self.dated = bool(self.run.get("start_date") and self.days)
        self._series: dict[tuple[str, bool], pd.DataFrame] = {}
        self._rows: dict[bool, Any] = {}

    def date(self, time: float) -> str:
        """The date of a time, such as "15 Mar 2020", or nothing if it has none."""
        if not self.dated or not self.days:
            return ""
        try:
            day = date.fromisoformat(self.run["start_date"]) + timedelta(days=time * self.days + 1e-6)
        except (OverflowError, ValueError):
            return ""
        return f"{day.day} {day:%b %Y}"

    def moment(self, time: float, dated: bool = True) -> str:
        text = f"{self.time_unit} {number(time)}"
        return f"{text} ({self.date(time)})" if dated and self.dated else text

    def duration(self, length: float) -> str:
        text = number(length, 3)
        return f"{text} {self.time_unit if text == '1' else plural(self.time_unit)}"

    @property
    def has_aftermath(self) -> bool:
        """Whether the scenario counts time after its horizon."""
        return self.layout.get("counted_until", 0) > self.layout.get("horizon", 0)

    def names(self, *roles: str) -> list[str]:
        return [name for name, each in self.layout["series"].items() if each["role"] in roles]

    def label(self, name: str) -> str:
        described = self.layout["series"].get(name) or self.layout["controls"].get(name)
        return in_words(described["label"] if described else name)

    def unit(self, series: str) -> str:
        """The unit of `series(name)`."""
        unit = self._scale(series).unit
        return unit.replace("share", "share of the population", 1) if is_share(unit) else unit

    def counts_people(self, series: str) -> bool:
        return counts_people(self.layout["series"][series]["unit"])

    def _scale(self, series: str) -> Scale:
        return scale_to_people(self.layout["series"][series]["unit"], self.persons, rates=True)

    def series(self, name: str, baseline: bool = False) -> "pd.DataFrame":
        """A column for each group, by time, in people where the population is known."""
        if (name, baseline) not in self._series:
            self._series[name, baseline] = self._by_group(name, baseline)
        return self._series[name, baseline]

    def _by_group(self, name: str, baseline: bool) -> "pd.DataFrame":
        import pandas as pd

        states = self.result.baseline_states if baseline else self.result.states
        if baseline not in self._rows:
            self._rows[baseline] = states.groupby("state", sort=False).indices
        rows = states.take(self._rows[baseline].get(name, []))
        columns, groups = pd.factorize(rows["group"])
        places, times = pd.factorize(rows["time"], sort=True)
        values = np.full((len(times), len(groups)), np.nan)
        # Of two rows for one time, the first is written last, and so is kept.
        values[places[::-1], columns[::-1]] = rows["value"].to_numpy()[::-1]
        wide = pd.DataFrame(values, times.rename("time"), groups.rename("group"))
        return wide * self._scale(name).factor

    def total(self, *names: str, baseline: bool = False) -> "pd.Series":
        return sum(self.series(name, baseline).sum(axis=1) for name in names)

    @cached_property
    def units(self) -> dict[str, str]:
        """Of the rows of the summary."""
        return dict(zip(self.result.summary["quantity"], self.result.summary["unit"], strict=True))

    @cached_property
    def burdens(self) -> dict[str, dict[str, Any]]:
        """By load, the caps on the epidemic itself, unlike those on doses. A hard one hides a soft one."""
        caps = [cap for cap in self.layout["caps"] if not cap.get("on_controls")]
        return {cap["load"]: cap for cap in sorted(caps, key=lambda cap: cap["hard"])}

    def quantities(self, baseline: bool = False) -> dict[str, float]:
        summary = self.result.baseline_summary if baseline else self.result.summary
        return dict(zip(summary["quantity"], summary["value"], strict=True))

    @cached_property
    def intervenes(self) -> bool:
        """Whether there is a no-intervention run that differs from this one."""
        baseline = self.quantities(baseline=True)
        return bool(baseline) and any(
            not math.isclose(value, baseline.get(name, value), rel_tol=1e-9, abs_tol=1e-300)
            for name, value in self.quantities().items()
        )

    @property
    def policy_name(self) -> str:
        if self.result.baseline_summary.size and not self.intervenes:
            return "This policy (no intervention)" if self.run.get("solver") else "No intervention"
        return "This policy"

    @property
    def outcome_headings(self) -> list[str]:
        return [self.policy_name, "No intervention"] if self.intervenes else [self.policy_name]
