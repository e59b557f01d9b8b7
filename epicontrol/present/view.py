"""Read a result in the terms that people use (people, days and dates), and format numbers and names."""

import math
import re
from datetime import date, timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicontrol.result.today import count_from_today
from epicontrol.shares import UnitScale, counts_people, is_share, scale_to_people
from epicontrol.tables.cells.time_units import count_days_if_day_or_week

if TYPE_CHECKING:
    import pandas as pd

    from epicontrol.result.data import ResultData


def format_number(value: float, digits: int = 4) -> str:
    """Write a number to `digits` significant digits, without rounding its whole part. NaN becomes ""."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e13 else f"{value + 0.0:,.{digits}g}"


def format_roughly(value: float) -> str:
    """Write a model's figure as far as it can be known: to two digits, or three in the likes of 12,300."""
    if not math.isfinite(value) or not value:
        return format_number(value)
    digits = 3 if abs(value) >= 1000 and f"{abs(value):e}"[0] == "1" else 2
    return format_number(float(f"{value:.{digits}g}"), digits)


def format_count(value: float) -> str:
    """Write a model's count of people roughly, and in whole people."""
    return format_roughly(float(round(value)))


def pluralise_unit(unit: str) -> str:
    """Put a unit of time such as "day" into the plural. Return any other unit unchanged."""
    return unit + "s" if unit in ("hour", "day", "week", "month", "year") else unit


def format_name(name: str) -> str:
    """Turn an identifier into words, as "icu_capacity" into "ICU capacity"."""
    spaced = name if " " in name else name.replace("_", " ")
    return re.sub(r"\b(icu|se?ir)\b", lambda acronym: acronym[0].upper(), spaced)


def join_with_and(items: list[str]) -> str:
    """Join items as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def capitalise(text: str) -> str:
    """Put the first letter in upper case, and leave the rest as it is."""
    return text[:1].upper() + text[1:]


class ResultView:
    """Reads a result for display: its series scaled to people, its times as dates, and its names as words.

    `layout` is the result's stored description of the model's series, controls, caps and costs. `persons` is
    the number of people that a share of 1 stands for, and `days` the number of days in one unit of time.
    With a past, `today` is its end, and `result` counts from then.
    """

    def __init__(self, result: "ResultData") -> None:
        self.result = result = count_from_today(result)
        self.run = result.run
        self.today: float | None = self.run.get("counted_from")
        self.layout: dict[str, Any] = self.run["layout"]
        self.time_unit: str = self.run["time_unit"]
        self.persons: float | None = self.run.get("people_per_unit")
        self.days = count_days_if_day_or_week(self.time_unit)
        self.dated = bool(self.run.get("start_date") and self.days)
        self._series: dict[tuple[str, bool], pd.DataFrame] = {}
        self._rows: dict[bool, Any] = {}

    def format_date(self, time: float) -> str:
        """Write a model time as a date, such as "15 Mar 2020", or "" if the scenario has no calendar."""
        if not self.dated or not self.days:
            return ""
        try:
            day = date.fromisoformat(self.run["start_date"]) + timedelta(days=time * self.days + 1e-6)
        except (OverflowError, ValueError):
            return ""
        return f"{day.day} {day:%b %Y}"

    def format_time(self, time: float, dated: bool = True) -> str:
        """Write a model time as "day 14 (15 Mar 2020)", leaving out the date if it is unknown or unwanted."""
        text = f"{self.time_unit} {format_number(time)}"
        return f"{text} ({self.format_date(time)})" if dated and self.dated else text

    def format_day(self, time: float) -> str:
        """Write a model time as its date, or as "day 14" if it has none."""
        return self.format_date(time) or self.format_time(time)

    def format_duration(self, length: float) -> str:
        """Write a length of time with its unit, such as "14 days"."""
        text = format_number(length, 3)
        return f"{text} {self.time_unit if text == '1' else pluralise_unit(self.time_unit)}"

    @property
    def has_aftermath(self) -> bool:
        """Whether the scenario goes on counting costs for a time after its planning horizon."""
        return self.layout.get("counted_until", 0) > self.layout.get("horizon", 0)

    def list_series(self, *roles: str) -> list[str]:
        """List the names of the series that have any of these roles, such as "infected" or "dead"."""
        return [name for name, each in self.layout["series"].items() if each["role"] in roles]

    def get_label(self, name: str) -> str:
        """Return the words by which a series or a control is shown."""
        described = self.layout["series"].get(name) or self.layout["controls"].get(name)
        return format_name(described["label"] if described else name)

    def get_unit(self, series: str) -> str:
        """Return the unit in which a series is shown, after any scaling from shares to people."""
        unit = self._find_people_scale(series).unit
        return unit.replace("share", "share of the population", 1) if is_share(unit) else unit

    def counts_people(self, series: str) -> bool:
        """Whether a series is measured in people or shares of them, so that its groups can be added up."""
        return counts_people(self.layout["series"][series]["unit"])

    def _find_people_scale(self, series: str) -> UnitScale:
        return scale_to_people(self.layout["series"][series]["unit"], self.persons, rates=True)

    def read_series(self, name: str, baseline: bool = False) -> "pd.DataFrame":
        """Return a series as a table with a row for each time and a column for each group.

        Shares become people if the population is known. `baseline` reads the run with no intervention.
        """
        if (name, baseline) not in self._series:
            self._series[name, baseline] = self._pivot_by_group(name, baseline)
        return self._series[name, baseline]

    def _pivot_by_group(self, name: str, baseline: bool) -> "pd.DataFrame":
        """Build a series' table of times by groups from the result's long table of states."""
        import pandas as pd

        states = self.result.baseline_states if baseline else self.result.states
        if baseline not in self._rows:
            self._rows[baseline] = states.groupby("state", sort=False).indices
        rows = states.take(self._rows[baseline].get(name, []))
        columns, groups = pd.factorize(rows["group"])
        places, times = pd.factorize(rows["time"], sort=True)
        values = np.full((len(times), len(groups)), np.nan)
        # The rows are written in reverse, so that the first of two rows for the same time is the one kept.
        values[places[::-1], columns[::-1]] = rows["value"].to_numpy()[::-1]
        wide = pd.DataFrame(values, times.rename("time"), groups.rename("group"))
        return wide * self._find_people_scale(name).factor

    def sum_series(self, *names: str, baseline: bool = False) -> "pd.Series":
        """Add up these series over all groups at each time. `baseline` reads the run with no intervention."""
        return sum(self.read_series(name, baseline).sum(axis=1) for name in names)

    @cached_property
    def units(self) -> dict[str, str]:
        """The unit of each quantity in the result's summary."""
        return dict(zip(self.result.summary["quantity"], self.result.summary["unit"], strict=True))

    @cached_property
    def epidemic_caps(self) -> dict[str, dict[str, Any]]:
        """The caps on the epidemic itself, such as on beds but not on doses, by the series that each limits.

        If a series has both a hard cap and a soft one, the hard one is given.
        """
        caps = [cap for cap in self.layout["caps"] if not cap.get("on_controls")]
        return {cap["load"]: cap for cap in sorted(caps, key=lambda cap: cap["hard"])}

    def read_summary(self, baseline: bool = False) -> dict[str, float]:
        """Return the summary's values by quantity. `baseline` reads the run with no intervention."""
        summary = self.result.baseline_summary if baseline else self.result.summary
        return dict(zip(summary["quantity"], summary["value"], strict=True))

    @cached_property
    def has_intervention(self) -> bool:
        """Whether the result has a run with no intervention whose outcome differs from the policy's."""
        baseline = self.read_summary(baseline=True)
        return bool(baseline) and any(
            not math.isclose(value, baseline.get(name, value), rel_tol=1e-9, abs_tol=1e-300)
            for name, value in self.read_summary().items()
        )

    def select_decisions_made_once(self, controls: "pd.DataFrame") -> "pd.DataFrame":
        """Return the rows of a policy's table that are one number for all time, such as a date."""
        return controls[~controls["control"].isin(self.layout["controls"])]

    @property
    def baseline_label(self) -> str:
        """What legends and tables call the run in which the controls are idle."""
        return "No intervention" if self.today is None else "No further measures"

    @property
    def no_measures(self) -> str:
        """What sentences call that run."""
        return "no measures" if self.today is None else "no further measures"

    @cached_property
    def controls_ahead(self) -> "pd.DataFrame":
        """The policy's table without the past."""
        controls = self.result.controls
        if self.today is None:
            return controls
        rows = controls[controls["end"] > self.today + 1e-9 * abs(self.today)]
        return rows.assign(start=rows["start"].clip(lower=self.today))

    @property
    def policy_label(self) -> str:
        """What legends and tables call the result's policy."""
        # The baseline keeps a chosen date, so being like the baseline is not then doing nothing.
        has_dates = not self.select_decisions_made_once(self.result.controls).empty
        if self.result.baseline_summary.size and not self.has_intervention and not has_dates:
            return (
                f"This policy ({self.baseline_label.lower()})"
                if self.run.get("solver")
                else self.baseline_label
            )
        return "This policy"

    @property
    def outcome_headings(self) -> list[str]:
        """The headings of the outcome table's value columns: the policy, and any run with no intervention."""
        return [self.policy_label, self.baseline_label] if self.has_intervention else [self.policy_label]
