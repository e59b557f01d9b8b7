"""Backtest a fit: forecast from past days with only what was known then, and score the forecasts.

Each such day is an origin. The forecasts are scored against what followed and against two naive baselines,
and the result's tables, notes and warnings are made here too.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.fit.hubverse import QUANTILE_LEVELS, tabulate_for_hubs, tabulate_quantiles
from epicontrol.analysis.fit.rows import read_fit_data, require_fit_settings
from epicontrol.analysis.fit.run import add_file_name_to_fit_errors, run_fit, simulate_fitted_period
from epicontrol.analysis.fit.tables import BAND, FinishedFit, Forecast
from epicontrol.api.result import Result
from epicontrol.declare.system import Array
from epicontrol.errors import EpicontrolError, InputError
from epicontrol.problem.problem import prepare_problem
from epicontrol.scenario.bundle import pack_scenario
from epicontrol.scenario.scenario import LoadedScenario, ScenarioLike, load_scenario
from epicontrol.scenario.settings import is_number
from epicontrol.surveillance.calendar import Calendar
from epicontrol.surveillance.columns import MatchedColumn
from epicontrol.surveillance.observed import ObservedSeries
from epicontrol.surveillance.read import list_stated_shares
from epicontrol.tables.series.figures import Figures
from epicontrol.workers import WorkerPool, count_cores, limit_to_one_thread

_FIRST_ORIGIN = 28
"""By default, the first forecast is made this many days after the first row of data."""
_DAYS_AHEAD = (7, 14, 28)
"""The numbers of days ahead at which forecasts are scored."""
_DAYS_AHEAD_OF_TOTALS = (7, 14, 21, 28)
"""Totals are scored in every week, as forecast hubs score them."""
_COLUMNS = ["origin", "series", "ahead", "observed", *BAND, "trend", "flat"]
_BASELINES = {"trend": "last week's trend", "flat": "the last value"}
_NEARLY_COMPLETE = 0.95
"""A forecast is scored only against a figure of which at least this share is in."""
_LEAST_COVERAGE = 0.75
"""The user is warned if the 90% intervals cover less than this share of what was later observed."""


def backtest(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    every: int = 14,
    first: int = _FIRST_ORIGIN,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Fit `every` so many days, from `first` days after the first row, and forecast 7, 14 and 28 days on.

    The result's `tables` are "backtest" (each forecast beside what followed and two baselines),
    "backtest_scores", "backtest_days" (every day ahead) and "backtest_quantiles" (in the hubverse layout).
    The rest of it is the fit at the last origin.
    """
    for name, value in {"every": every, "first": first}.items():
        if not is_number(value) or not 1 <= value < 1e6 or value != int(value):
            raise InputError(f"{name} must be a whole number of days, 1 or more, not {value!r}.")
    loaded, report = load_scenario(scenario, overrides), progress or (lambda _: None)
    with add_file_name_to_fit_errors(loaded):
        # `fit.start` is dropped because the earlier fit that it names may have seen data that a forecast must
        # not know.
        past = _Backtester(load_scenario(loaded, {"fit.start": None}) if loaded.settings.fit else loaded)
        origins = past.list_forecast_origins(int(every), int(first))
    tasks = {origin: partial(_forecast_from_origin, origin=origin) for origin in reversed(origins[:-1])}
    outcomes: dict[float, Any] = {}
    with WorkerPool(
        min(count_cores(), len(origins)) if len(origins) > 2 else 1, fork=True, shared=(past,)
    ) as pool:
        running = pool.run(tasks)
        # This process fits on one thread, as the workers do, so that no digit depends on which process makes
        # a forecast.
        with limit_to_one_thread():
            outcomes[origins[-1]] = _forecast_from_origin(past, origins[-1])
        for origin, outcome in running:
            outcomes[origin] = outcome
            report(f"origin {len(outcomes)} of {len(origins)}")
    failed = {origin: outcomes[origin] for origin in origins if isinstance(outcomes[origin], EpicontrolError)}
    made = [origin for origin in origins if origin not in failed]
    if not made:
        raise failed[origins[-1]]
    days = pd.concat([outcomes[origin] for origin in made], ignore_index=True)
    if not (days["is_scored"] & days["observed"].notna()).any():
        raise InputError(f"{loaded.locate_key('fit.data')} has no value 7, 14 or 28 days after an origin.")
    result = simulate_fitted_period(past.fit_until(made[-1]))[0]
    tables = _tabulate_backtest(days, loaded, past.calendar)
    notes, losses = describe_scores(tables["backtest_scores"])
    file = Path(require_fit_settings(loaded).data.name).name
    span = f"{past.label_day(made[0])} to {past.label_day(made[-1])}"
    record = {
        **result.run,
        "description": f"Forecasts of {file} from {len(made)} origins, {span}",
        "notes": [
            *notes,
            "The estimates and the outcome are those of the last origin.",
            *result.run["notes"],
        ],
        "warnings": [
            *losses,
            *(
                f"The origin {past.label_day(day)} is left out of the scores: {why}"
                for day, why in failed.items()
            ),
            *result.warnings,
        ],
    }
    return replace(
        result,
        run=record,
        tables=tables | dict(result.tables),
        _inputs=pack_scenario(loaded),
        _scenario=loaded,
    )


class _Backtester:
    """Fits the data as they stood on any past day, the origin, and sets the forecasts beside what followed.

    Days are counted from the first row. If the file has releases, an origin is the newest date in one of
    them, and nothing that was released later is known there. What followed is from the newest release.
    """

    def __init__(self, scenario: LoadedScenario) -> None:
        self._scenario, settings = scenario, require_fit_settings(scenario)
        system = prepare_problem(scenario, {"uncertainty": None}).system
        self._data, unit = read_fit_data(scenario, system), system.time_unit
        day = Calendar(None, unit).day_length
        if day is None:
            raise InputError(f"a backtest counts days, but the model's time unit is {unit}.")
        self._newest = self._data.published.select_release(int(self._data.published.release.max()))
        table = _without_empty_rows(self._newest).table
        if table.empty:
            raise InputError("fit.data has no values.")
        self._day, self._has_dates, self._first_moment = day, table.columns[0] == "date", table.iloc[0, 0]
        self.calendar = Calendar(scenario.start_date, unit)
        moments = table["date"].dt.date if self._has_dates else table["time"]
        calendar = Calendar(scenario.start_date or (moments.iloc[0] if self._has_dates else None), unit)
        times = np.array([calendar.to_model_time(moment, "fit.data") for moment in moments])
        if self._has_dates and scenario.start_date is None and settings.run_in and is_number(settings.until):
            times = times + settings.run_in
        last = np.inf if settings.until is None else calendar.to_model_time(settings.until, "fit.until")
        self._table = table[times <= last + 1e-9]
        self._days = self._count_days(self._table.iloc[:, 0])
        self._releases = self._index_first_releases()
        self._latest_fit: tuple[float, FinishedFit] | None = None

    def _count_days(self, moments: pd.Series) -> Array:
        elapsed = moments - self._first_moment
        return np.round((elapsed.dt.days if self._has_dates else elapsed / self._day).to_numpy(float), 6)

    def _index_first_releases(self) -> dict[float, int] | None:
        """For each day that was once the newest, the first release in which it was. None without releases."""
        published = self._data.published
        if published.releases is None:
            return None
        newest = pd.Series(map(published.find_newest_time, range(len(published.releases)))).dropna()
        return dict(reversed(list(zip(self._count_days(newest).tolist(), newest.index, strict=True))))

    def list_forecast_origins(self, every: int, first: int) -> list[float]:
        """List the days on which the backtest makes a forecast, counted from the first row of data.

        They are day `first` and then one in `every` days, each moved back to the latest day that has a row,
        or that ends a release. They stop four weeks before the data end, or fewer if that would leave no day.
        """
        span = self._days.max(initial=0.0)
        possible = self._days if self._releases is None else np.array(sorted(self._releases))
        for ahead in reversed(_DAYS_AHEAD):
            wanted = np.arange(first, span - ahead + 1e-6, every)
            if len(wanted := wanted[wanted + 1e-6 > possible.min(initial=np.inf)]):
                return sorted(set(possible[np.searchsorted(possible, wanted + 1e-6) - 1].tolist()))
        if self._releases and possible[0] > first:
            raise InputError(
                f"fit.data has no release early enough for a backtest: the first ends on "
                f"{self.label_day(possible[0])}, and an origin needs {_DAYS_AHEAD[0]} more days to be scored."
            )
        raise InputError(
            f"fit.data spans {span:g} days, too few for a backtest: the first origin comes after {first}, "
            f"and needs {_DAYS_AHEAD[0]} more to be scored."
        )

    def label_day(self, day: float) -> str | float:
        """Convert a day, counted from the first row, to a date or a time, whichever the data use."""
        if self._has_dates:
            return str(date.fromordinal(self._first_moment.toordinal() + round(day)))
        return float(self._first_moment + day * self._day)

    def _select_known_figures(self, origin: float) -> Figures:
        """The figures up to the day `origin`, as they stood then."""
        figures = self._newest
        if self._releases is not None:
            figures = self._data.published.select_release(self._releases[origin])
        figures = _without_empty_rows(figures)
        return figures.keep_rows(self._count_days(figures.table.iloc[:, 0]) <= origin)

    def _describe_at(self, origin: float, column: MatchedColumn) -> MatchedColumn:
        """A column as it was at an origin. Without releases, `incomplete` is of the last rows alone."""
        if self._releases is not None or not (shares := column.settings.incomplete):
            return column
        rows = self._newest.table.dropna(subset=column.title)
        later = int((self._count_days(rows.iloc[:, 0]) > origin).sum())
        return replace(column, settings=column.settings.model_copy(update={"incomplete": shares[later:]}))

    def _list_final_values(self, series: ObservedSeries) -> Array:
        """A series' newest figures, with NaN for those that are still too incomplete to score a forecast."""
        given = next(each.settings.incomplete for each in self._data.columns if each.title == series.name)
        values = self._newest.table[series.name]
        if given is None:
            shares = self._newest.estimate_completeness(series.name, series.cumulative)[0]
        else:
            shares = np.ones(len(values))
            shares[values.notna()] = list_stated_shares(given, values.count())
        return np.asarray(values.where(shares >= _NEARLY_COMPLETE)[self._table.index], float)

    def fit_until(self, origin: float) -> FinishedFit:
        """Fit what was known on the day `origin`. The fit at the latest origin so far is cached."""
        if self._latest_fit is not None and self._latest_fit[0] == origin:
            return self._latest_fit[1]
        known = (
            self._select_known_figures(origin),
            [self._describe_at(origin, each) for each in self._data.columns],
        )
        finished = run_fit(self._scenario, lambda _: None, known)
        if self._latest_fit is None or origin > self._latest_fit[0]:
            self._latest_fit = origin, finished
        return finished

    def tabulate_forecast(self, origin: float, forecast: Forecast, calendar: Calendar) -> pd.DataFrame:
        """Tabulate one series' forecast by day ahead, with the naive baselines and what followed."""
        series, label = forecast.series, self.label_day(origin)
        now = (
            calendar.to_model_time(date.fromisoformat(label), "fit.data") if isinstance(label, str) else label
        )
        table = tabulate_quantiles(forecast, now, self._day)
        ahead, known = table["ahead"].to_numpy(float), self._select_known_figures(origin).table
        days, values = self._count_days(known.iloc[:, 0]), known[series.name].to_numpy(float)
        later = self._list_final_values(series)
        if (series.complete < 1).any():
            # The baselines get the same allowance for incomplete rows as the model, to be fair.
            days, values = origin + (series.times - now) / self._day, series.estimate_final_values()
        if series.is_in_batches:
            # The forecast is of one day's count, which a batch or a day with no report does not show.
            days, values = (
                origin + (series.times - now) / self._day,
                series.values / series.lengths * self._day,
            )
            later = _share_batches_among_days(self._days, later)
        trend, flat = _make_naive_forecasts(days[values >= 0] - origin, values[values >= 0], ahead)
        observed = pd.Series(np.where(later >= 0, later, np.nan), np.round(self._days - origin, 6))
        is_scored = np.isin(
            ahead, _DAYS_AHEAD_OF_TOTALS if series.observation.kind == "total" else _DAYS_AHEAD
        )
        return table.assign(
            origin=label,
            observed=observed.reindex(ahead).to_numpy(),
            trend=trend,
            flat=flat,
            is_scored=is_scored,
        )


def _without_empty_rows(figures: Figures) -> Figures:
    return figures.keep_rows(figures.table.iloc[:, 1:].notna().any(axis=1))


def _share_batches_among_days(days: Array, counts: Array) -> Array:
    """Give each day an equal share of the report that covers it. A day after the last report gets NaN."""
    reported = counts > 0
    shares = np.append(counts[reported] / np.diff(days[reported], prepend=np.nan), np.nan)
    return np.asarray(shares[np.searchsorted(days[reported], days)])


def _forecast_from_origin(past: _Backtester, origin: float) -> pd.DataFrame | EpicontrolError:
    """Fit up to `origin` and tabulate every series' forecast. An error is returned, and not raised."""
    try:
        finished = past.fit_until(origin)
        return pd.concat(
            [
                past.tabulate_forecast(origin, each, finished.setup.calendar)
                for each in finished.forecast_series()
            ]
        )
    except EpicontrolError as error:
        return error


def _make_naive_forecasts(days: Array, values: Array, days_ahead: Array) -> tuple[Array, Array]:
    """Make two naive forecasts: last week's growth carried on, and the last value held flat.

    Across a gap, the value of a week before is interpolated. If it is zero, the trend is flat too.
    """
    before = np.interp(days[-1] - 7, days, values)
    ratio = values[-1] / before if before > 0 else 1.0
    return values[-1] * ratio ** ((days_ahead - days[-1]) / 7), np.full(len(days_ahead), values[-1])


def _tabulate_backtest(
    days: pd.DataFrame, scenario: LoadedScenario, calendar: Calendar
) -> dict[str, pd.DataFrame]:
    """Make the tables of a backtest's result, by name.

    `days` has a row for each origin, series and day ahead, and a column for each of `QUANTILE_LEVELS`.
    """
    days = days.assign(**{name: days[level] for name, level in BAND.items()})
    chosen = days[days["is_scored"]]
    scored = chosen[chosen["observed"].notna()].reset_index(drop=True)
    tables = {
        "backtest_scores": _tabulate_scores(scored),
        "backtest_days": days[_COLUMNS],
        "backtest": scored[_COLUMNS],
        "backtest_quantiles": tabulate_for_hubs(chosen, scenario, calendar),
    }
    # The column labels are set afresh so that pandas types them as text, now that the quantiles' numeric
    # labels are gone.
    return {name: table.set_axis(list(table), axis=1) for name, table in tables.items()}


def _compute_weighted_interval_score(observed: Array, quantiles: Array) -> Array:
    """Score each forecast's quantiles as in Bracher et al. (2021): twice the mean quantile loss.

    Lower is better, and a point forecast scores its absolute error.
    """
    gaps = observed[:, None] - quantiles
    return np.asarray(2 * np.mean(gaps * (np.array(QUANTILE_LEVELS) - (gaps < 0)), axis=1))


def _tabulate_scores(scored: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the errors of the model and the baselines, and the coverage, by series and days ahead."""
    rows = []
    for series, of_series in scored.groupby("series", sort=False):
        for ahead, forecasts in of_series.groupby("ahead"):
            observed = forecasts["observed"]
            gaps = forecasts[["forecast", *_BASELINES]].sub(observed, axis=0).abs()
            # An error cannot be relative to a count of zero, so one person stands in for that count.
            sizes = observed.where(observed > 0, min(1.0, of_series["observed"].max()) or 1.0)
            errors = gaps.div(sizes, axis=0).mean()
            beaten = [name for name in _BASELINES if errors[name] <= errors["forecast"]]
            rows.append(
                {
                    "series": series,
                    "ahead": ahead,
                    "origins": len(forecasts),
                    "error": errors["forecast"],
                    **{f"{name}_error": errors[name] for name in _BASELINES},
                    "coverage": observed.between(forecasts["lower"], forecasts["upper"]).mean(),
                    "wis": _compute_weighted_interval_score(
                        observed.to_numpy(), forecasts[list(QUANTILE_LEVELS)].to_numpy()
                    ).mean(),
                    **{f"{name}_wis": gaps[name].mean() for name in _BASELINES},
                    "verdict": f"loses to {' and '.join(beaten)}" if beaten else "beats both",
                }
            )
    return pd.DataFrame(rows)


def describe_scores(scores: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Write notes on where the model beats the baselines, and warnings where it loses or is too sure."""
    notes, warnings = [], []
    for series, of_series in scores.groupby("series", sort=False):
        losses = []
        for name, words in _BASELINES.items():
            lost = of_series[of_series[f"{name}_error"] <= of_series["error"]]
            cases = [
                f"{row['ahead']} days ahead ({row['error']:.1%} against {row[f'{name}_error']:.1%})"
                for _, row in lost.iterrows()
            ]
            if cases:
                losses.append(f"On {series}, the model loses to {words}: {', '.join(cases)}.")
        warnings += losses
        if not losses:
            notes.append(f"On {series}, the model beats both baselines at every distance.")
        if (coverage := np.average(of_series["coverage"], weights=of_series["origins"])) < _LEAST_COVERAGE:
            warnings.append(f"The 90% intervals of {series} are too narrow: they cover {coverage:.0%}.")
    return notes, warnings
