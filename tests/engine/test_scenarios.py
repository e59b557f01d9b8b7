"""Loading scenario files, and the user's model file."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import epicontrol as ec
from epicontrol.scenario.layers import parse_value

pytestmark = pytest.mark.usefixtures("project")

PLAIN = """
from pyomo.environ import *
from pyomo.dae import *

def make(rate):
    m = ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.u = Var(m.t), Var(m.t, bounds=(-1, 1))
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.ode = Constraint(m.t, rule=lambda m, t: m.dx[t] == rate + m.u[t])
    m.obj = Objective(expr=m.x[1])
    return m
"""


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return name


def plain(ending, keys=""):
    write("plain/mine.py", PLAIN + ending)
    return write("plain/run.toml", f'model = "mine.py"\n{keys}\n[controls.u]\n[solver]\nmethod = "shooting"')


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[(".002", 0.002), ("5.", 5), ("-.5e-1", -0.05), ("1e-3", 0.001), ("007", 7), ("1_000", 1000)],
        *[("inf", np.inf), ("true", True), ("False", False), (" each ", "each"), ('"1"', "1")],
        *[("a b/c.csv", "a b/c.csv"), ("{max_iter=3}", {"max_iter": 3}), ("[.5, 1]", [0.5, 1])],
        *[("[0-59,60+]", ["0-59", "60+"]), ("[[.1,2],[3,4]]", [[0.1, 2], [3, 4]]), ("1,5", "1,5")],
        ("1\nhorizon = 2", "1\nhorizon = 2"),
    ],
)
def test_values_on_the_command_line(text, value):
    assert parse_value(text) == value


def test_each_layer_overrides_the_one_that_it_extends_and_keeps_its_own_folder():
    write("a/rates.csv", "name,value\nlatent_days,2\nr0,9\n")
    write("a/one.toml", 'extends = "../scenario.toml"\ndata.parameters = "rates.csv"\nparameters.r0 = 3')
    write("b/c/two.toml", 'extends = "../../a/one.toml"\nhorizon = 70.0\nparameters.population = 5')
    scenario = ec.load("b/c/two.toml", {"parameters.population": 6})
    p = scenario.parameters
    assert (scenario.horizon, p.r0, p.latent_days, p.infectious_days, p.population) == (70, 3, 2, 6, 6)
    assert ec.load(scenario, {"parameters.r0": None}).parameters.r0 == 2.5
    assert scenario.parameters.r0 == 3


def test_a_whole_number_may_have_a_point():
    scenario = ec.load("bonnans2020/test4", {"parameters.infection_days": 15.0, "solver.starts": 2.0})
    assert list(range(scenario.parameters.infection_days))[-1] == 14


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('extends = "bad.toml"', "leads back to this file"),
        ('extends = "loop.toml"', "leads back to this file"),
        ('extends = "bonnans2020/tset4"', r"Did you mean bonnans2020/test4\?"),
        ('extends = ["scenario.toml"]', "extends"),
        ('extend = "scenario.toml"', r"extend is unknown. Did you mean extends\?"),
        (
            'extends = "miclo2020/example"\n[solver]\nparameters.r0 = 3',
            r"parameters, above the first \[table\]",
        ),
        ('model = "bonnans"', r"Did you mean bonnans2020\?"),
        ('model = "bonnans2020.cells"', "needs a function build"),
        ('model = "absent.py"', "absent.py"),
        ('model = "model.py"', "horizon"),
        ("horizon = = 3", "line 1"),
        ("", "needs extends"),
        *[
            (f'extends = "scenario.toml"\n{line}', message)
            for line, message in {
                "horizon = -1": "horizon must be greater than 0",
                "horizon = nan": "horizon must be a number",
                "horizon = inf": "horizon must be a finite",
                'horizon = "long"': "horizon must be a number",
                "r0 = 3": r"r0 is unknown. Did you mean parameters\.r0\?",
                "parameters = 3": "parameters must be a table",
                "parameters.horizon = 3": r"Did you mean horizon, above the first \[table\]\?",
                "parameters.r0 = true": "r0 must be a finite number",
                "parameters.r0 = [1, 2]": "r0 must be one value",
                "parameters.r0 = {time = [0, 5], value = [1, -1]}": "r0 must be above 0",
                "parameters.r0 = {time = [0, inf], value = [1, 2]}": "r0 needs",
                'parameters.r0 = "absent.csv"': "absent.csv",
                "controls = 3": "controls must be a table",
                "controls.lockdown = 0.3": "controls.lockdown must be a table",
                "controls.lockdwn.upper = 0.3": r"Did you mean lockdown\?",
                "controls.lockdown.uper = 0.3": r"Did you mean upper\?",
                "controls.lockdown.budget = -3": "budget cannot be negative",
                "controls.lockdown.guess = inf": "guess",
                "solver = 'ipopt'": "solver must be a table",
                "solver.name = [1]": "solver.name must be",
                "solver.method = 'shoting'": "solver.method must be 'collocation' or 'shooting'",
                "solver = {name = 'lbfgsb', method = 'collocation'}": 'needs solver.method = "shooting"',
                "data.population = 'parameters.csv'": "data.population is unknown",
                "data = 3": "data must be a table",
                "start_date = 'soon'": "start_date must be",
            }.items()
        ],
    ],
)
def test_a_mistake_is_named(text, message):
    write("loop.toml", 'extends = "bad.toml"')
    with pytest.raises(ec.InputError, match=message):
        ec.simulate(write("bad.toml", text))


def test_a_parameter_that_varies_in_time():
    write("rate.csv", "start,value\n0,1\n0.25,5\n")
    scenario = plain("PARAMETERS = {'rate': 1}\ndef build(p): return make(p.rate)")
    for rate, total in [({"time": [0, 0.5], "value": [0, 4]}, 3), ("rate.csv", 4)]:
        for method in ("collocation", "shooting"):
            result = ec.solve(scenario, {"parameters.rate": rate, "solver.method": method})
            assert result.objective == pytest.approx(total - 1, rel=1e-6)


def test_a_cap_that_varies_in_time():
    beds = {"time": [0, 140], "value": [0.001, 0.003]}
    result = ec.solve(
        ".", {"parameters.hospital_capacity": beds, "horizon": 140, "solver.method": "shooting"}
    )
    load = result.states.query("state == 'hospital_load'")
    assert (load["value"] / np.interp(load["time"], *beds.values())).max() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("ending", "keys"),
    [
        ("model = m = make(3)", ""),
        ("model = make(3)\nif __name__ == '__main__': raise SystemExit", "horizon = 1"),
        ("def build(): return make(3)", ""),
        ("def build(rate=3): return make(rate)", ""),
        ("def build(p): return make(p['rate'])", "parameters.rate = 3"),
        ("model = make(3); TransformationFactory('dae.collocation').apply_to(model)", ""),
    ],
)
def test_a_plain_file_needs_only_its_controls_named(ending, keys):
    assert ec.solve(plain(ending, keys)).objective == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("ending", "keys", "message"),
    [
        ("", "", r"needs a function build\(parameters\), or exactly one ConcreteModel"),
        ("def build(p): make(3)", "", "must return a ConcreteModel, not NoneType"),
        ("def build(p): return make(p.rat)", "parameters.rate = 3", r"line 14: .*Did you mean rate\?"),
        ("model = make(1 / 0)", "", "mine.py, line 14: ZeroDivisionError"),
        ("model = (", "", "line 14: SyntaxError"),
        ("model = make(3); SolverFactory('absent').solve(model)", "", "__main__"),
        ("model = make(3)", "horizon = 5", "horizon is 5, but the model's time ends at 1"),
        ("model = make(3)", "parameters.rate = 5", "parameters.rate is never used"),
        ("def build(p): return make(p.rate)", "parameters = {rate = 3, rtae = 5}", "rtae is never used"),
        ("model = make(3); DATA = [1, 2]", "", "DATA must be a dict"),
        ("model = make(3); PARAMETERS = 'absent.csv'", "", "mine.py: .*absent.csv"),
    ],
)
def test_a_mistake_in_a_model_file_is_placed(ending, keys, message):
    with pytest.raises(ec.InputError, match=message):
        ec.solve(plain(ending, keys))


def test_a_parameter_that_only_a_costs_rule_reads_is_used():
    ending = (
        "import epicontrol as ec\n"
        "def build(p):\n"
        "    m = make(3)\n"
        "    ec.measure(m, 'late', running=lambda m, t: p.late if 0.5 <= t < 0.75 else 0)\n"
        "    return m"
    )
    assert ec.solve(plain(ending, "parameters.late = 8"))["late"] == pytest.approx(2)


def test_a_result_folder_runs_again_without_the_users_files(tmp_path, monkeypatch):
    write("plain/helper.py", "from deeper import FACTOR\n")
    write("plain/deeper.py", "FACTOR = 2\n")
    write("rates.csv", "name,value\nrate,4\n")
    write("plain/guess.csv", "start,end,value\n0,1,0.5\n")
    ending = "import helper\nPARAMETERS = '../rates.csv'\ndef build(p): return make(p.rate * helper.FACTOR)"
    first = ec.solve(plain(ending), {"controls.u.guess": "plain/guess.csv"})
    assert first.objective == pytest.approx(7, rel=1e-6)
    first.save("out")

    write("plain/deeper.py", "FACTOR = 3\n")
    assert ec.simulate("plain/run.toml").objective == pytest.approx(12)

    shutil.move("out", tmp_path / "moved")
    monkeypatch.chdir(tmp_path)
    shutil.rmtree("project")
    assert ec.solve("moved/scenario.toml").objective == first.objective
    assert ec.solve(ec.read("moved").scenario).objective == first.objective
    replayed = ec.simulate("moved/scenario.toml", policy="moved/controls.csv")
    assert replayed.objective == pytest.approx(first.objective, rel=1e-9)
