"""Real executables. `.ci/run` installs them, and lists their folders in EPICONTROL_TEST_SOLVERS."""

import os
import shutil

import pyomo.environ as pyo
import pytest

import epicontrol as ec

FOLDERS = [each for each in os.environ.get("EPICONTROL_TEST_SOLVERS", "").split(os.pathsep) if each]
IPOPTS = [found for folder in FOLDERS if (found := shutil.which("ipopt", path=folder))]
BONMIN = shutil.which("bonmin", path=os.pathsep.join(FOLDERS))
pytestmark = pytest.mark.skipif(
    not IPOPTS, reason="needs Ipopt executables, which .ci/run gets from conda-forge"
)

STUDIES = {
    "bonnans2020/test7": {"horizon": 60},
    "charpentier2020/hard_icu_limit": {"horizon": 200, "controls.lockdown.interval": 4},
    "miclo2020/example": {"controls.transmission.interval": 0.2},
    "sir_practical/linear": {},
}
QUICK = "miclo2020/example", {"controls.transmission.interval": 1}


@pytest.fixture(autouse=True)
def no_other_ipopt(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("IDAES_DATA", raising=False)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("scenario", STUDIES)
def test_each_executable_agrees_with_the_bundled_ipopt(scenario, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    bundled = ec.solve(scenario, STUDIES[scenario])
    assert "CasADi" in bundled.run["solver_version"]
    # The first goes where IDAES keeps its own, and must be found there.
    (tmp_path / ".idaes" / "bin").mkdir(parents=True)
    (tmp_path / ".idaes" / "bin" / "ipopt").symlink_to(IPOPTS[0])
    for path in (None, *IPOPTS[1:]):
        result = ec.solve(scenario, STUDIES[scenario] | {"solver.executable": path})
        assert result.run["solver_version"].startswith("Ipopt 3.1")
        assert result.objective == pytest.approx(bundled.objective, rel=1e-5)
        assert result.prices["price"].tolist() == pytest.approx(
            bundled.prices["price"].tolist(), rel=1e-2, abs=1e-6
        )


@pytest.mark.parametrize("path", IPOPTS)
def test_options_reach_an_executable_or_are_refused_by_name(path, tmp_path):
    scenario = ec.load(QUICK[0], QUICK[1] | {"solver.executable": path})
    with pytest.raises(ec.InputError, match="linear_solver is ma27, which this ipopt does not have"):
        ec.solve(scenario, {"solver.options.linear_solver": "ma27"})
    with pytest.raises(ec.InputError, match=r"max_itre is unknown.*Did you mean max_iter"):
        ec.solve(scenario, {"solver.options.max_itre": 3})
    # Ipopt 3.13 takes `acceptable_iter` only from a file.
    loose = {"acceptable_iter": 1, "acceptable_tol": 1e-4, "tol": 1e-30}
    assert any("acceptable" in each for each in ec.solve(scenario, {"solver.options": loose}).warnings)
    (tmp_path / "mine.opt").write_text("output_file mine.log\n")
    ec.solve(scenario, {"solver.options.option_file_name": "mine.opt"})
    assert "Optimal Solution Found" in (tmp_path / "mine.log").read_text()
    # The user's file must also be read when another option needs a file.
    (tmp_path / "ipopt.opt").write_text("output_file both.log\n")
    assert any("acceptable" in each for each in ec.solve(scenario, {"solver.options": loose}).warnings)
    assert "Acceptable Level" in (tmp_path / "both.log").read_text()


@pytest.mark.skipif(not BONMIN, reason="needs Bonmin, which .ci/run gets from conda-forge")
def test_bonmin_says_why_it_gives_no_prices():
    result = ec.solve(QUICK[0], QUICK[1] | {"solver.name": "bonmin", "solver.executable": BONMIN})
    assert result.objective == pytest.approx(ec.solve(*QUICK).objective, rel=1e-4)
    assert result.prices.empty
    assert any("no prices" in each and "bonmin returns no multipliers" in each for each in result.warnings)


@pytest.mark.parametrize("name", ["miclo2020/example", "starter", "bonnans2020/test7"])
def test_plain_ipopt_solves_a_discretised_model(name, tmp_path):
    scenario = ec.load(ec.new(tmp_path / "new") if name == "starter" else name)
    m, expected = ec.discretise(scenario), ec.solve(scenario).objective
    assert pyo.check_optimal_termination(pyo.SolverFactory("ipopt", executable=IPOPTS[0]).solve(m))
    assert pyo.value(m.objective) == pytest.approx(expected, rel=1e-3)
    assert ec.simulate(scenario, policy=m).objective == pytest.approx(expected, rel=1e-3)


def test_plain_ipopt_solves_a_discretised_model_with_a_budget(tmp_path):
    """Over a whole year, in the series that IDAES ships, Pyomo's own collocation equations fail at once."""
    scenario = ec.load(ec.new(tmp_path / "new"), {"controls.lockdown.budget": 40})
    m, expected = ec.discretise(scenario), ec.solve(scenario, {"solver.method": "shooting"}).objective
    assert pyo.check_optimal_termination(pyo.SolverFactory("ipopt", executable=IPOPTS[0]).solve(m))
    assert pyo.value(m.objective) == pytest.approx(expected, rel=1e-3)


@pytest.fixture(scope="module")
def bundled():
    return ec.solve(*QUICK)


@pytest.fixture
def idaes(tmp_path, monkeypatch):
    """Put a real solver where IDAES does, behind a script that needs the library path as its binaries do."""
    monkeypatch.setenv("PATH", "")
    folder = tmp_path / ".idaes" / "bin"
    folder.mkdir(parents=True)

    def install(name, real):
        needs = f'case ":$LD_LIBRARY_PATH:" in *":{folder}:"*) exec "{real}" "$@";; esac'
        (folder / name).write_text(f"#!/bin/sh\n{needs}\nexit 127\n")
        (folder / name).chmod(0o755)

    return install


@pytest.mark.parametrize(
    ("name", "program", "real"),
    [
        ("ipopt_v2", "ipopt", "ipopt"),
        ("appsi_ipopt", "ipopt", "ipopt"),
        ("ipopt_sens", "ipopt_sens", "ipopt_sens"),
    ],
)
def test_each_way_to_the_ipopt_of_idaes_gives_all_that_ipopt_gives(name, program, real, idaes, bundled):
    idaes(program, shutil.which(real, path=FOLDERS[0]))
    libraries, scenario = (
        os.environ.get("LD_LIBRARY_PATH"),
        ec.load(QUICK[0], QUICK[1] | {"solver.name": name}),
    )
    # Ipopt 3.13 takes `acceptable_iter` only from a file.
    loose = {"OF_acceptable_iter": 1, "acceptable_tol": 1e-6, "tol": 1e-30}
    result = ec.solve(scenario, {"solver.options": loose, "solver.time_limit": 600})
    assert result.objective == pytest.approx(bundled.objective, rel=1e-4)
    assert result.prices["price"].tolist() == pytest.approx(bundled.prices["price"].tolist(), rel=1e-2)
    assert (result.run["solver"], result.run["solver_version"][:9]) == (name, "Ipopt 3.1")
    assert result.run["iterations"] > 0
    assert [each for each in result.warnings if each.startswith(name)] == [
        f'{name} stopped at its looser, "acceptable" tolerance.'
    ]
    for option, value, error, words in [
        ("max_itre", 3, ec.InputError, "max_itre is unknown.*Did you mean max_iter"),
        ("mu_strategy", "best", ec.InputError, "solver.options is refused.*mu_strategy"),
        ("linear_solver", "ma27", ec.InputError, "linear_solver is ma27"),
        ("max_iter", 1, ec.SolveError, "Raise the limit"),
    ]:
        with pytest.raises(error, match=words):
            ec.solve(scenario, {f"solver.options.{option}": value})
    assert os.environ.get("LD_LIBRARY_PATH") == libraries


@pytest.mark.parametrize("name", ["ipopt_v2", "appsi_ipopt", "ipopt_l1"])
def test_another_plugin_takes_an_executable_and_a_file_of_options(name, bundled, tmp_path):
    (tmp_path / "mine.opt").write_text("# A log of the run.\noutput_file mine.log\n")
    settings = {"name": name, "executable": IPOPTS[-1], "options": {"option_file_name": "mine.opt"}}
    result = ec.solve(QUICK[0], QUICK[1] | {"solver": settings})
    assert result.objective == pytest.approx(bundled.objective, rel=1e-4)
    assert f"Iterations....: {result.run['iterations']}\n" in (tmp_path / "mine.log").read_text()


def test_appsi_without_its_extension_runs_the_same_ipopt_and_says_so(bundled, monkeypatch):
    monkeypatch.setattr("epicontrol.solvers.plugins.cmodel_available", False)
    monkeypatch.setenv("PATH", FOLDERS[0])
    result = ec.solve(QUICK[0], QUICK[1] | {"solver.name": "appsi_ipopt"})
    assert result.objective == pytest.approx(bundled.objective, rel=1e-4)
    assert any("pyomo build-extensions" in each for each in result.warnings)


def test_appsi_hands_over_a_function_that_it_cannot_write(tank):
    m = tank()
    ec.cost(m, "all", running=lambda m, t: pyo.cosh(m.u[t] - 1))
    result = ec.solve(m, {"solver.name": "appsi_ipopt", "solver.executable": IPOPTS[0]})
    assert result.objective == pytest.approx(1)
    assert any("cannot write one of this model's functions" in each for each in result.warnings)


@pytest.mark.skipif(not BONMIN, reason="needs Bonmin, which .ci/run gets from conda-forge")
def test_workers_run_the_bonmin_of_idaes(idaes, bundled):
    idaes("bonmin", BONMIN)
    table = ec.sweep(QUICK[0], {"solver.seed": [0, 1]}, QUICK[1] | {"solver.name": "bonmin"}, workers=2)
    assert table["objective"].tolist() == pytest.approx([bundled.objective] * 2, rel=1e-4)
