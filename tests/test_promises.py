"""What programs and stored files rely on. Names and optional arguments may be added, and never changed."""

import inspect
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import typer

import epicontrol as ec
from epicontrol.cli import make_app

HERE = Path(__file__).parent
ANALYSES = HERE / "stored" / "format-1-analyses"
"""Written by commit 6e6b9b6, without figures."""
SWEPT_SCENARIO = 'model = "model.py"\nhorizon = 21\nstart_date = 2026-01-05\n'
ANALYSIS_TABLES = {
    "backtest": "backtest backtest_scores",
    "ensemble": "members risk",
    "fit": "fit fit_series",
    "replan": "replan replan_paths",
    "rule": "rule rule_comparison",
    "sensitivities": "sensitivities",
    "stress": "stress stress_fan",
    "stress-by-chance": "stress_chances",
    "tiers": "",
}
ROUTES_IN_CI = [
    ("charpentier2020/by_age", {}, "collocation", "ipopt"),
    ("bonnans2020/vaccination_oldest_first", {}, "collocation", "ipopt"),
    ("miclo2020/example", {"solver.scheme": "legendre"}, "collocation", "ipopt"),
    ("charpentier2020/hard_icu_limit", {"solver.name": "fatrop"}, "shooting", "fatrop"),
    ("charpentier2020/lockdown", {"solver.method": "shooting", "solver.name": "ipopt"}, "shooting", "ipopt"),
    ("bonnans2020/test3", {"solver.name": "lbfgsb"}, "shooting", "lbfgsb"),
    ("richard2020/reduced", {}, "shooting", "lbfgsb"),
    ("sir_practical/as_written", {"solver.name": "projected_gradient"}, "shooting", "projected_gradient"),
]
RELEASED = dict(pd.read_csv(HERE / "released_optima.csv").values)
"""The objectives of the first release.

On richard2020/by_sex it ends at 82,094.94 or 82,243.97, by the processor's rounding, so the higher is listed.
"""
FUNCTIONS = {
    "amend": "component, rule",
    "backtest": "scenario, overrides, *, every, first, progress",
    "brief": "scenario, overrides, *, out, figure_format, progress",
    "build": "scenario, overrides",
    "cap": "load, limit, *, name, hard, model",
    "compare": "*items, overrides, labels, progress, combinations, cost, effect",
    "control": "variable, *, idle, interval, start",
    "cost": "model, name, *, running, final, peak, weight, discount, unit",
    "discretise": "scenario, overrides",
    "fit": "scenario, overrides, *, progress",
    "flow": "name, source, target, rate, *, total, over, stage",
    "force_of_infection": "infectious, contacts, people, rate, *, cut, summed, r0, duration, "
    "susceptibility, infectiousness, cut_on, living",
    "free_horizon": "time, lower, upper",
    "load": "scenario, overrides",
    "measure": "model, name, *, running, final, peak, unit",
    "new": "folder",
    "pareto": "scenario, overrides, *, parts, vary, points, out, figure_format, workers, scheduler, progress",
    "people": "*compartments, infected, dead, population, conserved",
    "positive_part": "value, *, width",
    "prices": "scenario, overrides, *, progress",
    "read": "folder",
    "read_by_age": "file, column, labels, pyramid, *, kind, transform, optional",
    "read_contacts": "file, labels, pyramid",
    "read_pyramid": "file",
    "read_regions": "people, coupling",
    "replan": "scenario, overrides, *, truth, every, progress",
    "reproduce": "study, *, progress",
    "rule": "scenario, overrides, *, policy, observations, progress",
    "sensitivities": "result, *, progress",
    "simulate": "scenario, overrides, *, policy",
    "smallest_capacity": "scenario, overrides, *, progress",
    "solve": "scenario, overrides, *, start, progress",
    "staged": "time, *sets, stages",
    "stepped": "time, step, *, cohorts",
    "stress": "result, overrides, *, delay, compliance, stochastic, progress",
    "sweep": "scenario, vary, overrides, *, out, workers, scheduler, progress",
    "tiers": "scenario, levels, overrides, *, control, interval, min_duration, progress",
    "unit": "text, *components",
}
CLASSES = {
    "EpicontrolError": "",
    "InputError": "",
    "SolveError": "",
    "InfeasibleError": "",
    "Parameters": "get items keys values",
    "Scenario": "horizon name parameters start_date",
    "Result": "assumptions baseline_states baseline_summary controls costates history objective optima plot "
    "prices run save scenario states summary tables warnings",
}
COMMANDS = {
    "backtest": "scenario --every --first --set --out --figures",
    "brief": "scenario --set --out --figures",
    "capacity": "scenario --set --solver --out",
    "compare": "items --set --out --figures --combinations --cost --effect",
    "countries": "",
    "fit": "scenario --set --out --figures",
    "inspect": "file --set",
    "list": "",
    "new": "folder",
    "pareto": "scenario --parts --points --vary --set --solver --out --figures --workers --scheduler",
    "prices": "item --set --solver --out",
    "replan": "scenario --truth --every --set --solver --out --figures",
    "reproduce": "study --out",
    "rule": "scenario --policy --observations --set --solver --out --figures",
    "run": "scenario --set --solver --out --figures",
    "sensitivities": "result --set --solver --out --figures",
    "simulate": "scenario --policy --set --out --figures",
    "solvers": "",
    "stress": "result --set --delay --compliance --stochastic --out --figures",
    "sweep": "scenario --vary --set --solver --out --workers --scheduler",
    "tiers": "scenario --levels --control --interval --min-duration --set --solver --out --figures",
}


def arguments(function):
    each = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty, default=one.empty) for one in each]
    return str(inspect.Signature(bare))[1:-1]


def test_the_public_names_are_these_and_no_others():
    assert sorted(ec.__all__) == sorted([*FUNCTIONS, *CLASSES]) == dir(ec)
    assert {name: arguments(getattr(ec, name)) for name in FUNCTIONS} == FUNCTIONS


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_shows_only_its_listed_members(name):
    kind = getattr(ec, name)
    members = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())} - set(dir(Exception))
    assert sorted(each for each in members if not each.startswith("_")) == CLASSES[name].split()


def test_the_manual_lists_the_public_names_and_their_arguments():
    page = (HERE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`ec\.(\w+)", page)) == set(ec.__all__)
    for name, listed in re.findall(r"`ec\.(\w+)\((.*?)\)`", page):
        assert listed == FUNCTIONS[name]


def test_the_commands_and_their_options():
    commands = typer.main.get_command(make_app()).commands
    assert {name: " ".join(each.opts[0] for each in one.params) for name, one in commands.items()} == COMMANDS


def assert_opens_whole(folder):
    stored = ec.read(folder)
    for file in folder.glob("*.csv"):
        written = pd.read_csv(file)
        opened = stored.tables[file.stem] if file.stem in stored.tables else getattr(stored, file.stem)
        assert list(opened.columns) == list(written.columns)
        numbers = written.select_dtypes("number").dropna(axis=1, how="all").columns
        assert opened[numbers].to_numpy(float) == pytest.approx(written[numbers].to_numpy(float), nan_ok=True)
    return stored


def test_a_stored_result_opens_whole_and_runs_again(tmp_path):
    folder = HERE / "stored" / "format-1"
    stored = assert_opens_whole(folder)
    assert ec.simulate(folder, policy=folder / "controls.csv").objective == pytest.approx(stored.objective)
    assert ec.solve(folder / "scenario.toml").objective == pytest.approx(stored.objective, rel=1e-3)
    assert (stored.save(tmp_path / "copy") / "report.html").exists()


@pytest.mark.parametrize("name", ANALYSIS_TABLES)
def test_a_stored_analysis_opens_whole_and_gets_its_report(name, tmp_path):
    stored = assert_opens_whole(ANALYSES / name)
    assert set(ANALYSIS_TABLES[name].split()) <= set(stored.tables)
    replayed = ec.simulate(stored.scenario, {"uncertainty": None}, policy=ANALYSES / name / "controls.csv")
    # The others report a mean, another epidemic than the scenario's, or the fitted period alone.
    if name not in ("ensemble", "replan", "fit", "backtest"):
        assert replayed.objective == pytest.approx(stored.objective, rel=1e-6)
    assert (stored.save(tmp_path / "copy") / "report.html").exists()


@pytest.mark.parametrize("name", ["sweep", "pareto"])
def test_a_stored_sweep_resumes_without_solving_again(name, tmp_path, monkeypatch):
    folder = shutil.copytree(ANALYSES / name, tmp_path / name)
    written = pd.read_csv(folder / f"{name}.csv")
    shutil.copy(folder / "inputs" / "model.py", tmp_path)
    (scenario := tmp_path / "small.toml").write_text(SWEPT_SCENARIO)
    monkeypatch.setattr("epicontrol.solvers.job.Job.__init__", lambda *_: pytest.fail("it solved again"))
    if name == "sweep":
        table = ec.sweep(scenario, {"parameters.beds": [0.1, 0.14]}, out=folder, workers=1)
    else:
        table = ec.pareto(scenario, points=3, out=folder, workers=1).table
    assert list(table) == list(written)
    assert table["objective"].tolist() == pytest.approx(written["objective"].tolist(), rel=1e-12)


def assert_no_worse(result, name):
    # The check itself allows 1e-4 between a solver's objective and the simulation's.
    assert result.objective <= RELEASED[name] + 2e-4 * abs(RELEASED[name])


@pytest.mark.parametrize(("name", "changes", "method", "solver"), ROUTES_IN_CI)
def test_each_route_reaches_a_released_optimum(name, changes, method, solver):
    result = ec.solve(name, changes)
    assert (result.run["method"], result.run["solver"]) == (method, solver)
    assert_no_worse(result, name)


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASED)
def test_a_released_scenario_gets_no_worse_an_answer(name):
    assert_no_worse(ec.solve(name), name)


def test_the_wheel_lists_every_package():
    root = HERE.parent
    folders = {
        each.parent for name in ("epicontrol", "models") for each in (root / name).rglob("__init__.py")
    }
    names = {
        ".".join(each.relative_to(root).parts).replace("models", "epicontrol.models") for each in folders
    }
    assert names <= set((root / "setup.cfg").read_text(encoding="utf-8").split())
