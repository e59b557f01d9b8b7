"""What programs and stored files rely on. Names and optional arguments may be added, and never changed."""

import inspect
import re
from pathlib import Path

import pandas as pd
import pytest
import typer

import epicontrol as ec
from epicontrol.cli import make_app

HERE = Path(__file__).parent
FUNCTIONS = {
    "amend": "component, rule",
    "backtest": "scenario, overrides, *, every, first, progress",
    "build": "scenario, overrides",
    "cap": "load, limit, *, name, hard, model",
    "compare": "*items, overrides, labels, progress",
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
    "capacity": "scenario --set --solver --out",
    "compare": "items --set --out --figures",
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


@pytest.mark.parametrize("folder", sorted((HERE / "stored").iterdir()), ids=lambda folder: folder.name)
def test_a_stored_result_opens_whole_and_runs_again(folder, tmp_path):
    stored = ec.read(folder)
    for file in folder.glob("*.csv"):
        written, opened = pd.read_csv(file), getattr(stored, file.stem)
        assert list(opened.columns) == list(written.columns)
        numbers = written.select_dtypes("number").columns
        assert opened[numbers].to_numpy(float) == pytest.approx(written[numbers].to_numpy(float), nan_ok=True)
    assert ec.simulate(folder, policy=folder / "controls.csv").objective == pytest.approx(stored.objective)
    assert ec.solve(folder / "scenario.toml").objective == pytest.approx(stored.objective, rel=1e-3)
    assert (stored.save(tmp_path / "copy") / "report.html").exists()


def released_optima():
    """The objectives of the first release. Two that once needed a fallback are quick enough for CI."""
    quick = ("charpentier2020/by_age", "bonnans2020/vaccination_oldest_first")
    for name, objective in pd.read_csv(HERE / "released_optima.csv").itertuples(index=False):
        yield pytest.param(name, objective, id=name, marks=() if name in quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "objective"), list(released_optima()))
def test_a_released_scenario_gets_no_worse_an_answer(name, objective):
    # The check itself allows 1e-4 between a solver's objective and the simulation's.
    assert ec.solve(name).objective <= objective + 2e-4 * abs(objective)
