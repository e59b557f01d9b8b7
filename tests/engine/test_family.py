"""A model that is compiled once gives what a fresh build gives, whatever `build` does with its parameters."""

import pytest

import epicontrol as ec
from epicontrol.problem.family import ModelFamily

MODEL = """
import math
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
import epicontrol as ec

PARAMETERS = {"a": 0.5, "first": 2.0, "shares": [0.25, 0.75]}

def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(3 * p.first)
    m.b = pyo.Param(initialize=p.a, mutable=True)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == RATE)
    ec.cost(m, "level", final=m.x)
    return m
"""


@pytest.mark.parametrize(
    ("rate", "symbolic", "expected"),
    [
        ("p.a**2 + 1 / p.first", True, 4.25),
        ("m.b * p.shares[1]", True, 1.2),
        ("max(p.a, 1)", True, 2),
        ("7 if p.a > 1 else p.a", True, 7),
        ("math.sqrt(p.a)", False, 2**0.5),
        ("np.sqrt(p.a)", False, 2**0.5),
        ("np.array([p.a, 1]).sum()", False, 3),
        ("int(p.a)", False, 2),
        ("3 if t < p.a / 2 else 1", False, 2),
        ("[p.a, 1, 1][int(t)]", False, 1.5),
    ],
)
def test_other_values_give_the_right_answer(tmp_path, rate, symbolic, expected):
    (tmp_path / "model.py").write_text(MODEL.replace("RATE", f"({rate})"))
    (tmp_path / "scenario.toml").write_text('model = "model.py"')
    values = {"a": 2.0, "first": 4.0, "shares": [0.4, 0.6]}
    family = ModelFamily(ec.load(tmp_path), values)
    member = family(values)
    assert (family._compiled is not None) == symbolic
    assert member.simulator(member.resting).objective == pytest.approx(12 + 2 * expected, rel=1e-8)


def test_a_study_is_built_no_more_once_it_is_compiled(monkeypatch):
    scenario, values = (
        ec.load("charpentier2020/lockdown", {"horizon": 100}),
        {"r0": 3.6, "initial_infected": 1e-3},
    )
    expected = ec.simulate(scenario, {"parameters": values}).objective
    family = ModelFamily(scenario, values)
    monkeypatch.setattr(
        "epicontrol.problem.family.prepare_problem", lambda *_: pytest.fail("it was built again")
    )
    member = family(values)
    assert member.simulator(member.resting).objective == pytest.approx(expected, rel=1e-7)
    with pytest.raises(ec.InputError, match="r0"):
        family({"r0": -1.0})
