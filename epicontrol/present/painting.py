"""Render a result's figures to image bytes, using all the cores."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from epicontrol.imports import import_without_pyomo_hooks
from epicontrol.present.images import Images, list_image_formats
from epicontrol.result.data import ResultData
from epicontrol.result.folder import DEFAULT_FIGURES, list_further_tables
from epicontrol.workers import CAN_FORK, ForkedChild, count_cores, map_in_workers

_RenderedFigures = tuple[Images, list[Warning | str]]
"""Rendered images, and the warnings that drawing them gave."""

_SLOW = ("", "compartments", "series")
"""The figures that take longest to draw, and so are begun first. The empty name means a study's own."""


@contextmanager
def start_figure_process(figure_format: str, study: str) -> Iterator[ForkedChild | None]:
    """Start a process that loads Matplotlib now, and renders a result's figures when it is asked.

    Yield None if no figures are wanted, if processes cannot be forked, or if there is only one core.
    """
    formats = list_image_formats(figure_format)
    if not (formats and CAN_FORK and count_cores() > 1):
        yield None
        return
    with ForkedChild(
        partial(render_result_figures, formats=formats), lambda _: _load_drawing_modules(study)
    ) as painter:
        yield painter


def _load_drawing_modules(study: str | None) -> None:
    """Load Matplotlib, its font and the study's figure code, which takes as long as the drawing does."""
    import_without_pyomo_hooks("matplotlib")
    from epicontrol.present import figures, rendering

    # A failure to import the study's figures is reported later, when they are drawn.
    with suppress(Exception):
        figures.import_study_figures(study)
    rendering.load_font()


def render_result_figures(result: ResultData, formats: tuple[str, ...]) -> _RenderedFigures:
    """Render all of a result's figures in parallel. Return the images, and any warnings from drawing."""
    _load_drawing_modules(result.run.get("study"))
    parts = [*DEFAULT_FIGURES, *list_further_tables(result), ""]
    order = list(dict.fromkeys([*_SLOW, *parts]))
    by_part = dict(
        zip(order, map_in_workers(partial(_render_figure_part, result, formats), order), strict=True)
    )
    images = {name: files for part in parts for name, files in by_part[part][0].items()}
    return images, [message for part in parts for message in by_part[part][1]]


def _render_figure_part(result: ResultData, formats: tuple[str, ...], part: str) -> _RenderedFigures:
    """Render one named figure, or the study's own figures if `part` is "", and collect any warnings."""
    from epicontrol.present.figures import draw_figures
    from epicontrol.present.rendering import render_images

    with warnings.catch_warnings(record=True) as raised:
        images = render_images(draw_figures(result, part), formats)
    return images, [each.message for each in raised]
