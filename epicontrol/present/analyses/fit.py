"""The report sections of a fit to data and of a backtest: estimates, forecasts and their scores."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from epicontrol.present.sections import ReportSection
from epicontrol.present.style import COLOURS, add_legend, format_time_axis, format_value_axis, make_panels
from epicontrol.present.view import ResultView, capitalise
from epicontrol.result.data import ResultData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_PER_CENT = {"error": "Error", "trend_error": "Trend's", "flat_error": "Flat's", "coverage": "Coverage"}
_SCORES = {"wis": "WIS", "trend_wis": "Trend's WIS", "flat_wis": "Flat's WIS"}


def _tabulate_forecast(result: ResultData, table: pd.DataFrame) -> pd.DataFrame:
    """Shorten a forecast's table to every seventh row, and show dates instead of times if it has them."""
    weekly = [rows.iloc[6::7] if len(rows) > 7 else rows for _, rows in table.groupby("series", sort=False)]
    return pd.concat(weekly).drop(columns=["time"] if "date" in table else [])


def _tabulate_backtest_scores(result: ResultData, table: pd.DataFrame) -> pd.DataFrame:
    """Make the readable table of a backtest's errors, coverage and weighted interval scores."""
    columns = {"Series": table["series"], "Days": table["ahead"]}
    columns |= {f"{title} (%)": (100 * table[name]).round(1) for name, title in _PER_CENT.items()}
    columns |= {
        title: table[name].map(lambda value: float(f"{value:.3g}")) for name, title in _SCORES.items()
    }
    return pd.DataFrame(columns | {"The model": table["verdict"]})


def _draw_fit_against_data(result: ResultData) -> Figure:
    """Plot each fitted series against its observations, followed by its forecast if there is one."""
    series = dict(list(result.tables["fit_series"].groupby("series", sort=False)))
    figure, all_axes = make_panels(len(series), 2, 3.0 if len(series) < 3 else 2.4)
    for axes, (name, rows) in zip(all_axes, series.items(), strict=True):
        axes.plot(rows["time"], rows["observed"], "o", markersize=2.5, color="#444444", label="Observed")
        axes.plot(rows["time"], rows["fitted"], "-", color=COLOURS[0], label="Fitted")
        if (ahead := result.tables.get("fit_forecast")) is not None:
            forecast = ahead[ahead["series"] == name]
            _draw_interval_band(
                axes, forecast["time"], forecast, "forecast", COLOURS[1], "Forecast, with 90% interval"
            )
        axes.set_title(name)
        axes.set_ylim(bottom=min(0.0, rows["observed"].min()))
        format_value_axis(axes.yaxis, capitalise(rows["unit"].fillna("").iloc[0] or "value"))
        format_time_axis(axes, ResultView(result), 4 if len(series) > 1 else 7)
        axes.margins(x=0.02)
    add_legend(figure, all_axes)
    return figure


def _draw_parameter_paths(result: ResultData) -> Figure:
    """Plot the estimate and interval of each parameter that the fit lets change over time."""
    by_parameter = dict(list(result.tables["fit_paths"].groupby("parameter", sort=False)))
    figure, all_axes = make_panels(len(by_parameter), 2, 3.0 if len(by_parameter) < 3 else 2.4)
    first, today = result.tables["fit_series"]["time"].agg(["min", "max"])
    units = result.assumptions.set_index("name")["unit"].fillna("")
    for axes, (name, rows) in zip(all_axes, by_parameter.items(), strict=True):
        past, ahead = rows[rows["time"] <= today], rows[rows["time"] >= today]
        _draw_interval_band(axes, past["time"], past, "estimate", COLOURS[0], "Estimate, with 95% interval")
        _draw_interval_band(axes, ahead["time"], ahead, "estimate", COLOURS[1], "The weeks ahead")
        axes.axvline(first, color="#777777", linestyle=":", linewidth=1, label="First observation")
        axes.set_title(f"{name} ({units[name]})" if units.get(name) else name)
        format_value_axis(axes.yaxis, "")
        format_time_axis(axes, ResultView(result), 4 if len(by_parameter) > 1 else 7)
    add_legend(figure, all_axes)
    return figure


def _draw_backtest(result: ResultData) -> Figure:
    """Plot each past forecast, and a simple trend, against what was later observed."""
    table = result.tables["backtest_days"]
    dated, days = not pd.api.types.is_numeric_dtype(table["origin"]), ResultView(result).days or 1
    origins = pd.to_datetime(table["origin"]) if dated else table["origin"]
    table = table.assign(
        when=origins + (pd.to_timedelta(table["ahead"], "D") if dated else table["ahead"] / days)
    )
    series = dict(list(table.groupby("series", sort=False)))
    figure, all_axes = make_panels(len(series), 1, 2.8)
    for axes, (name, rows) in zip(all_axes, series.items(), strict=True):
        for _, forecast in rows.groupby("origin"):
            _draw_interval_band(
                axes, forecast["when"], forecast, "forecast", COLOURS[0], "Forecast, with 90% interval"
            )
            axes.plot(forecast["when"], forecast["trend"], "--", color=COLOURS[1], linewidth=1, label="Trend")
        seen = rows.dropna(subset="observed").drop_duplicates("when")
        axes.plot(seen["when"], seen["observed"], "o", markersize=2, color="#222222", label="Observed")
        axes.set_title(name)
        format_value_axis(axes.yaxis, "As in the data")
        if len(seen) and (largest := seen["observed"].max()) > 0:
            axes.set_ylim(0, 1.4 * largest)
        axes.tick_params(axis="x", labelsize=7.5)
    add_legend(figure, all_axes)
    return figure


def _draw_interval_band(
    axes: Any, times: Any, rows: pd.DataFrame, middle_column: str, colour: str, label: str
) -> None:
    """Plot a central line, and shade the interval between the columns "lower" and "upper"."""
    axes.fill_between(times, rows["lower"], rows["upper"], color=colour, alpha=0.18, linewidth=0)
    axes.plot(times, rows[middle_column], "-", color=colour, label=label)


SECTIONS = {
    "fit": ReportSection(
        "Estimates",
        "What the data say about each number, with its 95% interval.",
        leads=True,
        advice=lambda view: [],
    ),
    "fit_series": ReportSection(
        "The fit against the data",
        draw=_draw_fit_against_data,
        show_table=False,
        leads=True,
    ),
    "fit_paths": ReportSection(
        "Parameters that drift", draw=_draw_parameter_paths, show_table=False, leads=True
    ),
    "fit_forecast": ReportSection(
        "The weeks ahead",
        "What will be reported if the measures in force stay, with 90% intervals. A backtest shows how far "
        "to trust it.",
        leads=True,
        wording=_tabulate_forecast,
    ),
    "fit_state": ReportSection("The state today", "Where a plan starts, with 95% intervals.", leads=True),
    "fit_quantiles": ReportSection(
        "The forecast's quantiles, in the forecast hubs' layout", show_table=False
    ),
    "backtest_scores": ReportSection(
        "The forecasts against two baselines",
        "Trend carries last week's ratio on, and flat keeps the last value. An error is the mean of "
        "|forecast - observed| / observed. Coverage is that of the 90% intervals. The weighted interval "
        "score (WIS) is in the data's units, and a baseline's is its mean absolute error. Lower is better.",
        leads=True,
        wording=_tabulate_backtest_scores,
    ),
    "backtest_days": ReportSection(
        "Each forecast against what followed",
        draw=_draw_backtest,
        show_table=False,
        leads=True,
    ),
    "backtest": ReportSection("The forecasts that were scored", show_table=False),
    "backtest_quantiles": ReportSection("Quantiles, in the forecast hubs' layout", show_table=False),
    "draws": ReportSection(
        "Draws of the parameters",
        "Sets of values that fit the data, given the estimated interventions, for [uncertainty] to use.",
        show_table=False,
    ),
}
