"""The command line. Every module here that has `register(app)` adds its commands.

Those modules import the engine inside their commands, so that `--help` answers at once.
"""

import gc
import os
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from epicontrol._version import VERSION
from epicontrol.cli.common import print_error, print_line
from epicontrol.errors import EpicontrolError, SolveError
from epicontrol.evaluate.memory import collect_garbage_rarely

_FIRST = ("list", "run", "simulate")


class _CommandGroup(TyperGroup):
    """The group of all commands, which orders the help and turns errors into messages and exit codes."""

    def list_commands(self, ctx: Any) -> list[str]:
        return [*_FIRST, *sorted(set(self.commands) - set(_FIRST))]

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except EpicontrolError as error:
            print_error("Not solved" if isinstance(error, SolveError) else "Error", error)
            raise typer.Exit(1 if isinstance(error, SolveError) else 2) from None
        except MemoryError as error:
            print_error("Not solved", error, "out of memory. Try a shorter horizon, or longer intervals.")
            raise typer.Exit(1) from None
        except KeyboardInterrupt as error:
            print_error("Interrupted", error, "nothing is left half-written.")
            raise typer.Exit(130) from None


def _show_version(asked: bool) -> None:
    if asked:
        print_line(f"epicontrol {VERSION}")
        raise typer.Exit


def _accept_global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find the best epidemic policy under capacity and cost, and check it by simulation.

    Exit status: 0 done, 1 not solved or not verified, 2 bad input.
    """


def make_app() -> typer.Typer:
    """Build the Typer application from every module of this package that has `register(app)`."""
    app = typer.Typer(
        cls=_CommandGroup,
        callback=_accept_global_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        # Rich markup is off, because it would swallow "[data]" in the help and slow the start.
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for listing in pkgutil.iter_modules(__path__):
        if not listing.ispkg:
            module = import_module(f"{__name__}.{listing.name}")
            if hasattr(module, "register"):
                module.register(app)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line with these arguments, or by default with those of the process."""
    if "numpy" not in sys.modules:
        # BLAS gets one thread: the matrices are small, and idle threads spin on cores that workers need.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Garbage is collected rarely, because importing the libraries makes many objects and no garbage.
    with collect_garbage_rarely():
        try:
            make_app()(arguments, prog_name="epicontrol")
        finally:
            # Freezing the garbage collector spares it a walk over every object as Python exits.
            gc.freeze()
