"""Make a result's HTML report as one self-contained page, and a short form of it for notebooks."""

import tomllib
from base64 import b64encode
from collections.abc import Mapping
from functools import cache
from typing import Any

import pandas as pd

from epicontrol.present import words
from epicontrol.present.advice import compose_advice
from epicontrol.present.sections import find_section, make_readable_table
from epicontrol.present.view import ResultView, capitalise, format_name, format_number
from epicontrol.result.data import ResultData
from epicontrol.result.folder import list_further_tables

_MOST_ROWS = 60
_MOST_SPELLS = 16
_TITLES = {
    "policy": "The policy",
    "capacity": "Load against capacity",
    "aftermath": "What follows the horizon",
    "deaths": "Deaths by group",
    "costs": "Cost by part",
    "diagram": "The compartments and their flows",
    "compartments": "The course of each compartment",
    "series": "Other series of the model",
    "convergence": "Criterion against iteration",
}


@cache
def load_templates() -> Any:
    """Make the Jinja environment that finds this package's HTML templates."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    return Environment(
        loader=PackageLoader("epicontrol.present", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def preload_report_template() -> None:
    """Compile the report's template ahead of time, so that the report is quicker to render."""
    load_templates().get_template("report.html")


def render_report(result: ResultData, images: Mapping[str, bytes]) -> str:
    """Return the HTML of a result's whole report. `images` are its figures as PNG bytes, by name."""
    view = ResultView(result)
    result = view.result
    pictures = encode_data_urls(images)
    further = [
        (find_section(name), name, format_table(make_readable_table(result, name)), pictures.pop(name, None))
        for name in list_further_tables(result)
    ]
    order = [*(name for name in _TITLES if name in pictures), *(n for n in pictures if n not in _TITLES)]
    checks = [
        [capitalise(each["name"]), each["value"], each["tolerance"], "passed" if each["passed"] else "FAILED"]
        for each in result.run["checks"]
    ]
    optima = result.optima.set_axis(["Rank", "Objective", "Starts that reached it", "First of them"], axis=1)
    return (
        load_templates()
        .get_template("report.html")
        .render(
            **_gather_template_values(view),
            period=_describe_horizon(view),
            figures=[(name, _find_figure_title(name), pictures[name]) for name in order],
            spells=_tabulate_timetable(view),
            prices=words.describe_prices(view),
            further=further,
            optima=format_table(optima, 7) if len(optima) > 1 or optima.iloc[:, 2].sum() > 1 else None,
            checks=format_table(pd.DataFrame(checks, columns=["Check", "Found", "Allowed", "Verdict"]), 2),
            assumptions=format_table(result.assumptions.rename(columns=capitalise), most_rows=None),
            settings=[*words.describe_constant_quantities(view), *_describe_control_settings(result)],
        )
    )


def render_notebook_summary(result: ResultData) -> str:
    """Return the HTML that a notebook shows for a result: the advice, the outcome and the policy's figure."""
    from epicontrol.present.figures import draw_policy
    from epicontrol.present.rendering import render_figure, use_figure_style

    view = ResultView(result)
    with use_figure_style():
        figure = draw_policy(view)
    picture = encode_data_urls({"policy": render_figure(figure)})["policy"] if figure else None
    return (
        load_templates()
        .get_template("notebook.html")
        .render(**_gather_template_values(view), picture=picture)
    )


def _gather_template_values(view: ResultView) -> dict[str, Any]:
    """Gather the template values that the full report and the notebook summary both show."""
    outcome, by_group = words.tabulate_outcome(view)
    return {
        "run": view.run,
        "advice": compose_advice(view),
        "outcome": outcome,
        "by_group": [row._replace(detail=False) for row in by_group],
        "sides": view.outcome_headings,
        "since": words.describe_counting(view),
        "provenance": words.describe_provenance(view),
    }


def _find_figure_title(figure_name: str) -> str:
    return _TITLES.get(figure_name) or capitalise(format_name(figure_name))


def encode_data_urls(images: Mapping[str, bytes]) -> dict[str, str]:
    """Encode PNG images as data URLs, so that the page needs no other files."""
    return {name: "data:image/png;base64," + b64encode(image).decode() for name, image in images.items()}


def format_table(frame: pd.DataFrame, digits: int = 4, most_rows: int | None = _MOST_ROWS) -> dict[str, Any]:
    """Turn a data frame into the header and text cells that the HTML template shows, up to `most_rows`."""

    def format_cell(value: Any) -> str:
        if isinstance(value, float):
            return format_number(value, digits)
        return "" if value is None else str(value)

    shown = frame.iloc[:most_rows]
    return {
        "header": list(frame.columns),
        "numeric": [kind.kind in "iuf" for kind in frame.dtypes],
        "rows": [list(map(format_cell, row)) for row in shown.itertuples(index=False, name=None)],
        "left_out": len(frame) - len(shown),
    }


def _describe_horizon(view: ResultView) -> str:
    """Say how long the planning horizon is, its dates, and for how long after it costs still count."""
    times = view.result.states["time"]
    if times.empty:
        return ""
    first, last = times.min(), view.layout.get("horizon", times.max())
    first = first if view.today is None else view.today
    dates = f", from {view.format_date(first)} to {view.format_date(last)}" if view.dated else ""
    since = dates or ("" if view.today is None else " from today")
    text = f"Horizon: {view.format_duration(last - first)}{since}."
    if view.has_aftermath:
        text += f" Costs and caps count for {view.format_duration(times.max() - last)} more."
    return text


def _tabulate_timetable(view: ResultView) -> dict[str, Any] | None:
    """Make a timetable of the policy, with a row for each stretch in which a control keeps one level.

    Return None if there is no intervention, or if the policy changes too often to be read as a table.
    """
    # Each row of the timetable is [control, group, start, end, level], and grows while its level holds.
    spells: list[list[Any]] = []
    for start, end, control, group, value in view.controls_ahead.values.tolist():
        described = view.layout["controls"].get(control)
        if described is None:
            continue
        tolerance = 1e-4 * min(max(abs(described["upper"] or 0), abs(value)), 1)
        last = spells[-1] if spells else None
        if last and last[:2] == [control, group] and abs(last[4] - value) <= tolerance:
            last[3] = end
        else:
            spells.append([control, group, start, end, 0.0 if abs(value) < tolerance else value])
    if not view.has_intervention or not 0 < len(spells) <= _MOST_SPELLS:
        return None

    rows = [
        [view.get_label(name), group, view.format_time(start), view.format_time(end), level]
        for name, group, start, end, level in spells
    ]
    return format_table(pd.DataFrame(rows, columns=["Control", "Group", "From", "Until", "Level"]), 3)


def _describe_control_settings(result: ResultData) -> list[str]:
    """Describe the scenario's settings for each control, such as its bounds and budget, in a line each."""
    document = tomllib.loads(result._inputs.get("scenario.toml", b"").decode(errors="replace"))
    lines = []
    for name, keys in document.get("controls", {}).items():
        limits = [
            f"{key.replace('_', ' ')} {value}"
            for key, value in keys.items()
            if key != "guess" and value != "each"
        ]
        if limits:
            lines.append(f"{capitalise(ResultView(result).get_label(name))}: {'; '.join(limits)}.")
    return lines
