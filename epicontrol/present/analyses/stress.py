"""The report sections of a stress test, which replays a policy with wrong assumptions or at random."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epicontrol.present.futures import label_panel, pick_series_to_draw, reword_headings
from epicontrol.present.sections import ReportSection
from epicontrol.present.style import COLOURS, LIMIT, add_legend, finish_figure, format_value_axis, make_panels
from epicontrol.present.view import ResultView, capitalise, format_name, format_number
from epicontrol.result.data import ResultData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_FACTORS = 8
_BARS = 30
_MOST_PANELS = 6
_WIDE_RANGE = 30
_USE = "peak_use_of_"
_SPREAD = {
    "planned": "As planned",
    "mean": "Mean",
    "p05": "5% below",
    "median": "Median",
    "p95": "5% above",
    "highest": "Highest",
}


def _tabulate_chances(result: ResultData, table: pd.DataFrame) -> pd.DataFrame:
    """Make the readable table of how likely the outbreak is to die out, and each cap to be exceeded."""
    view, early = ResultView(result), result.run["stress"]["early_limit"]
    wordings = {
        "extinction": "The outbreak dies out: at some time nobody is infected",
        "early_extinction": f"It dies out early, with under {early:,} new infections",
        "late_extinction": "It dies out later, burnt out or suppressed",
        "restart": "It dies out and then starts again",
        "none_infected_at_end": "Nobody is infected at the end",
    }
    if view.has_aftermath:
        wordings["none_infected_at_end"] += " of the aftermath"
    counts = dict(zip(table["event"], table["count"], strict=True))
    # Leave out the rows that only repeat the "extinction" row. If no outbreak restarts, ending with nobody
    # infected is the same event as dying out. If none dies out, none does so early or late.
    if not counts.get("restart") and counts.get("none_infected_at_end") == counts.get("extinction"):
        repeats = ["restart", "none_infected_at_end"]
        if not counts.get("extinction"):
            repeats += ["early_extinction", "late_extinction"]
        table = table[~table["event"].isin(repeats)]
    return pd.DataFrame(
        {
            "What happens": [
                wordings.get(event)
                or f"{capitalise(view.get_label(event.removeprefix('over_')))} is exceeded"
                for event in table["event"]
            ],
            "Chance": [_format_chance(each) for each in table["chance"]],
            "95% interval": [
                f"{_format_chance(row.lower)} to {_format_chance(row.upper)}" for row in table.itertuples()
            ],
            "Replays": [f"{count:,} of {total:,}" for count, total in table[["count", "samples"]].values],
        }
    )


def _tabulate_outcomes(result: ResultData, table: pd.DataFrame) -> pd.DataFrame:
    """Make the readable table of each outcome's planned value and its spread over the random replays."""
    view, uses = ResultView(result), table["quantity"].str.startswith(_USE)
    names = [
        f"Peak use of {view.get_label(name.removeprefix(_USE))} (%)" if use else capitalise(format_name(name))
        for name, use in zip(table["quantity"], uses, strict=True)
    ]
    columns = {title: table[name].mask(uses, (100 * table[name]).round(1)) for name, title in _SPREAD.items()}
    return pd.DataFrame({"Outcome": names, **columns})


def _format_chance(share: float) -> str:
    """Write a chance as a percentage, with enough digits that it is not rounded to 0% or 100%."""
    return (
        f"{share:.1%}"
        if 0.001 <= share <= 0.999
        else f"{format_number(100 * share, 2 if share < 0.5 else 6)}%"
    )


def _draw_histograms(result: ResultData) -> Figure | None:
    """Draw histograms, over the random replays, of the outbreak's size and each capacity's peak use."""
    from matplotlib.ticker import FuncFormatter, PercentFormatter

    view, samples = ResultView(result), result.tables["stress_samples"]
    planned = result.tables["stress_outcomes"].set_index("quantity")["planned"]
    # The samples' infections include any past, which the report leaves out.
    sized = ["infections"] if view.today is None else []
    names = [name for name in planned.index if name in sized or name.startswith(_USE)][:_MOST_PANELS]
    if not names:
        return None
    early = np.zeros(len(samples), dtype=bool)
    if "infections" in names:
        early = (samples["infections_by_then"] < result.run["stress"]["early_limit"]).to_numpy()
    masks, labels = [~early], ["Replays"]
    if early.any():
        masks, labels = [~early, early], ["Other replays", "Died out early"]
    figure, all_axes = make_panels(len(names), 2, height=2.4)
    for axes, name in zip(all_axes, names, strict=True):
        values = samples[name].to_numpy(dtype=float)
        if name == "infections":
            bins = _set_up_outbreak_bins(axes, values)
            axes.set_title("Size of the outbreak")
        else:
            bins = np.histogram_bin_edges(values, _BARS)
            axes.axvline(1, **LIMIT, label="Full")
            axes.xaxis.set_major_formatter(PercentFormatter(1))
            axes.locator_params(axis="x", nbins=5)
            axes.set_title(capitalise(view.get_label(name.removeprefix(_USE))))
            axes.set_xlabel("Peak use")
        parts = [values[mask] for mask in masks]
        weights = [np.full(len(each), 1 / len(values)) for each in parts]
        axes.hist(parts, bins, weights=weights, stacked=True, color=COLOURS[: len(parts)], label=labels)
        axes.axvline(planned[name], color="black", linestyle="--", linewidth=1.2, label="As planned")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
        # With a fixed number of ticks, their labels cannot widen once the panel has been laid out.
        axes.locator_params("y", nbins=5, steps=[1, 2, 5, 10])
        axes.set_ylabel("Share of replays")
    add_legend(figure, all_axes)
    return figure


def _set_up_outbreak_bins(axes: Any, infections: Any) -> Any:
    """Set up the x axis for a histogram of outbreak sizes, and return the edges of its bins.

    Sizes that range widely get a logarithmic scale, so that minor outbreaks can be seen beside epidemics.
    """
    from matplotlib.ticker import FuncFormatter, NullFormatter

    format_value_axis(axes.xaxis, "New infections")
    if infections.max() < _WIDE_RANGE * (infections.min() + 1):
        axes.locator_params(axis="x", nbins=4)
        width = max(np.ceil(np.ptp(infections) / _BARS), 1)
        return np.arange(infections.min() - 0.5, infections.max() + width, width)
    axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    powers = 10.0 ** np.arange(int(np.log10(infections.max())) + 1)
    axes.set_xticks([0, *powers[1 :: 1 + len(powers) // 6]])
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: format_number(value)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    return np.append(0, np.unique(np.ceil(np.geomspace(1, infections.max() + 1, _BARS)))) - 0.5


def _draw_fan_chart(result: ResultData) -> Figure:
    """Plot each series' median, and its 50% and 90% bands over the samples, against its planned course."""
    view, table = ResultView(result), result.tables["stress_fan"]
    names, noun = (
        pick_series_to_draw(view, table),
        "replays" if "stress_chances" in result.tables else "samples",
    )
    figure, all_axes = make_panels(len(names), height=2.3)
    for axes, name in zip(all_axes, names, strict=True):
        rows = table[table["series"] == name].set_index("time")
        for low, high, shade, label in (("p05", "p95", 0.18, "90%"), ("p25", "p75", 0.35, "50%")):
            band: dict[str, Any] = {"color": COLOURS[0], "alpha": shade, "linewidth": 0}
            axes.fill_between(rows.index, rows[low], rows[high], label=f"{label} of {noun}", **band)
        axes.plot(rows["median"], color=COLOURS[0], label="Median")
        axes.plot(rows["planned"], color="black", linestyle="--", linewidth=1.2, label="As planned")
        label_panel(axes, view, name, table.rename(columns={"median": "value"}))
    return finish_figure(figure, all_axes, 1)


def _keep_top_factors(ranking: pd.DataFrame) -> pd.DataFrame:
    """Keep only the rows of the factors whose errors change the outcome most."""
    return ranking[ranking["rank"] <= _MOST_FACTORS]


def _draw_factor_ranking(result: ResultData) -> Figure:
    """Draw a bar chart of how much the outcome changes when each factor alone is wrong."""
    from matplotlib.ticker import PercentFormatter

    table = _keep_top_factors(result.tables["stress_ranking"])
    changes = table.iloc[:, -1]
    figure, (axes,) = make_panels(1, height=0.7 + 0.22 * len(table))
    places = np.arange(len(table)) + 0.5 * table["rank"]
    bars = axes.barh(places, changes, 0.9, color=[COLOURS[5 if each > 0 else 0] for each in changes])
    axes.bar_label(
        bars, [f"{each:+.0%}" if abs(each) > 0.1 else f"{each:+.1%}" for each in changes], padding=3
    )
    labels = [f"{factor} = {value}" for factor, value in zip(table["factor"], table["value"], strict=True)]
    axes.set_yticks(places, [label if len(label) <= 48 else f"{label[:47]}…" for label in labels])
    axes.axvline(0, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.14, y=0.02)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel(f"{capitalise(format_name(changes.name))}, from the plan")
    return figure


def _tabulate_factor_ranking(result: ResultData, table: pd.DataFrame) -> pd.DataFrame:
    """Make the readable table of the factors whose errors change the outcome most."""
    return reword_headings(result, _keep_top_factors(table))


SECTIONS = {
    "stress": ReportSection(
        "Stress test",
        "The policy replayed with each kind of error alone, and with all. The notes say what varies.",
        leads=True,
        wording=reword_headings,
    ),
    "stress_chances": ReportSection(
        "What chance can do",
        "The policy replayed with whole people, who are infected and recover at random. Each interval is the "
        "error from having only so many replays. The notes say what varies.",
        leads=True,
        wording=_tabulate_chances,
    ),
    "stress_outcomes": ReportSection(
        "Outcomes of the replays",
        "As planned is the course without chance. After a past, all count from today.",
        _draw_histograms,
        leads=True,
        wording=_tabulate_outcomes,
    ),
    "stress_fan": ReportSection(
        "The range of outcomes",
        "With all that varies together. The bands hold the samples at each time, and are no single course.",
        _draw_fan_chart,
        show_table=False,
        leads=True,
    ),
    "stress_ranking": ReportSection(
        "What matters most",
        "One thing wrong at a time, at the ends of its range. All factors are in stress_ranking.csv.",
        _draw_factor_ranking,
        leads=True,
        wording=_tabulate_factor_ranking,
    ),
    "stress_samples": ReportSection("Samples of the stress test", show_table=False),
}
