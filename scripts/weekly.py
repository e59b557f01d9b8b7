"""The weekly routine for rows that come a week at a time: add them to the earlier ones, and make a brief.

    python scripts/weekly.py SCENARIO FOLDER [NEW_ROWS.csv]

FOLDER keeps all the rows so far, and under each last date a brief and the plan for the fit's estimate.
If your file has all the rows each week, `epicontrol brief` is all that you need.
"""

import sys
from dataclasses import replace
from pathlib import Path

import epicontrol as ec
from epicontrol.analysis.brief.run import make_brief
from epicontrol.analysis.fit.rows import read_fit_data, require_fit_settings
from epicontrol.cli.brief import print_brief
from epicontrol.problem.problem import prepare_problem
from epicontrol.result.destination import write_file_atomically
from epicontrol.scenario.scenario import LoadedScenario, load_scenario
from epicontrol.tables.series.figures import Figures
from epicontrol.tables.source import DataFile


def read_rows(scenario: LoadedScenario, file: DataFile) -> Figures:
    loaded = load_scenario(scenario, {"fit.data": file})
    figures = read_fit_data(loaded, prepare_problem(loaded).system).published.select_release()
    if "date" not in figures.table:
        raise ec.InputError(f"{file.name}: the weekly routine needs a column date.")
    return figures


def join_rows(old: Figures | None, new: Figures) -> DataFile:
    """One file with the figures of both, in which a revised figure replaces the old one."""
    rows = new.table.set_index("date")
    if old is not None:
        rows = rows.combine_first(old.table.set_index("date"))
    # The title of the dates is all that says that each row is a week's.
    are_weeks = any(
        each is not None and each.days is not None and (each.days == 7).all() for each in (old, new)
    )
    text = rows.rename_axis("week_ending" if are_weeks else "date").to_csv(lineterminator="\n")
    return DataFile("rows.csv", text.encode())


def main(name: str, folder: Path, new_rows: Path | None) -> None:
    scenario, kept = load_scenario(name), folder / "rows.csv"
    usual = require_fit_settings(scenario).data
    # New rows come as the scenario's own do, so its options, such as `where`, apply to them. The kept rows
    # have been through those already.
    file = replace(DataFile.open(new_rows), options=usual.options) if new_rows else usual
    old = read_rows(scenario, DataFile.open(kept)) if kept.exists() else None
    if old is not None and not new_rows:
        file, old = DataFile.open(kept), None
    new = read_rows(scenario, file)
    rows, warnings = join_rows(old, new), []
    if old is not None and not old.table["date"].isin(new.table["date"]).all():
        file, warnings = rows, new.file.warnings
        if new.histories or new.slack.to_numpy().any():
            warnings.append(
                f"{new_rows}: only its newest release is kept, with each withheld count at the middle of its "
                "range. To keep all that it says, give a file that has the earlier rows too."
            )
    brief = make_brief(load_scenario(scenario, {"fit.data": file}), folder, "png", lambda _: None, warnings)
    write_file_atomically(kept, rows.content)
    print(brief.fit.tables["fit"].to_string(index=False), end="\n\n")
    print_brief(brief)
    if len(brief.changes):
        print(
            "\nSince the last brief:",
            brief.changes.to_string(index=False, float_format="{:.5g}".format),
            sep="\n",
        )
    assert brief.folder
    plan = ec.solve(brief.fit.scenario).save(brief.folder / "plan")
    print(f"The plan for the fit's estimate alone is in {plan / 'report.html'}.")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    try:
        main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]) if sys.argv[3:] else None)
    except ec.EpicontrolError as error:
        sys.exit(str(error))
