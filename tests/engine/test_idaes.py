"""How solvers are found and how their failures are told. Shell scripts stand in for the executables."""

import os
import shutil

import pyomo.environ as pyo
import pytest

import epicontrol as ec

SLEEP = shutil.which("sleep")
VERSION = 'case "$*" in *-AMPL*) ;; *) echo "Ipopt 3.13.2 (Linux)"; exit;; esac\n'
BROKEN = "echo libgfortran.so.5: not found >&2\nexit 127\n"
SHIPPED = ["ipopt", "ipopt_l1", "ipopt_sens", "bonmin", "couenne"]
pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs shell scripts")


@pytest.fixture
def model(tank):
    m = tank()
    ec.cost(m, "all", running=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    ec.control(m.u, interval=0.25)
    return m


@pytest.fixture(autouse=True)
def install(tmp_path, monkeypatch):
    """Write a script where `idaes get-extensions` puts its binaries."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("IDAES_DATA", raising=False)

    def write(name, body, mode=0o755, home=".idaes"):
        path = tmp_path / home / "bin" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{body}")
        path.chmod(mode)
        return str(path)

    return write


def find_row(cli, start):
    return next(line for line in cli("solvers").stdout.splitlines() if line.startswith(start))


@pytest.mark.parametrize("name", SHIPPED)
def test_a_binary_of_idaes_is_listed_and_run_with_its_libraries(name, model, install, cli, monkeypatch):
    monkeypatch.setenv("LD_LIBRARY_PATH", "/mine")
    needs = 'case "$LD_LIBRARY_PATH $DYLD_LIBRARY_PATH" in /mine:*/bin\\ */bin) ;; *) exit 127;; esac\n'
    path = install(name, f"{needs}{VERSION}echo asked to solve\nexit 3\n", home="data")
    monkeypatch.setenv("IDAES_DATA", path.rpartition("/bin/")[0])
    assert f"Ipopt 3.13.2 (Linux) at {path}" in find_row(cli, f"{name} (IDAES)")
    with pytest.raises(ec.SolveError, match=r"status 3 \(asked to solve\)"):
        ec.solve(model, {"solver.name": name})
    assert os.environ["LD_LIBRARY_PATH"] == "/mine"


@pytest.mark.parametrize(("mode", "cause"), [(0o755, "libgfortran"), (0o644, "Permission denied")])
def test_a_binary_that_will_not_run_is_never_passed_over_in_silence(mode, cause, model, install, cli):
    install("ipopt", BROKEN, mode)
    install("couenne", BROKEN, mode)
    assert cause in find_row(cli, "couenne (IDAES)")
    for name in ("couenne", "ipopt_v2", "appsi_ipopt"):
        with pytest.raises(ec.SolveError, match=f"{name} is installed, but .*idaes.*{cause}"):
            ec.solve(model, {"solver.name": name})
    result = ec.solve(model)
    assert "CasADi" in result.run["solver_version"]
    assert any("(IDAES) was skipped" in each and cause in each for each in result.warnings)


def test_a_missing_binary_is_not_called_unknown(model):
    with pytest.raises(ec.InputError, match=r"couenne is not installed.*idaes get-extensions"):
        ec.solve(model, {"solver.name": "couenne"})


@pytest.mark.parametrize("name", ["ipopt_v2", "appsi_ipopt"])
def test_a_solver_that_never_ends_is_stopped_at_the_time_limit(name, model, install):
    path = install("endless", f"{VERSION}exec {SLEEP} 600\n")
    with pytest.raises(ec.SolveError, match=r"solver\.time_limit"):
        ec.solve(model, {"solver.name": name, "solver.executable": path, "solver.time_limit": 0.8})


@pytest.mark.parametrize(
    "name", ["ipopt_v2", "appsi_ipopt", "appsi_cbc", "highs", "glpk", "asl", "multistart", "scipy.fsolve"]
)
def test_a_plugin_whose_solver_gives_no_answer_ends_in_our_own_error(name, model, install):
    with pytest.raises(ec.EpicontrolError, match=f"{name}|mute"):
        ec.solve(model, {"solver.name": name, "solver.executable": install("mute", VERSION)})


def test_a_plugin_that_raises_is_quoted(model):
    class Faulty:
        def available(self, exception_flag):
            return True

        def solve(self, model, **_):
            raise KeyError("no licence")

    pyo.SolverFactory.register("faulty")(Faulty)
    try:
        with pytest.raises(ec.SolveError, match="faulty failed: KeyError: 'no licence'"):
            ec.solve(model, {"solver.name": "faulty"})
    finally:
        pyo.SolverFactory.unregister("faulty")
