"""A seasonal disease: many are immune at the start, immunity wanes, and transmission follows the calendar.

The numbers are those of the equations in docs/forecasting.md.
"""

from contextlib import suppress
from datetime import date, datetime, timedelta
from math import pi
from typing import Any

import pyomo.core as pyo

import epicontrol as ec
from epicontrol.models.general import model

PARAMETERS = (*model.PARAMETERS, "general.influenza.csv", "general.seasonal.csv")
DATA = {**model.DATA, "severity": "general_seasonal_severity.csv"}
DEFAULTS = {**model.DEFAULTS, "country": "USA", "horizon": 182, "aftermath": 56}
PARETO, SIZE_KEYS = model.PARETO, model.SIZE_KEYS

_DAYS_BEFORE_PEAK = 140
"""With no start_date, the model starts this long before the season's peak."""


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m, _ = model.one_population(p)
    midwinter = "15 January" if p.latitude >= 0 else "15 July"
    peak = read_day(midwinter if p.season_peak == "midwinter" else p.season_peak, "season_peak")
    start = p.start_date or peak - timedelta(_DAYS_BEFORE_PEAK)
    peak_day, holidays = (peak.replace(year=start.year) - start).days, list_holidays(p, start)

    def is_holiday(m: Any, t: float) -> float:
        return 1.0 if any(first <= t < last for first, last in holidays) else 0.0

    m._holiday = pyo.Param(m.t, initialize=is_holiday, mutable=True)  # H

    def force(old: Any, m: Any, t: float, a: str) -> Any:  # (1)
        season = 1 + p.season_amplitude * pyo.cos(2 * pi * (t - peak_day) / model.DAYS_A_YEAR)
        return old * season * p.short_term_factor * (1 + (p.holiday_transmission - 1) * m._holiday[t])

    def worsening(old: Any, m: Any, t: float, a: str) -> Any:  # (2)
        return old * (1 + (p.holiday_admissions - 1) * m._holiday[t])

    def mild_recoveries(old: Any, m: Any, t: float, a: str) -> Any:
        return m.infectious[t, a] / p.infectious_days - m.worsening[t, a]

    ec.amend(m._force, force)
    ec.amend(m.worsening, worsening)
    ec.amend(m.mild_recoveries, mild_recoveries)
    ec.flow("waning", m.recovered, m.susceptible, 1 / p.immunity_days)  # (3)
    model.steady_rollout(m, p)
    return m


def read_day(text: str, parameter: str) -> date:
    """Read a day of the year, such as "15 January" or "01-15", as a date in a year with no leap day."""
    for form in ("%d %B", "%d %b", "%m-%d"):
        with suppress(ValueError):
            return datetime.strptime(f"{text.strip()} 2025", f"{form} %Y").date()
    raise ec.InputError(
        f'parameters.{parameter} has "{text.strip()}". Write a day of the year as "15 January".'
    )


def list_holidays(p: ec.Parameters, start: date) -> list[tuple[int, int]]:
    """The days on which each year's holidays begin and are over, counted from the model's start."""
    spans = []
    for holiday in [] if p.holidays == "none" else p.holidays.split(","):
        if " to " not in holiday:
            raise ec.InputError(
                f'parameters.holidays has "{holiday.strip()}". Write "23 December to 3 January", with commas '
                'between several, or "none".'
            )
        first, last = (read_day(day, "holidays") for day in holiday.split(" to ", 1))
        for year in range(start.year - 1, start.year + int(p.horizon / 365) + 2):
            ends = first.replace(year=year), last.replace(year=year + (last < first)) + timedelta(1)
            spans.append(((ends[0] - start).days, (ends[1] - start).days))
    return spans
