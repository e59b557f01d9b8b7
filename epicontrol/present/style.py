"""The look that all figures share, and how they are saved."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, FuncFormatter, MaxNLocator, NullFormatter
from matplotlib.transforms import Bbox
from PIL import Image

from epicontrol.present.images import formats_for, write_images
from epicontrol.present.view import View, plural

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#8C7B00")
BASELINE: dict[str, Any] = {"color": "#777777", "linestyle": "--", "zorder": 1.9, "label": "No intervention"}
LIMIT: dict[str, Any] = {"color": "#D55E00", "linestyle": ":", "linewidth": 1.8}
AFTERMATH: dict[str, Any] = {"color": "#ECECEC", "linewidth": 0, "zorder": 0, "label": "After the horizon"}
WIDTH = 7.5
_DOTS_PER_INCH = 150

_SETTINGS: Any = {
    "axes.prop_cycle": cycler(linestyle=["-", "--", "-.", ":"]) * cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.use": True,
    "figure.figsize": (WIDTH, 3.4),
    "font.size": 9,
    "image.cmap": "cividis",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "pdf.fonttype": 42,
    "svg.hashsalt": "epicontrol",
    # Labels come from users, and "$" in one is a currency.
    "text.parse_math": False,
    "text.usetex": False,
}


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def panels(count: int, columns: int = 1, height: float = 3.0) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes, each `height` inches high. Call it within `styled`."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH, rows * height + 0.3))
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _short(value: float, largest: float) -> str:
    """`largest` sets the scale, so that all the ticks of an axis read alike."""
    for size, suffix in ((1e9, " bn"), (1e6, " M")):
        if value and size <= abs(largest) < 1e4 * size:
            return f"{value / size:,.8g}{suffix}"
    return f"{round(value, 14) if abs(value) > 1e-9 else value + 0.0:,.8g}"


class _Amounts(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return _short(x, max(map(abs, self.axis.get_view_interval())) if self.axis else x)


def amounts(axis: Any, label: str) -> None:
    axis.set_label_text(label)
    axis.set_major_formatter(_Amounts())


def time_axis(axes: Any, view: View, ticks: int = 7, dated: bool = True, shaded: bool = False) -> None:
    """Time along the bottom, with dates under it where the scenario has a start date.

    Time past the horizon is shaded if the scenario counts it, or if `shaded`.
    """
    axes.set_xlabel(f"Time ({plural(view.time_unit)})" if view.time_unit else "Time")
    axes.margins(x=0)
    horizon = view.layout.get("horizon", 0.0)
    if (shaded or view.has_aftermath) and axes.dataLim.x1 > horizon + 1e-9 * abs(horizon):
        axes.axvspan(horizon, axes.dataLim.x1, **AFTERMATH)
    axes.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    if dated and view.dated:
        axes.tick_params(axis="x", labelsize=7.5)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda time, _: f"{time:g}\n{view.date(time)}"))


def legend(figure: Figure, axes: Sequence[Any]) -> None:
    """One legend above the panels, where it hides no curve."""
    entries = {
        label: handle
        for each in axes
        for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
    }
    shared_legend(figure, entries)


def shared_legend(figure: Figure, entries: Mapping[str, Any]) -> None:
    if entries:
        columns = max(1, min(len(entries), 100 // (max(map(len, entries)) + 9)))
        figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)


def plain_log_ticks(figure: Figure) -> None:
    """Matplotlib writes powers of ten as mathtext, which is switched off."""
    plain = FuncFormatter(lambda value, _: _short(value, value))
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if "SciNotation" in type(axis.get_major_formatter()).__name__:
                axis.set_major_formatter(plain)
                low, high = sorted(axis.get_view_interval())
                axis.set_minor_formatter(plain if 0 < high < 10 * low else NullFormatter())


@contextmanager
def _measured_once(figure: Figure) -> Iterator[None]:
    """The layout measures each panel's labels twice, which is most of its time. They keep their distance."""

    def remembering(axes: Any) -> Callable[..., Any]:
        measure = axes.get_tightbbox
        overhangs: list[Any] = []

        def tight_box(*given: Any, **named: Any) -> Any:
            if not overhangs:
                overhangs.append(measure(*given, **named).get_points() - axes.bbox.get_points())
            return Bbox(axes.bbox.get_points() + overhangs[0])

        return tight_box

    panels = [
        axes
        for axes in figure.axes
        if axes.get_subplotspec() and axes.get_visible() and not axes.get_legend()
    ]
    for axes in panels:
        vars(axes)["get_tightbbox"] = remembering(axes)
    try:
        yield
    finally:
        for axes in panels:
            del vars(axes)["get_tightbbox"]


def rendered(figure: Figure, file_format: str = "png") -> bytes:
    # With one canvas for the layout and the picture, each text is measured once.
    figure.set_dpi(_DOTS_PER_INCH)
    canvas: Any = FigureCanvasAgg(figure)
    stream = BytesIO()
    with styled():
        if (engine := figure.get_layout_engine()) is not None:
            # Otherwise each save draws the figure twice.
            with _measured_once(figure):
                engine.execute(figure)
            with mpl.rc_context({"figure.constrained_layout.use": False}):
                figure.set_layout_engine(None)
        if file_format == "png":
            canvas.draw()
            picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            picture.save(stream, "png", compress_level=2, dpi=(_DOTS_PER_INCH,) * 2)
        else:
            # Without a date, the same result gives the same files.
            undated = {"Date" if file_format == "svg" else "CreationDate": None}
            figure.savefig(stream, format=file_format, dpi=_DOTS_PER_INCH, metadata=undated)
    return stream.getvalue()


@cache
def load_font() -> None:
    with styled():
        rendered(panels(1, height=0.5)[0])


def save_figures(figures: Mapping[str, Figure], folder: Path, figure_format: str = "png") -> None:
    """Write each figure as PNG, and in the other format if one is asked for."""
    formats = formats_for(figure_format)
    write_images(
        {name: {each: rendered(figure, each) for each in formats} for name, figure in figures.items()}, folder
    )
