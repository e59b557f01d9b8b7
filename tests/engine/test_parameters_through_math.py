"""A parameter moves the answer of every analysis, however the model takes its value."""

import math

import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec

MODEL = """
import math
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
import epicontrol as ec

PARAMETERS = {"x": 1.0}

def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.S, m.I, m.R, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 0.5))
    m.S[0].fix(1e6 - 100), m.I[0].fix(100)
    FIRST
    ec.flow("infection", m.S, m.I, lambda m, t: (1 - m.u[t]) * 1.6 / 7 * (FACTOR) * m.I[t] / 1e6)
    ec.flow("recovery", m.I, m.R, 1 / 7)
    ec.people(m.S, m.R, infected=[m.I])
    ec.cost(m, "infections", final=m.R)
    ec.cost(m, "effort", running=lambda m, t: m.u[t] ** 2, weight=1e4)
    return m
"""
FACTORS = {
    "math.exp(p.x) if 30 <= t < 32 else 1": lambda x, t, recovered: math.exp(x) if 30 <= t < 32 else 1,
    "pyo.Expr_if(m.R[t] > math.pow(10, 3 + p.x), 0.6, 1)": lambda x, t, r: 0.6 if r > 10 ** (3 + x) else 1,
    "1 + max(0, math.log(p.x / 1.2))": lambda x, t, recovered: 1 + max(0, math.log(x / 1.2)),
    "1.2 if math.sqrt(p.x) > 1.1 else 1": lambda x, t, recovered: 1.2 if x > 1.21 else 1,
}
FESTIVAL = next(iter(FACTORS))


@pytest.fixture
def scenario(tmp_path):
    def write(factor, first="pass"):
        (tmp_path / "model.py").write_text(MODEL.replace("FACTOR", factor).replace("FIRST", first))
        (tmp_path / "scenario.toml").write_text(
            'model = "model.py"\nhorizon = 140\n[controls.u]\ninterval = 35'
        )
        return tmp_path

    return write


def recovered(factor, x, until=140):
    y = [1e6 - 100, 100, 0]
    for start, end in ((0, 30), (30, 32), (32, until)):

        def rates(t, y, start=start):
            new = 1.6 / 7 * FACTORS[factor](x, start, y[2]) * y[0] * y[1] / 1e6
            return [-new, new - y[1] / 7, y[1] / 7]

        y = solve_ivp(rates, (start, end), y, rtol=1e-10, atol=1e-8).y[:, -1]
    return y[2]


@pytest.mark.parametrize("factor", FACTORS)
def test_in_a_stress_test(scenario, factor):
    varied = {"uncertainty.x": [0.5, 2.0], "uncertainty.samples": 4}
    found = ec.stress(ec.simulate(scenario(factor)), varied, delay=0, compliance=1).tables["stress_samples"]
    assert list(found["objective"]) == pytest.approx(
        [recovered(factor, x) for x in found["parameters.x"]], rel=1e-4
    )


def test_in_a_fit(scenario):
    rows = pd.DataFrame({"time": range(35, 100, 7)})
    rows["R"] = [recovered(FESTIVAL, 2.2, time) for time in rows["time"]]
    fitted = ec.fit(scenario(FESTIVAL), {"fit.data": rows, "fit.parameters": ["x"]})
    assert fitted.scenario.parameters["x"] == pytest.approx(2.2, rel=1e-3)


def test_in_sensitivities(scenario):
    low, result, high = (ec.solve(scenario(FESTIVAL), {"parameters.x": x}) for x in (0.99, 1, 1.01))
    (derivative,) = ec.sensitivities(result)["derivative"]
    assert derivative == pytest.approx((high.objective - low.objective) / 0.02, rel=0.01)


RISING = {"parameters.x": {"start": [0, 30, 32], "value": [1, math.e, 1]}}


@pytest.mark.parametrize(
    "first",
    [
        "m.b = pyo.Param(initialize=p.x)",
        "m.b = pyo.Param(initialize=1 * p.x + 0.0, mutable=True)",
        "m.b = pyo.Var(); m.b.fix(p.x)",
        "m.c = pyo.Param(m.t, initialize=p.x); m.b = 1",
        "m.c = pyo.Var(m.t); m.c.fix(p.x); m.b = 1",
    ],
)
def test_a_table_in_time_is_not_frozen_at_its_first_value(scenario, first):
    with pytest.raises(ec.InputError, match=r"parameters\.x cannot vary in time"):
        ec.simulate(scenario("m.b", first), RISING)


def test_taking_a_tables_value_outside_a_rule_is_warned_of(scenario):
    result = ec.simulate(scenario("b", "b = pyo.value(p.x)"), RISING)
    assert any("parameters.x varies in time" in each for each in result.warnings)


def test_a_table_in_time_passes_through_a_timed_param_and_an_initial_value(scenario):
    first = "m.b = pyo.Param(m.t, initialize=lambda m, t: p.x); m.I[0].fix(100 * p.x)"
    result = ec.simulate(scenario("m.b[t]", first), RISING)
    assert result.objective == pytest.approx(recovered(FESTIVAL, 1), rel=1e-6)
    assert not any("varies in time" in each for each in result.warnings)
