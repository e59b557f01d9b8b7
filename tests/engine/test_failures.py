"""Each way to fail gives a clear message, the right exit status and no policy file."""

import signal
import sys
from pathlib import Path

import pytest

from epicontrol.api.solve import solve_problem

pytestmark = pytest.mark.usefixtures("project")
TEST4 = "bonnans2020/test4"
AGES = str([f"g{number}" for number in range(5000)])
BY_AGE = ("population_share", "initial_infected", "hospitalised_share", "hospital_fatality", "lockdown_cost")


def refused(cli, scenario, pairs, status):
    done = cli("run", scenario, "--out", "out", *(word for pair in pairs for word in ("--set", pair)))
    assert done.exit_code == status, done.output
    assert not list(Path().rglob("controls.csv"))
    return done.stderr


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ("parameters.hospital_capcity=.01", "hospital_capcity is unknown. Did you mean hospital_capacity?"),
        ("parameters.hospital_capacity=-.01", "parameters.hospital_capacity must be above 0, not -0.01"),
        ("parameters.lockdown_cost=[1,2,3]", "has 3 values but parameters.age_groups has 2"),
        ("solver.name=ipotp", "solver.name ipotp is unknown. Did you mean ipopt?"),
        ("solver.name=xpress_direct", "solver.name xpress_direct is not installed"),
        ("solver.executable=./absent", "solver.executable is ./absent, which is not an executable"),
        ("horizon=60.5", "not a whole number of the model's steps"),
    ],
)
def test_bad_input(cli, pair, message):
    assert message in refused(cli, TEST4, [pair], 2)


def test_all_the_mistakes_in_a_file_come_together(cli):
    lines = ["horizn = 9", "parameters.r0 = -1", "parameters.ro = 2", "solver.starts = 0", "data.x = 'y.csv'"]
    Path("city.toml").write_text("\n".join(['extends = "scenario.toml"', *lines]))
    said = refused(cli, "city.toml", [], 2)
    assert all(f"city.toml: {line.split()[0]}" in said for line in lines)


@pytest.mark.parametrize(
    ("scenario", "pairs"),
    [
        (TEST4, ["horizon=20000"]),
        (TEST4, ["horizon=1e300"]),
        (TEST4, ["parameters.infection_days=1000"]),
        (TEST4, ["parameters.infection_days=1e9"]),
        (TEST4, ["parameters.time_step=.001"]),
        (TEST4, [f"parameters.age_groups={AGES}", *(f"parameters.{name}=1e-4" for name in BY_AGE)]),
        ("richard2020/cost_medium", ["parameters.infection_age_step=.01"]),
        ("richard2020/cost_medium", ["horizon=40000"]),
        ("richard2020/cost_medium", ["solver.method=collocation"]),
        ("scenario.toml", ["horizon=1e6"]),
        ("scenario.toml", ["controls.lockdown.interval=1e-4"]),
        ("charpentier2020/lockdown", ["controls.lockdown.interval=.02"]),
        ("scenario.toml", ["solver.step=1e-4"]),
    ],
    ids=lambda given: str(given)[:40],
)
def test_a_problem_above_a_size_limit_names_its_key(cli, monkeypatch, scenario, pairs):
    monkeypatch.setattr("epicontrol.api.core.optimise", lambda *_: pytest.fail("it began to solve"))
    said = refused(cli, scenario, pairs, 2)
    assert f"{pairs[0].partition('=')[0]} makes the problem too large" in said
    assert "above the size limit" in said


@pytest.mark.parametrize("solver", ["method=collocation", "method=shooting", "name=fatrop", "name=lbfgsb"])
def test_running_out_of_iterations(cli, solver):
    pairs = ["solver.options.max_iter=1", f"solver.{solver}", "horizon=30"]
    assert "Raise the limit in solver.options" in refused(cli, TEST4, pairs, 1)


@pytest.mark.parametrize("option", ["max_itre=3", "max_iter=many", "linear_solver=abacus"])
def test_an_option_that_the_solver_refuses(cli, option):
    assert "solver.options" in refused(cli, TEST4, [f"solver.options.{option}", "horizon=20"], 2)


def test_a_cap_that_cannot_be_met(cli):
    said = refused(cli, "scenario.toml", ["controls.lockdown.upper=.1", "horizon=140"], 1)
    assert "infeasible: parameters.hospital_capacity = 0.002 cannot be met" in said


@pytest.mark.skipif(sys.platform == "win32", reason="needs a shell script")
@pytest.mark.parametrize("answers_version", [False, True])
def test_an_executable_that_lacks_a_library_is_not_called_infeasible(cli, answers_version):
    version = '[ "$1" = -v ] && echo Ipopt 3.13.2 && exit\n' * answers_version
    Path("ipopt").write_text(f"#!/bin/sh\n{version}echo libgfortran.so.5: not found >&2\nexit 127\n")
    Path("ipopt").chmod(0o755)
    said = refused(cli, TEST4, ["solver.executable=./ipopt", "horizon=20"], 1)
    assert "127" in said
    assert "libgfortran" in said
    assert "infeasible" not in said


@pytest.mark.parametrize("step", ["discretising", "Ipopt, iteration 2", "checking"])
def test_ctrl_c_stops_a_solve(cli, monkeypatch, step):
    steps = []

    def press(words):
        steps.append(words)
        if words.startswith(step):
            signal.raise_signal(signal.SIGINT)

    def solve(problem, progress):
        return solve_problem(problem, progress=press)

    monkeypatch.setattr("epicontrol.api.solve.solve_problem", solve)
    assert "Interrupted" in refused(cli, TEST4, ["horizon=20"], 130)
    assert steps[-1].startswith(step)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
