"""What follows the horizon: always shown, and counted where the scenario says so."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import epicontrol as ec

PEOPLE, FATALITY = 1e6, 0.01
HALF = pd.DataFrame({"start": [0], "end": [100], "control": ["u"], "value": [0.65]})


def sird(transmission, horizon=100, step=None):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, horizon))
    if step:
        ec.stepped(m.t, step)
    m.S, m.I, m.R, m.D = (pyo.Var(m.t) for _ in range(4))
    m.dS, m.dI, m.dR, m.dD = (DerivativeVar(each) for each in (m.S, m.I, m.R, m.D))
    m.u = pyo.Var(m.t, bounds=(0, 1))
    for state, first in zip((m.S, m.I, m.R, m.D), (0.999, 0.001, 0, 0), strict=True):
        state[0].fix(first)
    m.new_infections = pyo.Expression(
        m.t, rule=lambda m, t: transmission(m, t) * (1 - m.u[t]) * m.S[t] * m.I[t]
    )
    m.S_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dS[t] == -m.new_infections[t])
    m.I_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dI[t] == m.new_infections[t] - 0.2 * m.I[t])
    m.R_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dR[t] == 0.2 * (1 - FATALITY) * m.I[t])
    m.D_balance = pyo.Constraint(m.t, rule=lambda m, t: m.dD[t] == 0.2 * FATALITY * m.I[t])
    m.objective = pyo.Objective(expr=m.D[horizon])
    ec.control(m.u)
    ec.people(m.S, m.R, infected=m.I, dead=m.D, population=PEOPLE)
    ec.unit("share per day", m.new_infections)
    return m


def by_scipy(transmission, step=None):
    """The deaths and the infections from day 100 to day 465."""

    def rates(t, x, u):
        new = transmission(None, t) * (1 - u) * x[0] * x[1]
        return np.array([-new, new - 0.2 * x[1], 0.2 * FATALITY * x[1]])

    states = [np.array([0.999, 0.001, 0])]
    for span, u in (((0, 100), 0.65), ((100, 465), 0)):
        x = states[-1]
        if step:
            for t in np.arange(*span, step):
                x = x + step * rates(t, x, u)
        else:
            x = solve_ivp(rates, span, x, args=(u,), rtol=1e-9, atol=1e-14, max_step=1).y[:, -1]
        states.append(x)
    change = (states[2] - states[1]) * PEOPLE
    return change[2], -change[0]


RULES = {
    "constant": lambda m, t: 0.6,
    "rising with time": lambda m, t: 0.6 + 1e-3 * t,
    "changing before the horizon": lambda m, t: 0.6 if t < 50 else 0.5,
    "changing after the horizon": lambda m, t: 0.6 if t < 105 else 0.25,
    "seasonal": lambda m, t: 0.5 + 0.2 * math.cos(t / 30),
    "flat until the horizon": lambda m, t: float(np.interp(t, [0, 100, 130], [0.6, 0.6, 0.2])),
}


@pytest.mark.parametrize("step", [None, 0.5])
@pytest.mark.parametrize("name", RULES)
def test_the_epidemic_is_carried_on_for_a_year_by_the_models_own_rules(name, step):
    result = ec.simulate(sird(RULES[name], step=step), policy=HALF)
    found = result["deaths_after_horizon"], result["infections_after_horizon"]
    assert found == pytest.approx(by_scipy(RULES[name], step), rel=1e-4)
    assert result["time_after_horizon"] == 365
    assert any("grows again after the horizon" in each for each in result.warnings)
    deaths = result.tables["aftermath"].query("series == 'deaths'")["value"]
    assert deaths.iloc[-1] == pytest.approx(result["deaths"] + found[0])
    assert result.states["time"].max() == 100


def test_a_misread_later_rule_is_not_reported(monkeypatch):
    from epicontrol.problem import sequel

    read = sequel.compile_model

    def halved(*given, **named):
        system = read(*given, **named)
        return system.with_substitutions([system.w], [system.w / 2])

    monkeypatch.setattr(sequel, "compile_model", halved)
    result = ec.simulate(sird(RULES["seasonal"]), policy=HALF)
    assert "aftermath" not in result.tables
    assert any("not verified" in each for each in (*result.warnings, *result.run["notes"]))


@pytest.mark.parametrize("given", ["list", "Param"])
def test_a_model_whose_table_ends_says_so(given):
    table = [0.6 - day / 1000 for day in range(101)]

    def by_param(m, t):
        if m.component("beta") is None:
            m.beta = pyo.Param(m.t, initialize={0: 0.6, 100: 0.5}, mutable=True)
        return m.beta[t]

    result = ec.simulate(sird(by_param if given == "Param" else lambda m, t: table[int(t)]), policy=HALF)
    assert not result.summary["quantity"].str.contains("after").any()
    assert any("cannot be carried on" in each for each in (*result.warnings, *result.run["notes"]))
    assert "cannot be carried on" in result._repr_html_()


def test_an_epidemic_that_is_over_is_not_warned_of():
    result = ec.simulate(sird(RULES["constant"]))
    assert result["deaths_after_horizon"] < 1
    assert not any("horizon" in each for each in result.warnings)
    assert not ec.solve("miclo2020/example").warnings


@pytest.mark.parametrize(
    ("scenario", "deaths"),
    [("richard2020/cost_medium", 319_902), ("charpentier2020/death_weight_high", 646_827)],
)
def test_the_papers_plans_are_undone_after_their_horizon(scenario, deaths):
    result = ec.solve(scenario)
    assert result["deaths"] + result["deaths_after_horizon"] == pytest.approx(deaths, rel=0.01)
    assert any("grows again after the horizon" in each for each in result.warnings)


@pytest.fixture
def starter(tmp_path):
    return ec.new(tmp_path / "starter")


SHORT = {"horizon": 105, "aftermath": 235}


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_a_planned_aftermath_keeps_its_cap_with_idle_controls(starter, method):
    undone = ec.solve(starter, {"horizon": 90, "solver.method": method})
    assert undone["peak_hospital_load_after_horizon"] > 2000 * 1.01

    result = ec.solve(starter, {"horizon": 90, "aftermath": 250, "solver.method": method})
    assert result.controls["end"].max() == 90
    assert result.states["time"].max() == 340
    assert not result.warnings
    # A plain model of the same length, with no measures where the policy has no rows, is the reference.
    longer = ec.simulate(starter, {"horizon": 340}, policy=result.controls)
    assert longer["peak_hospital_load"] <= 2000 * 1.001
    assert longer.objective == pytest.approx(result.objective)
    assert longer["infections"] == pytest.approx(result["infections"] + result["infections_after_horizon"])
    assert longer["infections_after_horizon"] == pytest.approx(result["infections_after_aftermath"], abs=1)


def test_a_cap_that_only_the_aftermath_breaks_is_said_to(starter):
    with pytest.raises(ec.InfeasibleError, match="a longer horizon may help"):
        ec.solve(starter, {"horizon": 50, "aftermath": 100})


def test_final_costs_are_taken_at_the_end_of_the_aftermath_in_which_no_policy_acts():
    policy = pd.DataFrame({"start": [0], "end": [500], "value": [0.5]})
    result = ec.simulate("bonnans2020/test4", {"horizon": 60, "aftermath": 100}, policy=policy)
    longer = ec.simulate("bonnans2020/test4", {"horizon": 160}, policy=policy.assign(end=60))
    assert result.objective == pytest.approx(longer.objective)
    assert result["deaths"] + result["deaths_after_horizon"] == pytest.approx(longer["deaths"])
    assert result["deaths_after_horizon"] > 0.1 * result["deaths"]


def test_levels_and_the_discretised_model_honour_the_aftermath(starter):
    tiered = ec.tiers(starter, [0, 0.2, 0.4, 0.6], SHORT)
    assert tiered.controls["end"].max() == 105
    assert ec.simulate(starter, {"horizon": 340}, policy=tiered.controls)["peak_hospital_load"] <= 2002
    m = ec.discretise(starter, SHORT)
    assert m.t.last() == 340
    assert all(m.lockdown[t].fixed and m.lockdown[t].value == 0 for t in m.t if t > 105)


@pytest.mark.parametrize(
    ("scenario", "overrides", "words"),
    [
        ("miclo2020/example", {"aftermath": -1}, "aftermath"),
        ("bonnans2020/test4", {"aftermath": 0.5}, "step"),
        ("miclo2020/example", {"aftermath": 1e9}, "aftermath makes the problem too large"),
    ],
)
def test_a_bad_aftermath_is_refused(scenario, overrides, words):
    with pytest.raises(ec.InputError, match=words):
        ec.simulate(scenario, overrides)


def test_a_model_with_its_own_end_cannot_be_given_an_aftermath(starter):
    code = starter.parent / "model.py"
    code.write_text(code.read_text().replace("p.horizon", "364"))
    with pytest.raises(ec.InputError, match=r"aftermath of 10.*p\.horizon"):
        ec.solve(starter, {"aftermath": 10})
