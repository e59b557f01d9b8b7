"""Turn a result's figures into image files, on all the cores."""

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
"""The images, and the warnings that drawing them gave."""

_SLOW = ("", "compartments", "series")
"""The study's own figures and the small multiples take the longest, so they are begun first."""


@contextmanager
def waiting_painter(figure_format: str, study: str) -> Iterator[Child | None]:
    """A process that loads Matplotlib now and paints a result later, if there is a core to spare."""
    formats = formats_for(figure_format)
    if not (formats and CAN_FORK and cores() > 1):
        yield None
        return
    with Child(partial(painted, formats=formats), lambda _: _prepare(study)) as painter:
        yield painter


def _prepare(study: str | None) -> None:
    """Load Matplotlib, its font and the study's own figures, which takes as long as drawing them."""
    import_alone("matplotlib")
    from epicontrol.present import figures, rendering

    with suppress(Exception):  # Drawing reports it.
        figures.study_module(study)
    rendering.load_font()


def painted(result: ResultData, formats: tuple[str, ...]) -> Painted:
    _prepare(result.run.get("study"))
    parts = [*DEFAULT_FIGURES, *further_tables(result), ""]
    order = list(dict.fromkeys([*_SLOW, *parts]))
    by_part = dict(zip(order, mapped(partial(_painted, result, formats), order), strict=True))
    images = {name: files for part in parts for name, files in by_part[part][0].items()}
    return images, [message for part in parts for message in by_part[part][1]]


def _painted(result: ResultData, formats: tuple[str, ...], part: str) -> Painted:
    from epicontrol.present.figures import draw
    from epicontrol.present.rendering import render_images

    with warnings.catch_warnings(record=True) as raised:
        images = render_images(draw(result, part), formats)
    return images, [each.message for each in raised]
