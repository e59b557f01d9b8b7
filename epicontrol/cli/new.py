"""`new`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from epicontrol.cli.common import say


def register(app: typer.Typer) -> None:
    app.command()(new)


def new(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the files.")]) -> None:
    """Write a working model and scenario to start your own from."""
    from epicontrol.scenario import new as starter

    scenario = starter.new(folder.expanduser())
    say(f"Wrote {', '.join(starter.FILES)} in {folder}. The values are illustrative: put in your own.")
    say(f"Solve it with: epicontrol run {shlex.quote(scenario.as_posix())}")
