"""The commands `list`, `countries`, `solvers`, `inspect` and `new` help a user to get started."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from epicontrol.cli.common import parse_overrides, print_line, print_table


def register(app: typer.Typer) -> None:
    app.command("list")(list_scenarios)
    app.command("countries")(list_countries)
    app.command("solvers")(show_solvers)
    app.command("inspect")(inspect_data_file)
    app.command("new")(write_starter_files)


def list_scenarios() -> None:
    """List the bundled scenarios."""
    from epicontrol.scenario.catalogue import read_scenario_descriptions

    described = read_scenario_descriptions()
    width = max(map(len, described))
    for name, description in described.items():
        print_line(f"{name:<{width}}  {description}".rstrip())


def list_countries() -> None:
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
        for each in sorted(bundled.read_countries().values(), key=lambda each: each.name)
    ]
    print_table(
        ["Code", "Country", "People in 2020", "Beds per 1,000", "Year of the beds"], rows, right=(2, 3, 4)
    )
    print_line("\nThe beds are hospital beds of all kinds.")


def show_solvers() -> None:
    """Show which solvers are installed, and how to get the others."""
    from epicontrol.solvers.installed import list_solvers

    print_table(["Solver", "Methods", "Version"], list_solvers())
    print_line("\nUnder collocation, any other solver that Pyomo can run may be named too.")


def inspect_data_file(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV or xlsx table.")],
    pairs: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="How to read the file, such as year=2020 to take only that year. Repeatable.",
        ),
    ] = None,
) -> None:
    """Show how a data file is understood."""
    from epicontrol.scenario.layers import make_folder_opener, nest_dotted_keys
    from epicontrol.tables.describe import describe_file
    from epicontrol.tables.source import DataFile

    opened = make_folder_opener(Path())(str(file))
    print_line(describe_file(DataFile(opened.name, opened.content, nest_dotted_keys(parse_overrides(pairs)))))


def write_starter_files(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the files.")],
) -> None:
    """Write a working model and scenario to start your own from."""
    from epicontrol.scenario import catalogue

    scenario = catalogue.new(folder.expanduser())
    print_line(
        f"Wrote {', '.join(catalogue.STARTER_FILES)} in {folder}. The values are illustrative: put "
        "in your own."
    )
    print_line(f"Solve it with: epicontrol run {shlex.quote(scenario.as_posix())}")
