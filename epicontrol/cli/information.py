"""The commands `list`, `countries`, `solvers`, `inspect` and `new` help a user to get started."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from epicontrol.cli.common import overrides, print_table, say


def register(app: typer.Typer) -> None:
    app.command("list")(list_scenarios)
    app.command("countries")(countries)
    app.command("solvers")(solvers)
    app.command("inspect")(inspect)
    app.command("new")(new)


def list_scenarios() -> None:
    """List the bundled scenarios."""
    from epicontrol.scenario.catalogue import descriptions

    described = descriptions()
    width = max(map(len, described))
    for name, description in described.items():
        say(f"{name:<{width}}  {description}".rstrip())


def countries() -> None:
    """List the countries that the key `country` takes."""
    from epicontrol.scenario import countries as bundled

    rows = [
        [
            each.code,
            each.name,
            f"{each.population:,}",
            f"{each.beds_per_1000:.2f}" if each.beds_per_1000 else "",
            str(each.beds_year or ""),
        ]
        for each in sorted(bundled.countries().values(), key=lambda each: each.name)
    ]
    print_table(
        ["Code", "Country", "People in 2020", "Beds per 1,000", "Year of the beds"], rows, right=(2, 3, 4)
    )
    say("\nThe beds are hospital beds of all kinds.")


def solvers() -> None:
    """Show which solvers are installed, and how to get the others."""
    from epicontrol.solvers.installed import inventory

    print_table(["Solver", "Methods", "Version"], inventory())
    say("\nUnder collocation, any other solver that Pyomo can run may be named too.")


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV or xlsx table.")],
    pairs: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A reading option, such as year=2020. Repeatable."),
    ] = None,
) -> None:
    """Show how a data file is understood."""
    from epicontrol.scenario.layers import folder_opener, nested
    from epicontrol.tables.describe import describe
    from epicontrol.tables.source import DataFile

    opened = folder_opener(Path())(str(file))
    say(describe(DataFile(opened.name, opened.content, nested(overrides(pairs)))))


def new(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the files.")]) -> None:
    """Write a working model and scenario to start your own from."""
    from epicontrol.scenario import catalogue

    scenario = catalogue.new(folder.expanduser())
    say(f"Wrote {', '.join(catalogue.FILES)} in {folder}. The values are illustrative: put in your own.")
    say(f"Solve it with: epicontrol run {shlex.quote(scenario.as_posix())}")
