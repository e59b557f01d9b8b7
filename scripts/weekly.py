"""The weekly routine: add the new rows, fit from last week's answer, plan, and say what has changed.

    python scripts/weekly.py SCENARIO FOLDER [NEW_ROWS.csv]

FOLDER keeps all the rows so far, and a fit and a plan under each last date.
"""

import sys
from pathlib import Path

import pandas as pd

import epicontrol as ec
from epicontrol.analysis.fit.rows import read_fit_data
from epicontrol.problem.problem import prepare_problem
from epicontrol.scenario.scenario import load_scenario


def rows_of(scenario: str, file: Path | None) -> pd.DataFrame:
    loaded = load_scenario(scenario, {"fit.data": file} if file else None)
    table = read_fit_data(loaded, prepare_problem(loaded).system).published.select_release().table
    if "date" not in table:
        raise ec.InputError(f"{file or scenario}: the weekly routine needs a column date.")
    return table.set_index("date")


def changes(old: Path, fit: ec.Result, plan: ec.Result) -> pd.DataFrame:
    """The estimates, the newest figures against their forecast, and the measures for the coming week."""
    before, planned = ec.read(old / "fit"), ec.read(old / "plan")
    rows = before.tables["fit"].merge(fit.tables["fit"], on="parameter")
    rows = rows[["parameter", "estimate_x", "estimate_y"]].to_numpy().tolist()
    today = fit.tables["fit_series"]["time"].max()
    shift = (fit.scenario.start_date - pd.Timestamp(before.run["start_date"]).date()).days
    newest = fit.tables["fit_series"].query("time == @today").assign(time=today + shift)
    for row in before.tables["fit_forecast"].merge(newest, on=["time", "series"]).itertuples():
        rows.append(
            [f"{row.series}, expected {row.lower:.0f} to {row.upper:.0f}", row.forecast, row.observed]
        )

    def levels(result: ec.Result, time: float) -> pd.Series:
        return (
            result.controls[result.controls.eval(f"start <= {time} < end")].groupby("control")["value"].mean()
        )

    both = pd.concat([levels(planned, today + shift + 3.5), levels(plan, today + 3.5)], axis=1)
    rows += [[f"{name} in the coming week", *values] for name, values in both.iterrows()]
    return pd.DataFrame(rows, columns=["quantity", "last_time", "now"])


def main(scenario: str, folder: Path, new: Path | None) -> None:
    kept = folder / "rows.csv"
    rows = rows_of(scenario, kept if kept.exists() else new)
    if new:
        rows = rows_of(scenario, new).combine_first(rows)  # A revised figure replaces the old one.
    today = str(rows.dropna(how="all").index[-1].date())
    last = max((each.parent for each in folder.glob("*/plan") if each.parent.name < today), default=None)
    fit = ec.fit(scenario, {"fit.data": rows.reset_index(), "fit.start": last and last / "fit"})
    fit.save(folder / today / "fit")
    rows.to_csv(kept)
    print(fit.tables["fit"].to_string(index=False), *fit.warnings, sep="\n")
    plan = ec.solve(fit.scenario)
    plan.save(folder / today / "plan")
    if last:
        table = changes(last, fit, plan)
        table.to_csv(folder / today / "changes.csv", index=False)
        print(f"\nSince {last.name}:", table.to_string(index=False, float_format="{:.5g}".format), sep="\n")
    print(*plan.warnings, f"The plan is in {folder / today / 'plan' / 'report.html'}.", sep="\n")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    try:
        main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]) if sys.argv[3:] else None)
    except ec.EpicontrolError as error:
        sys.exit(str(error))
