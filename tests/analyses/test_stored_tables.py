"""Every analysis gives the tables that are stored in `tables/`, so that moving code cannot move a number.

These tests do not show that a number is right; the others do. After a change that is meant to move one, run
them with `EPICONTROL_STORE_TABLES=1`, and read the difference before you commit it.
"""

import json
import os
import platform
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import epicontrol as ec

HERE = Path(__file__).parent
SHORT, ROWS_OF_A_LONG_TABLE = 40, 12
FRAMES = ("summary", "controls", "states", "baseline_summary", "prices", "costates", "assumptions")
TEXT_WITH_SOLVED_NUMBERS = (".text", ".meaning", "assumptions.value")
CASES = {}

PAST = {"controls.lockdown.past": pd.DataFrame({"start": [0, 7], "end": [7, 14], "value": [0, 0.4]})}
UNCERTAIN = {"uncertainty.r0": [2.3, 2.5], "uncertainty.samples": 6}
REGIONS, PERSONS = {"parameters.counted_in": "shares of each group"}, {"parameters.counted_in": "people"}
RULE = pd.DataFrame({"level": [1, 2, 3], "value": [0, 0.4, 0.8], "enter_at": [0, 500, 4000]}).assign(
    control="lockdown", signal="I", every=7, look_ahead=3
)
ILL = [133, 205, 262, 398, 541, 736, 1090, 1412, 2075, 2790, 3720, 5190]
COUNTS = pd.DataFrame({"date": pd.date_range("2026-01-07", periods=len(ILL), freq="2D"), "ill": ILL})
OBSERVED = {"fit.data": COUNTS, "parameters.r0": 1.9, "parameters.beds": 0.2}


def scenario(*changes):
    return ec.load(HERE, {key: value for each in changes for key, value in each.items()})


def case(function):
    CASES[function.__name__] = function
    return function


@case
def solve_with_a_report(folder):
    return ec.read(ec.solve(scenario(PAST, {"aftermath": 28})).save(folder / "out"))


@case
def solve_in_regions(_):
    return ec.solve(scenario(REGIONS, PAST))


@case
def solve_for_many_futures(_):
    return ec.solve(scenario(UNCERTAIN, PAST))


@case
def solve_within_a_risk(_):
    few = {"uncertainty.risk": 0.3, "uncertainty.members": 2, "uncertainty.samples": 20}
    return ec.solve(scenario({"uncertainty.r0": {"uniform": [2.2, 2.6]}}, few))


@case
def simulate_many_futures(_):
    policy = pd.DataFrame({"start": [14], "end": [49], "value": [0.5]})
    return ec.simulate(scenario(UNCERTAIN, REGIONS), policy=policy)


@case
def simulate_alert_levels(_):
    return ec.simulate(scenario(PAST, REGIONS), policy=RULE)


@case
def tiers(_):
    return ec.tiers(scenario(PAST), [0, 0.4, 0.8], min_duration=14)


@case
def compare(_):
    return ec.compare(scenario(), ec.simulate(scenario(PERSONS)), labels=["plan", "idle"]).table


@case
def prices(_):
    return ec.prices(scenario({"controls.lockdown.budget": 22}))


@case
def capacity(_):
    return ec.smallest_capacity(scenario(UNCERTAIN, {"controls.lockdown.upper": 0.4}))


@case
def sensitivities(_):
    return ec.sensitivities(ec.solve(scenario(UNCERTAIN)))


@case
def sweep(_):
    return ec.sweep(scenario(), {"parameters.beds": [0.05, 0.07], "parameters.r0": [2.2, 2.4]}, workers=1)


@case
def sweep_of_a_front(_):
    return ec.pareto(scenario(), points=3, workers=1).table


@case
def fit_of_constants(_):
    return ec.fit(scenario(OBSERVED, {"fit.parameters": ["r0"]}))


@case
def fit_with_drift(_):
    return ec.fit(scenario(OBSERVED, {"fit.drift": ["r0"]}))


@case
def fit_in_a_backtest(_):
    return ec.backtest(scenario(OBSERVED, PERSONS, {"fit.parameters": ["r0"]}), every=7, first=8)


@case
def stress_by_default(_):
    return ec.stress(ec.solve(scenario(PAST, {"aftermath": 28})), {"uncertainty.samples": 6})


@case
def stress_in_regions(_):
    return ec.stress(ec.solve(scenario(REGIONS)), UNCERTAIN, delay=3, compliance=0.7)


@case
def stress_by_chance(_):
    return ec.stress(ec.solve(scenario(PAST)), UNCERTAIN, stochastic=True)


@case
def stress_of_alert_levels_by_chance(_):
    played = ec.simulate(scenario(REGIONS, {"rule.noise": 0.1}), policy=RULE)
    return ec.stress(played, {"uncertainty.samples": 20}, stochastic=True)


@case
def replan(_):
    return ec.replan(scenario(PAST), every=14)


@case
def replan_by_learning(_):
    keys = {"replan.signal": "I[old]", "replan.noise": 0.1, "replan.delay": 2}
    return ec.replan(scenario(UNCERTAIN, keys), truth={"r0": 2.5}, every=14)


@case
def rule_by_design(_):
    keys = {"rule.signal": "ill", "rule.levels": [0, 0.4, 0.8], "rule.risk": 0.3, "rule.noise": 0.05}
    return ec.rule(scenario(UNCERTAIN, keys))


@case
def rule_that_is_given(_):
    return ec.rule(scenario(UNCERTAIN, PAST, REGIONS), policy=RULE)


@case
def rule_for_today(_):
    seen = pd.DataFrame({"date": ["2026-01-19", "2026-01-26"], "I": [900, 2100]})
    return ec.rule(scenario(), policy=RULE, observations=seen)


def digest_table(table):
    """A long table is kept as some of its rows. The sums of its columns cover the others."""
    count = len(table) if len(table) <= SHORT else ROWS_OF_A_LONG_TABLE
    rows = np.linspace(0, len(table) - 1, count).round().astype(int)
    digest = {"rows": [len(table)]}
    for name, column in table.items():
        if column.dtype.kind == "f":
            digest[name] = [*column.iloc[rows], column.abs().sum()]
        else:
            digest[name] = [str(cell) for cell in column.iloc[rows]]
    return digest


def digest_output(output):
    """A list of values for each column, by `table.column`."""
    if isinstance(output, pd.DataFrame):
        tables = {"table": output}
    else:
        tables = {name: getattr(output, name) for name in FRAMES} | dict(output.tables)
        for kind in ("notes", "warnings"):
            tables[kind] = pd.DataFrame({"text": output.run[kind]}, dtype=str)
    return {
        f"{name}.{column}": [each.replace(str(HERE), "") if isinstance(each, str) else each for each in cells]
        for name, table in tables.items()
        for column, cells in digest_table(table).items()
    }


def describe_arithmetic():
    """What decides the last digits of a solver's answer."""
    features = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    blas = {pool.get("architecture") for pool in threadpool_info() if "numpy" in pool["filepath"]}
    libraries = [f"{name} {version(name)}" for name in ("casadi", "numpy", "scipy")]
    return [platform.system(), *platform.libc_ver(), *features, *blas, *libraries]


@pytest.mark.parametrize("name", CASES)
def test_an_analysis_gives_its_stored_tables(name, tmp_path):
    path, found = HERE / "tables" / f"{name}.json", digest_output(CASES[name](tmp_path))
    if os.environ.get("EPICONTROL_STORE_TABLES"):
        entries = {"arithmetic": describe_arithmetic(), **found}
        lines = (f"{json.dumps(key)}: {json.dumps(cells)}" for key, cells in entries.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    stored = json.loads(path.read_text(encoding="utf-8"))
    # With other libraries or another processor, a solver stops elsewhere within its own tolerance.
    is_exact = stored.pop("arithmetic") == describe_arithmetic()
    tolerance = 1e-9 if is_exact else 1e-2
    assert list(found) == list(stored)
    for column, cells in stored.items():
        if cells and not isinstance(cells[0], str):
            size = np.nanmax(np.abs([0, *cells[:-1]]))
            expected = pytest.approx(cells, rel=tolerance, abs=tolerance**2 * size, nan_ok=True)
            assert found[column] == expected, column
        elif is_exact or not column.endswith(TEXT_WITH_SOLVED_NUMBERS):
            assert found[column] == cells, column
