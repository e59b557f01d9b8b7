import pandas as pd
import pytest

from epicontrol.analysis.rule import design

TOWNS = """
import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.town = pyo.Set(initialize=["north", "south"])
    m.cases = pyo.Var(m.t, m.town)
    m.change = DerivativeVar(m.cases)
    m.contacts = pyo.Var(m.t, m.town, bounds=(0, 1))
    m.cases[0, "north"].fix(30)
    m.cases[0, "south"].fix(70)
    growth = math.sqrt(p.growth**2) if p.rebuilt else p.growth

    @m.Constraint(m.t, m.town)
    def balance(m, t, a):
        surge = (p.surge if t >= 30 else 0) * m.contacts[t, a] if p.surge else 0
        return m.change[t, a] == ((growth + 0.1) * m.contacts[t, a] + surge - 0.1) * m.cases[t, a]

    ec.control(m.contacts, idle=1)
    ec.unit("people", m.cases)
    if p.beds:
        ec.cap(m.cases, p.beds, name="beds")
    ec.cost(m, "closure", running=lambda m, t: sum((1 - m.contacts[t, a]) ** 2 for a in m.town))
    ec.cost(m, "peak", peak=lambda m, t: sum(m.cases[t, a] for a in m.town), weight=p.peak_weight)
    if p.stepped:
        ec.stepped(m.t, 1)
    return m
"""
SCENARIO = """
model = "towns.py"
horizon = 60
start_date = 2026-01-05
[solver]
method = "shooting"
[parameters]
growth = 0.1
surge = 0.0
beds = 1000.0
peak_weight = 0.0
stepped = false
rebuilt = false
[rule]
control = "contacts"
signal = "cases"
delay = 2
every = 5
levels = 3
"""


@pytest.fixture(scope="session")
def towns(tmp_path_factory):
    """100 cases in two towns grow at the rate 0.2 × contacts − 0.1, so every course has a closed form."""
    folder = tmp_path_factory.mktemp("towns")
    (folder / "towns.py").write_text(TOWNS)
    (folder / "towns.toml").write_text(SCENARIO)
    return folder / "towns.toml"


@pytest.fixture
def table():
    """A rule as a person might write it."""
    levels = {"level": [1, 2, 3], "value": [1.0, 0.6, 0.1], "enter_at": [0, 300, 600]}
    timing = {"look_ahead": 5, "every": 5, "delay": 2}
    return pd.DataFrame({**levels, "control": "contacts", "signal": "cases", **timing})


@pytest.fixture(autouse=True)
def small_search(monkeypatch):
    monkeypatch.setattr(
        design,
        "_STAGES",
        (
            design.RuleSearchStage(8, 20, 15),
            design.RuleSearchStage(32, 16, 8),
            design.RuleSearchStage(64, 10, 4),
        ),
    )
    monkeypatch.setattr(design, "_SCANNED", 128)
