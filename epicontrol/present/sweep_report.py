"""Make the HTML page in which sliders move through the points of a sweep or a Pareto front."""

import hashlib
import math
from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np

from epicontrol._version import VERSION
from epicontrol.present.report import load_templates
from epicontrol.present.thumbnail import MOST_TIMES, downsample_panel
from epicontrol.present.view import format_number

_MOST_BYTES = 1_200_000
"""The page's budget for all curves together. With more points and groups, each curve keeps fewer times."""
_FEWEST_TIMES = 16
_MOST_LINES = 5
"""The page draws more groups than this as a heat map."""
_BLANK: Mapping[str, Any] = {"time": "", "panels": [], "outcomes": []}


@dataclass(frozen=True)
class SweepReportPoint:
    """What the report of a sweep shows for one point, that is, one combination of the varied values.

    `message` is why its solve failed, or its warnings. `place` is its (x, y) on a Pareto front.
    """

    status: str
    message: str
    summary: Mapping[str, float]
    thumbnail: Callable[[], Mapping[str, Any]] | None
    """Loads the point's curves and outcomes on demand, as those of all points may not fit in memory."""
    file: str
    place: tuple[float, float] | None = None
    dominated: bool = False


def render_sweep_report(
    name: str,
    description: str,
    keys: Mapping[str, Sequence[Any]],
    points: Sequence[SweepReportPoint],
    front: tuple[str, str] | None = None,
) -> str:
    """Return the self-contained HTML report of a sweep, with a slider for each varied scenario key.

    `points` has every combination of the values in `keys`, with the last key changing fastest. For a Pareto
    front, `front` has the labels of the x and y axes.
    """
    panels = (panel for point in points if point.thumbnail for panel in point.thumbnail()["panels"])
    most_times = _MOST_BYTES // max(
        sum(len(panel["rows"]) * _choose_bytes_per_value(panel) + 2 for panel in panels), 1
    )
    most_times = min(max(most_times, _FEWEST_TIMES), MOST_TIMES)
    texts: dict[Any, int] = {}
    has_past: set[bool] = set()

    def intern_text(text: Any) -> int:
        """Return a text's index in the page's list of texts, so that a repeated text is stored once."""
        return texts.setdefault(text, len(texts))

    def encode_point(point: SweepReportPoint) -> dict[str, Any]:
        """Pack one point's status, curves and outcomes into the JSON that the page's script reads."""
        entry: dict[str, Any] = {"status": point.status, "message": intern_text(point.message)}
        brief = point.thumbnail() if point.thumbnail else _BLANK
        entry |= {"file": point.file, "time": intern_text(brief["time"]), "dominated": point.dominated}
        entry["place"] = point.place if point.place and np.isfinite(point.place).all() else None
        entry["panels"] = [
            {
                "about": intern_text((panel["kind"], panel["title"], tuple(panel["names"]))),
                "times": _pack_values(panel["times"], 2),
                "rows": _pack_values(panel["rows"], _choose_bytes_per_value(panel)),
            }
            for panel in (downsample_panel(each, most_times) for each in brief["panels"])
        ]
        entry["outcomes"] = []
        for row in brief["outcomes"]:
            value = row.get("from_today", point.summary.get(row["name"], math.nan))
            has_past.add("from_today" in row)
            about = intern_text((row["label"], row["unit"], row["name"]))
            rounded = float(f"{value:.7g}") if math.isfinite(value) else None
            entry["outcomes"].append(
                [about, rounded, _format_outcome(value, row), _format_outcome(row["baseline"], row)]
            )
        return entry

    data = {"keys": [_make_slider(*each) for each in keys.items()], "points": list(map(encode_point, points))}
    script = files("epicontrol.present").joinpath("sweep_script.html").read_text(encoding="utf-8").strip()
    code = script.removeprefix("<script>").removesuffix("</script>")
    template = load_templates().get_template("sweep_report.html")
    return template.render(
        name=name,
        description=description,
        kind="sweep" if front is None else "front",
        count=len(points),
        has_past=any(has_past),
        verified=sum(point.status == "verified" for point in points),
        data={**data, "texts": list(texts), "front": front},
        script=script,
        script_hash=b64encode(hashlib.sha256(code.encode()).digest()).decode(),
        version=VERSION,
    )


def _make_slider(key: str, labels: Sequence[Any]) -> dict[str, Any]:
    """Describe the slider for one varied key. Numbers are put in rising order; other values keep theirs."""
    numeric = all(type(each) in (int, float) and math.isfinite(each) for each in labels)
    order = sorted(range(len(labels)), key=lambda place: labels[place] if numeric else place)
    texts = [f"{each:,.8g}" if isinstance(each, float) else str(each) for each in labels]
    return {"name": key, "order": order, "labels": texts, "numbers": list(labels) if numeric else None}


def _format_outcome(value: float | None, outcome: Mapping[str, Any]) -> str:
    """Write the value of a summary quantity for the sweep's page, or "" if the value is missing."""
    if value is None or math.isnan(value):
        return ""
    if outcome["unit"] == "people":
        return f"{value:,.0f}"
    return format_number(value, 7 if outcome["name"] == "objective" else 4)


def _choose_bytes_per_value(panel: Mapping[str, Any]) -> int:
    """Choose how many bytes store each value of a panel: 1 for a heat map, 2 for lines, 3 for a load.

    A load needs the most because the page can show it on a logarithmic scale.
    """
    if panel["kind"] == "load":
        return 3
    return 1 if len(panel["rows"]) > _MOST_LINES else 2


def _pack_values(values: Any, bytes_per_value: int) -> list[Any]:
    """Compress an array for the page's script, as [lowest, highest, bytes per value, base-64 text].

    The text holds each value's position between the lowest and the highest, as a whole number.
    """
    array = np.nan_to_num(np.asarray(values, dtype=float).ravel(), posinf=0.0, neginf=0.0)
    low, high = float(array.min()), float(array.max())
    places = np.round((array - low) / (high - low or 1.0) * (256**bytes_per_value - 1)).astype(">u4")
    digits = places.view("u1").reshape(-1, 4)[:, -bytes_per_value:]
    return [float(f"{low:.7g}"), float(f"{high:.7g}"), bytes_per_value, b64encode(digits.tobytes()).decode()]
