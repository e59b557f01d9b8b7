"""Solvers outside CasADi. POUNCE stands in for Ipopt's executable, as it speaks the same protocol."""

import math
import os
import shutil
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest

import epicontrol as ec

POUNCE = shutil.which("pounce", path=Path(sys.executable).parent) or shutil.which("pounce")
pytestmark = pytest.mark.skipif(not POUNCE or os.name == "nt", reason="needs pounce and shell scripts")


@pytest.fixture
def model(tank):
    m = tank()
    ec.cost(m, "all", running=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    return m


@pytest.fixture(autouse=True)
def install(tmp_path, monkeypatch):
    """Put an `ipopt` that gives this version, or that is broken, in one of the places that are searched."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", f"{tmp_path / 'path'}{os.pathsep}{Path(POUNCE).parent}")
    monkeypatch.delenv("IDAES_DATA", raising=False)

    def script(folder, version=None):
        path = tmp_path / folder / "ipopt"
        path.parent.mkdir(parents=True)
        working = f'[ "$1" = -v ] && echo "Ipopt {version}" && exit\nexec "{POUNCE}" "$@"'
        path.write_text(f"#!/bin/sh\n{working if version else 'exit 127'}\n")
        path.chmod(0o755)
        return str(path)

    return script


def version_used(model, settings=None):
    result = ec.solve(model, settings)
    assert result.objective == pytest.approx(math.tanh(1), rel=2e-5)
    assert result.costates["value"].iloc[0] == pytest.approx(2 * math.tanh(1), rel=1e-2)
    return result.run["solver_version"]


def test_ipopt_is_the_first_that_runs(model, install, tmp_path, monkeypatch):
    assert "CasADi" in version_used(model)
    install("path", "3.1.1")
    assert version_used(model) == "Ipopt 3.1.1"
    install(".idaes/bin", "3.2.2")
    assert version_used(model) == "Ipopt 3.2.2"
    assert version_used(model, {"solver.executable": install("mine", "3.3.3")}) == "Ipopt 3.3.3"
    install("data/bin")
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "data"))
    assert version_used(model) == "Ipopt 3.1.1"


def test_the_solvers_command_says_why_one_is_skipped(cli, install):
    install(".idaes/bin")
    (line,) = (line for line in cli("solvers").stdout.splitlines() if "IDAES" in line)
    assert "status 127" in line


@pytest.mark.parametrize("settings", [{"solver.name": "pounce"}, {"solver.executable": POUNCE}], ids=list)
def test_pounce_by_name_or_path(model, settings):
    assert "CasADi" not in version_used(model, settings)
    with pytest.raises(ec.SolveError, match="Raise the limit"):
        ec.solve(model, settings | {"solver.options.max_iter": 0})


def test_a_pounce_that_will_not_load_says_why(model, tmp_path, monkeypatch):
    (tmp_path / "pyomo_pounce.py").write_text("raise ImportError('no bridge')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pyomo_pounce", raising=False)
    with pytest.raises(ec.SolveError, match=r"will not load \(no bridge\)"):
        ec.solve(model, {"solver.name": "pounce"})


def test_any_solver_that_pyomo_knows(model, install):
    plugin, path = type(pyo.SolverFactory("ipopt")), install("other", "3.4.4")
    pyo.SolverFactory.register("other")(lambda **options: plugin(executable=path, **options))
    try:
        assert ec.solve(model, {"solver.name": "other"}).run["solver"] == "other"
    finally:
        pyo.SolverFactory.unregister("other")


def test_an_ampl_solver_on_the_path_is_found_by_its_name(model, install, tmp_path):
    Path(install("path", "3.5.5")).rename(tmp_path / "path" / "knight")
    version_used(model, {"solver.name": "knight"})


def test_a_relative_path_starts_from_the_scenario_file(project, install, monkeypatch):
    install("project/bin", "3.6.6")
    (project / "own.toml").write_text('extends = "scenario.toml"\nsolver.executable = "bin/ipopt"')
    monkeypatch.chdir(project.parent)
    assert ec.solve("project/own.toml", {"horizon": 56}).run["solver_version"] == "Ipopt 3.6.6"
