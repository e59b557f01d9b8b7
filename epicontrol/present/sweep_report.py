"""One self-contained page in which sliders move through the points of a sweep or a front."""

import hashlib
import math
from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np

from epicontrol._version import VERSION
from epicontrol.present.report import _templates
from epicontrol.present.thumbnail import MOST_TIMES, thinned
from epicontrol.present.view import number

_MOST_BYTES = 1_200_000
"""For the curves of all points together. The more points and groups, the fewer times each keeps."""
_FEWEST_TIMES = 16
_MOST_LINES = 5
"""The page draws more groups than this as a heat map."""
_BLANK: Mapping[str, Any] = {"time": "", "panels": [], "outcomes": []}


@dataclass(frozen=True)
class ShownPoint:
    """`message` is why it failed, or its warnings. `place` is on a front, as (x, y)."""

    status: str
    message: str
    summary: Mapping[str, float]
    thumbnail: Callable[[], Mapping[str, Any]] | None
    """Called when it is needed, as those of all points may not fit in memory together."""
    file: str
    place: tuple[float, float] | None = None
    dominated: bool = False


def sweep_page(
    name: str,
    description: str,
    keys: Mapping[str, Sequence[Any]],
    points: Sequence[ShownPoint],
    front: tuple[str, str] | None = None,
) -> str:
    """`points` has every combination of the labels in `keys`, the last fastest. `front` labels x and y."""
    panels = (panel for point in points if point.thumbnail for panel in point.thumbnail()["panels"])
    most_times = _MOST_BYTES // max(sum(len(panel["rows"]) * _size(panel) + 2 for panel in panels), 1)
    most_times = min(max(most_times, _FEWEST_TIMES), MOST_TIMES)
    texts: dict[Any, int] = {}

    def index_text(text: Any) -> int:
        """Points repeat their labels and messages, so each is written once."""
        return texts.setdefault(text, len(texts))

    def encode_point(point: ShownPoint) -> dict[str, Any]:
        entry: dict[str, Any] = {"status": point.status, "message": index_text(point.message)}
        brief = point.thumbnail() if point.thumbnail else _BLANK
        entry |= {"file": point.file, "time": index_text(brief["time"]), "dominated": point.dominated}
        entry["place"] = point.place if point.place and np.isfinite(point.place).all() else None
        entry["panels"] = [
            {
                "about": index_text((panel["kind"], panel["title"], tuple(panel["names"]))),
                "times": _packed(panel["times"], 2),
                "rows": _packed(panel["rows"], _size(panel)),
            }
            for panel in (thinned(each, most_times) for each in brief["panels"])
        ]
        entry["outcomes"] = []
        for row in brief["outcomes"]:
            value = point.summary.get(row["name"], math.nan)
            about = index_text((row["label"], row["unit"], row["name"]))
            rounded = float(f"{value:.7g}") if math.isfinite(value) else None
            entry["outcomes"].append([about, rounded, _worded(value, row), _worded(row["baseline"], row)])
        return entry

    data = {"keys": [_key(*each) for each in keys.items()], "points": list(map(encode_point, points))}
    script = files("epicontrol.present").joinpath("sweep_script.html").read_text(encoding="utf-8").strip()
    code = script.removeprefix("<script>").removesuffix("</script>")
    template = _templates().get_template("sweep_report.html")
    return template.render(
        name=name,
        description=description,
        kind="sweep" if front is None else "front",
        count=len(points),
        verified=sum(point.status == "verified" for point in points),
        data={**data, "texts": list(texts), "front": front},
        script=script,
        script_hash=b64encode(hashlib.sha256(code.encode()).digest()).decode(),
        version=VERSION,
    )


def _key(key: str, labels: Sequence[Any]) -> dict[str, Any]:
    """A slider takes numbers in rising order, and anything else as it was given."""
    numeric = all(type(each) in (int, float) and math.isfinite(each) for each in labels)
    order = sorted(range(len(labels)), key=lambda place: labels[place] if numeric else place)
    texts = [f"{each:,.8g}" if isinstance(each, float) else str(each) for each in labels]
    return {"name": key, "order": order, "labels": texts, "numbers": list(labels) if numeric else None}


def _worded(value: float | None, outcome: Mapping[str, Any]) -> str:
    if value is None or math.isnan(value):
        return ""
    if outcome["unit"] == "people":
        return f"{value:,.0f}"
    return number(value, 7 if outcome["name"] == "objective" else 4)


def _size(panel: Mapping[str, Any]) -> int:
    """Bytes for each value. A shade needs the fewest, and a load on a logarithmic scale the most."""
    if panel["kind"] == "load":
        return 3
    return 1 if len(panel["rows"]) > _MOST_LINES else 2


def _packed(values: Any, bytes_per_value: int) -> list[Any]:
    """The lowest value, the highest, and `size` bytes for each one's place between them, in base 64."""
    array = np.nan_to_num(np.asarray(values, dtype=float).ravel(), posinf=0.0, neginf=0.0)
    low, high = float(array.min()), float(array.max())
    places = np.round((array - low) / (high - low or 1.0) * (256**bytes_per_value - 1)).astype(">u4")
    digits = places.view("u1").reshape(-1, 4)[:, -bytes_per_value:]
    return [float(f"{low:.7g}"), float(f"{high:.7g}"), bytes_per_value, b64encode(digits.tobytes()).decode()]
