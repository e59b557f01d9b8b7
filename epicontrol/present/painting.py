"""Render a result's figures to image bytes, using all the cores."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from epicontrol.imports import import_alone
from epicontrol.present.images import Images, formats_for
from epicontrol.result.data import ResultData
from epicontrol.result.folder import DEFAULT_FIGURES, further_tables
from epicontrol.workers import CAN_FORK, Child, cores, mapped

Painted = tuple[Images, list[Warning | str]]
"""Rendered images, and the warnings that drawing them gave."""

_SLOW = ("", "compartments", "series")
"""The figures that take longest to draw, and so are begun first. The empty name means a study's own."""


@contextmanager
def waiting_painter(figure_format: str, study: str) -> Iterator[Child | None]:
    """Start a process that loads Matplotlib now, and renders a result's figures when it is asked.

    Yield None if no figures are wanted, if processes cannot be forked, or if there is only one core.
    """
    formats = formats_for(figure_format)
    if not (formats and CAN_FORK and cores() > 1):
        yield None
        return
    with Child(partial(painted, formats=formats), lambda _: _prepare(study)) as painter:
        yield painter


def _prepare(study: str | None) -> None:
    """Load Matplotlib, its font and the study's figure code, which takes as long as the drawing does."""
    import_alone("matplotlib")
    from epicontrol.present import figures, rendering

    # A failure to import the study's figures is reported later, when they are drawn.
    with suppress(Exception):
        figures.study_module(study)
    rendering.load_font()


def painted(result: ResultData, formats: tuple[str, ...]) -> Painted:
    """Render all of a result's figures in parallel. Return the images, and any warnings from drawing."""
    _prepare(result.run.get("study"))
    parts = [*DEFAULT_FIGURES, *further_tables(result), ""]
    order = list(dict.fromkeys([*_SLOW, *parts]))
    by_part = dict(zip(order, mapped(partial(_painted, result, formats), order), strict=True))
    images = {name: files for part in parts for name, files in by_part[part][0].items()}
    return images, [message for part in parts for message in by_part[part][1]]


def _painted(result: ResultData, formats: tuple[str, ...], part: str) -> Painted:
    """Render one named figure, or the study's own figures if `part` is "", and collect any warnings."""
    from epicontrol.present.figures import draw
    from epicontrol.present.rendering import render_images

    with warnings.catch_warnings(record=True) as raised:
        images = render_images(draw(result, part), formats)
    return images, [each.message for each in raised]
