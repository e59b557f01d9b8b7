"""Find the last week's brief in a folder, and say what has changed since."""

import re
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.fit.setup import FitSetup
from epicontrol.api.result import Result, read
from epicontrol.errors import InputError
from epicontrol.present.view import format_number
from epicontrol.result.destination import RECORD, read_earlier_record
from epicontrol.tables.export import read_csv

FIT, OPTIMISED = "fit", "optimised"
_OLDER_PLAN = "plan"
"""The plan's folder in a week that has only a fit and a plan, as `scripts/weekly.py` once wrote them."""
COLUMNS = ["quantity", "last_time", "now"]


def name_week(setup: FitSetup) -> str:
    """The name of a brief's folder: the date of the last row or, with no dates, its time, as in day-28."""
    day = setup.calendar.to_date(setup.today)
    return (
        str(day) if day else f"{re.sub(r'[^a-z]', '', setup.calendar.time_unit) or 'time'}-{setup.today:.10g}"
    )


def _read_week_name(name: str) -> float | None:
    """A number by which to order the weeks' folders, or None if the name is not one of theirs."""
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", name):
            return date.fromisoformat(name).toordinal()
        return float(name.partition("-")[2]) if re.match(r"[a-z]+-", name) else None
    except ValueError:
        return None


@dataclass(frozen=True)
class LastWeek:
    """What an earlier brief found. `shift` turns its times into those of this week's fit."""

    folder: Path
    fit: Result
    controls: pd.DataFrame | None
    forecast: pd.DataFrame | None
    situation: dict[str, float]
    shift: float

    @property
    def today(self) -> float:
        return float(self.fit.tables["fit_series"]["time"].max()) + self.shift


def find_last_week(out: Path, setup: FitSetup, place: str) -> tuple[LastWeek | None, list[str]]:
    """Read the latest week in `out` that is earlier than this one. Also returns any warning."""
    name = name_week(setup)
    weeks = {
        order: folder
        for folder in (out.iterdir() if out.is_dir() else ())
        if (order := _read_week_name(folder.name)) is not None
        and folder.name[0].isdigit() == name[0].isdigit()
        and order < (_read_week_name(name) or 0)
        and (folder / FIT / RECORD).is_file()
    }
    if not weeks:
        return None, []
    folder = weeks[max(weeks)]
    if (other := (read_earlier_record(folder) or {}).get("place", place)) != place:
        return None, [f"The brief of {folder.name} is for {other}, so this one is not compared with it."]
    try:
        return _read_week(folder, setup), []
    except (InputError, KeyError) as error:
        return None, [
            f"The brief of {folder.name} cannot be read, so this one is not compared with it: {error}"
        ]


def _read_week(folder: Path, setup: FitSetup) -> LastWeek:
    fit = read(folder / FIT)
    plans = [folder / name for name in (OPTIMISED, _OLDER_PLAN) if (folder / name / RECORD).is_file()]
    forecast, situation, shift = fit.tables.get("fit_forecast"), {}, 0.0
    if (folder / "forecast.csv").is_file():
        forecast = read_csv(folder / "forecast.csv", ["series"])[
            ["time", "series", "forecast", "lower", "upper"]
        ]
    if (folder / "situation.csv").is_file():
        situation = dict(read_csv(folder / "situation.csv")[["quantity", "value"]].values)
    if fit.run["time_unit"] != setup.calendar.time_unit:
        raise InputError(f"its unit of time is {fit.run['time_unit']}.")
    if fit.run.get("start_date") and setup.calendar.to_date(0):
        shift = setup.calendar.to_model_time(date.fromisoformat(fit.run["start_date"]), "start_date")
    controls = read(plans[0]).controls if plans else None
    return LastWeek(folder, fit, controls, forecast, situation, shift)


def tabulate_changes(
    last: LastWeek, setup: FitSetup, fit: Result, plan: Result, situation: pd.DataFrame
) -> tuple[pd.DataFrame, list[str]]:
    """Set last week's estimates, forecast and advice beside this week's. Warns of a forecast that missed."""
    both = last.fit.tables["fit"].merge(fit.tables["fit"], on="parameter")
    rows: list[Any] = both[["parameter", "estimate_x", "estimate_y"]].to_numpy().tolist()
    checked, warnings = _check_forecast(last, setup)
    rows += checked
    if last.controls is not None:
        week = np.array([setup.today, setup.today + setup.week])
        levels = [
            _average_controls(last.controls, *(week - last.shift)),
            _average_controls(plan.controls, *week),
        ]
        rows += [
            [f"{name} in the coming week", *values] for name, values in pd.concat(levels, axis=1).iterrows()
        ]
    rows += [
        [name, last.situation[name], value]
        for name, value in situation[["quantity", "value"]].values
        if name in last.situation and name not in both["parameter"].tolist()
    ]
    return pd.DataFrame(rows, columns=COLUMNS), warnings


def _average_controls(controls: pd.DataFrame, start: float, end: float) -> pd.Series:
    """Each control's mean from `start` to `end`, with its groups counted alike."""
    lengths = (controls["end"].clip(upper=end) - controls["start"].clip(lower=start)).clip(lower=0)
    by_control = controls["control"]
    return (lengths * controls["value"]).groupby(by_control).sum() / lengths.groupby(by_control).sum()


def _check_forecast(last: LastWeek, setup: FitSetup) -> tuple[list[Any], list[str]]:
    """Compare the new figures with last week's forecast: a row for each series' newest, and any warnings.

    One figure in ten should fall outside, so a series is warned of only if its newest does, or most do.
    """
    rows: list[Any] = []
    warnings: list[str] = []
    if last.forecast is None:
        return rows, warnings
    forecast = last.forecast.assign(time=(last.forecast["time"] + last.shift).round(6))
    for each in setup.prediction.observed:
        figures = {"time": each.times.round(6), "series": each.name, "observed": each.estimate_final_values()}
        new = pd.DataFrame(figures)[~each.is_withheld].merge(forecast, on=["time", "series"])
        if new.empty:
            continue
        newest = new.iloc[-1]
        digits = "{:.0f}" if newest["upper"] >= 100 else "{:.3g}"
        expected = f"{digits.format(newest['lower'])} to {digits.format(newest['upper'])}"
        rows.append([f"{each.name}, expected {expected}", newest["forecast"], newest["observed"]])
        outside = new[(new["observed"] < new["lower"]) | (new["observed"] > new["upper"])]
        if newest.name in outside.index or 2 * len(outside) > len(new):
            missed = outside.iloc[-1]
            value, lower, upper = (format_number(missed[key], 3) for key in ("observed", "lower", "upper"))
            when = setup.calendar.to_date(missed["time"]) or setup.calendar.format_time(missed["time"])
            warnings.append(
                f"{each.name} fell outside the forecast of {last.folder.name}: it was {value} on {when}, "
                f"{'above' if missed['observed'] > missed['upper'] else 'below'} the 90% range of {lower} to "
                f"{upper}. Transmission, the measures or the reporting may have changed."
            )
    return rows, warnings
