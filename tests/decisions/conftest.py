import shlex
import sys

import pytest
from typer.testing import CliRunner

from epicontrol.cli import make_app

MODEL = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

PARAMETERS = {"rate": 0.3, "beds": 0.12, "death_weight": 20.0}
DATA = {"recovery": None}


def build(p):
    from town_rates import recovery

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.s, m.i, m.lockdown = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 0.8))
    m.ds, m.di = DerivativeVar(m.s), DerivativeVar(m.i)
    m.s[0].fix(0.98)
    m.i[0].fix(0.02)
    m.new = pyo.Expression(m.t, rule=lambda m, t: p.rate * (1 - m.lockdown[t]) * m.s[t] * m.i[t])
    m.falls = pyo.Constraint(m.t, rule=lambda m, t: m.ds[t] == -m.new[t])
    m.rises = pyo.Constraint(m.t, rule=lambda m, t: m.di[t] == m.new[t] - recovery(p.data.recovery) * m.i[t])
    ec.control(m.lockdown)
    ec.cap(m.i, p.beds, name="beds")
    ec.cost(m, "lockdown", running=lambda m, t: m.lockdown[t] ** 2)
    ec.cost(m, "deaths", running=m.new, weight=p.death_weight)
    return m
"""
FILES = {
    "model.py": MODEL,
    "town_rates.py": "def recovery(file):\n    return float(file.content.split()[1])\n",
    "recovery.csv": "rate\n0.1\n",
    "scenario.toml": 'model = "model.py"\nhorizon = 56\ndata.recovery = "recovery.csv"\n'
    'controls.lockdown.interval = 7\nsolver.method = "shooting"\n',
}


@pytest.fixture
def town(tmp_path, monkeypatch):
    """A user's small SIR model, with a data file and a module of its own, in the working directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "town_rates", raising=False)
    (tmp_path / "town").mkdir()
    for name, text in FILES.items():
        (tmp_path / "town" / name).write_text(text)
    return "town"


@pytest.fixture
def command():
    return lambda line: CliRunner().invoke(make_app(), shlex.split(line), catch_exceptions=False)
