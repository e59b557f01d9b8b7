"""Matplotlib's settings for every figure, and how a figure becomes an image file."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from io import BytesIO
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter
from matplotlib.transforms import Bbox
from PIL import Image

from epicontrol.present.images import Images
from epicontrol.present.style import COLOURS, WIDTH, format_tick, make_panels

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
    # Labels come from users, so a "$" in a label is a currency sign and must not start mathtext.
    "text.parse_math": False,
    "text.usetex": False,
}


@contextmanager
def use_figure_style() -> Iterator[None]:
    """Apply the package's Matplotlib settings within the block, and silence warnings of missing glyphs."""
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def set_plain_log_ticks(figure: Figure) -> None:
    """Label logarithmic axes with plain numbers.

    Matplotlib would write their powers of ten as mathtext, which our settings switch off.
    """
    plain = FuncFormatter(lambda value, _: format_tick(value, value))
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if "SciNotation" in type(axis.get_major_formatter()).__name__:
                axis.set_major_formatter(plain)
                low, high = sorted(axis.get_view_interval())
                axis.set_minor_formatter(plain if 0 < high < 10 * low else NullFormatter())


@contextmanager
def _cache_label_sizes(figure: Figure) -> Iterator[None]:
    """Speed up a figure's layout by measuring each panel's labels only once within the block.

    The layout would measure them twice, which is most of its time. Labels stick out from their panel by the
    same distance when the panel moves, so the first measurement can be reused.
    """

    def cache_tight_box(axes: Any) -> Callable[..., Any]:
        """Make a stand-in for `axes.get_tightbbox` that measures the labels only on its first call."""
        measure = axes.get_tightbbox
        overhangs: list[Any] = []

        def estimate_tight_box(*args: Any, **kwargs: Any) -> Any:
            if not overhangs:
                overhangs.append(measure(*args, **kwargs).get_points() - axes.bbox.get_points())
            return Bbox(axes.bbox.get_points() + overhangs[0])

        return estimate_tight_box

    cached_axes = [
        axes
        for axes in figure.axes
        if axes.get_subplotspec() and axes.get_visible() and not axes.get_legend()
    ]
    for axes in cached_axes:
        vars(axes)["get_tightbbox"] = cache_tight_box(axes)
    try:
        yield
    finally:
        for axes in cached_axes:
            del vars(axes)["get_tightbbox"]


def render_figure(figure: Figure, file_format: str = "png") -> bytes:
    """Lay out a figure, and return the bytes of its PNG, SVG or PDF file."""
    # The layout and the drawing share one canvas, so that each text is measured only once.
    figure.set_dpi(_DOTS_PER_INCH)
    canvas: Any = FigureCanvasAgg(figure)
    stream = BytesIO()
    with use_figure_style():
        engine = figure.get_layout_engine()
        if engine is not None:
            # The layout is run once and then switched off, or each save would draw the figure twice.
            with _cache_label_sizes(figure):
                engine.execute(figure)
            with mpl.rc_context({"figure.constrained_layout.use": False}):
                figure.set_layout_engine(None)
        if file_format == "png":
            canvas.draw()
            picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
            picture.save(stream, "png", compress_level=2, dpi=(_DOTS_PER_INCH,) * 2)
        else:
            # The date is left out of the file's metadata, so that the same result gives the same bytes.
            undated = {"Date" if file_format == "svg" else "CreationDate": None}
            figure.savefig(stream, format=file_format, dpi=_DOTS_PER_INCH, metadata=undated)
    return stream.getvalue()


def render_images(figures: Mapping[str, Figure], formats: tuple[str, ...]) -> Images:
    """Render each figure in each file format, and return the bytes by figure name and format."""
    return {name: {each: render_figure(figure, each) for each in formats} for name, figure in figures.items()}


@cache
def load_font() -> None:
    """Render an empty figure once, so that Matplotlib has loaded its font before the real drawing."""
    with use_figure_style():
        render_figure(make_panels(1, height=0.5)[0])
