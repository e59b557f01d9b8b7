import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.cli import make_app


@pytest.fixture(params=["collocation", "shooting"])
def method(request):
    return {"solver.method": request.param}


@pytest.fixture
def tank():
    """Make x' = u from x(0) = 1, with no cost yet."""

    def make(horizon=1, points=(), bounds=(None, None)):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, horizon), initialize=points)
        m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=bounds)
        m.dx = DerivativeVar(m.x)
        m.x[0].fix(1)
        m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
        ec.control(m.u)
        return m

    return make


@pytest.fixture
def sir():
    """Make an SIR epidemic with R0 = 3 and no cost yet. The states sum to `size`."""

    def make(horizon=100, size=1.0, infected=1e-3, population=None):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, horizon))
        m.S, m.I, m.R = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
        m.u = pyo.Var(m.t, bounds=(0, 1))
        m.dS, m.dI, m.dR = DerivativeVar(m.S), DerivativeVar(m.I), DerivativeVar(m.R)
        m.S[0].fix(size * (1 - infected))
        m.I[0].fix(size * infected)
        m.R[0].fix(0)
        m.new = pyo.Expression(m.t, rule=lambda m, t: 0.6 * (1 - m.u[t]) * m.S[t] * m.I[t] / size)
        m.S_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dS[t] == -m.new[t])
        m.I_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dI[t] == m.new[t] - 0.2 * m.I[t])
        m.R_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dR[t] == 0.2 * m.I[t])
        ec.control(m.u, interval=4)
        ec.people(m.S, m.R, infected=m.I, population=population)
        return m

    return make


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Work in the folder that `epicontrol new` writes."""
    monkeypatch.chdir(ec.new(tmp_path / "project").parent)
    return tmp_path / "project"


@pytest.fixture
def cli():
    return lambda *words: CliRunner().invoke(make_app(), list(map(str, words)), catch_exceptions=False)
