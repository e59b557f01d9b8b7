"""Rt from a model's flows, against closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet

import epicontrol as ec

CASES = Path(__file__).parents[1] / "outside" / "cases"


def make_model(*names, **first):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 100))
    for name in names:
        m.add_component(name, pyo.Var(m.t))
        m.component(name)[0].fix(first.get(name, 0))
    return m


def test_cholera_counts_from_person_to_person_through_the_water(series):
    half = pd.DataFrame({"start": [50], "end": [100], "control": ["chlorine"], "value": [0.6]})
    result = ec.simulate(CASES / "cholera", policy=half)
    rt, time = series(result, "Rt"), series(result, "S").index
    decay = 0.33 + 0.5 * 0.6 * ((time >= 50) & (time < 100))
    assert rt[0] == pytest.approx(2.1438, abs=5e-5)
    assert list(rt) == pytest.approx(list(0.8 * series(result, "S") / 1e6 * 10 / decay / (0.065 + 2.2493e-5)))
    assert result.baseline_states.query("state == 'Rt'")["value"].iloc[0] == rt[0]


@pytest.mark.parametrize("recovers_to", ["S", "R"])
def test_a_mosquito_begins_no_generation(recovers_to, series):
    m = make_model("S", "I", "R", "Sv", "Ev", "Iv", S=990, I=10, Sv=5000)
    living = lambda m, t: m.Sv[t] + m.Ev[t] + m.Iv[t]  # noqa: E731
    ec.flow("infection", m.S, m.I, lambda m, t: 0.15 * m.Iv[t] / (m.S[t] + m.I[t] + m.R[t]))
    ec.flow("recovery", m.I, m.component(recovers_to), 1 / 7)
    ec.flow("waning", m.R, m.S, 0.01)
    ec.flow("hatching", None, m.Sv, total=lambda m, t: 0.1 * living(m, t))
    ec.flow("bite", m.Sv, m.Ev, lambda m, t: 0.12 * m.I[t] / (m.S[t] + m.I[t] + m.R[t]))
    ec.flow("incubation", m.Ev, m.Iv, 1 / 8)
    for state in (m.Sv, m.Ev, m.Iv):
        ec.flow(f"death_{state.name}", state, None, 0.1)
    ec.people(m.S, m.R, infected=m.I)
    result = ec.simulate(m)
    mosquitoes = 0.12 * series(result, "Sv") / 1000 * 7 * (1 / 8) / (1 / 8 + 0.1)
    assert list(series(result, "Rt")) == pytest.approx(
        list(mosquitoes * 0.15 / 0.1 * series(result, "S") / 1000)
    )


def test_people_who_are_ill_still_count_in_the_population(series):
    m = make_model("S", "I", S=700, I=300)
    ec.flow("infection", m.S, m.I, lambda m, t: 0.5 * m.I[t] / (m.S[t] + m.I[t]))
    ec.flow("recovery", m.I, m.S, 0.2)
    ec.people(m.S, infected=m.I)
    rt = series(ec.simulate(m), "Rt")
    assert [rt.iloc[0], rt.iloc[-1]] == pytest.approx([2.5 * 0.7, 1])


def test_the_susceptible_may_be_what_is_left(series):
    m = make_model("I", I=300)
    ec.flow("infection", None, m.I, total=lambda m, t: 0.5 * (1000 - m.I[t]) * m.I[t] / 1000)
    ec.flow("recovery", m.I, None, 0.2)
    ec.people(infected=m.I)
    assert series(ec.simulate(m), "Rt").iloc[0] == pytest.approx(2.5 * 0.7)


def test_stages_steps_and_a_carrier_that_is_not_called_infected(series):
    m = make_model("S", "C", "R", S=0.99)
    ec.stepped(m.t, 0.5)
    m.I = ec.staged(m.t, stages=3)
    m.I[0, 1].fix(0.01)
    ec.flow("infection", m.S, m.I, lambda m, t: 0.3 * sum(m.I[t, :]) + 0.01 * m.C[t])
    ec.flow("chronic", m.I, m.C, 0.2)
    ec.flow("recovery", m.C, m.R, 0.05)
    ec.people(m.S, m.C, m.R, infected=m.I)
    result = ec.simulate(m)
    assert list(series(result, "Rt")) == pytest.approx(list((0.3 / 0.2 + 0.01 / 0.05) * series(result, "S")))


def test_a_reservoir_that_grows_by_itself_has_no_rt(series):
    m = make_model("S", "I", "B", S=100, I=1)
    ec.flow("infection", m.S, m.I, lambda m, t: 1e-4 * m.B[t])
    ec.flow("recovery", m.I, m.S, 0.2)
    ec.flow("shedding", None, m.B, total=lambda m, t: m.I[t] + 0.1 * m.B[t] * (1 - m.B[t] / 1000))
    ec.people(m.S, infected=m.I)
    assert ec.simulate(m).states.query("state == 'Rt'")["value"].isna().all()


def test_by_age_it_starts_at_r0_and_follows_the_measures(series):
    cuts = {f"parameters.{each}_cut": 0.5 for each in ("home", "school", "work", "other")}
    levers = ["school_closure", "work_restriction", "social_distancing"]
    policy = pd.DataFrame({"start": 1, "end": 14, "control": levers, "value": 1})
    keys = {"country": "KEN", "horizon": 28, "aftermath": 0, "parameters.initial_infected": 1e-8}
    rt = series(ec.simulate("general/lockdown", keys | cuts, policy=policy), "Rt")
    assert list(rt[[0, 7, 14]]) == pytest.approx([3, 1.5, 3], rel=1e-3)


def test_a_model_keeps_its_own_rt(tmp_path, series):
    starter = ec.simulate(ec.new(tmp_path / "city"))
    assert list(series(starter, "Rt")) == pytest.approx(list(series(starter, "rt")))
    m = ec.build(tmp_path / "city")
    m.Rt = pyo.Expression(m.t, rule=lambda m, t: 7 + m.susceptible[t])
    assert np.all(series(ec.simulate(m), "Rt").between(7, 8))


def make_two_strains(**first):
    m = make_model("S", "I", "J", "R", **first)
    ec.flow("infection", m.S, m.I, lambda m, t: 0.3 * m.I[t] / 1e6)
    ec.flow("variant", m.S, m.J, lambda m, t: 0.8 * m.J[t] / 1e6)
    ec.flow("recovery", m.I, m.R, 0.2)
    ec.flow("variant_recovery", m.J, m.R, 0.2)
    ec.people(m.S, m.R, infected=[m.I, m.J])
    return m


def test_an_exit_that_has_run_out_counts_at_its_present_rate(series):
    m = make_two_strains(S=998_000, I=2000)
    ec.flow("isolation", m.I, m.R, total=lambda m, t: 100 * m.I[t] / (m.I[t] + 200))
    result = ec.simulate(m)
    expected = 0.3 * series(result, "S") / 1e6 / (0.2 + 100 / (series(result, "I") + 200))
    assert list(series(result, "Rt")) == pytest.approx(list(expected))


@pytest.mark.parametrize(("first", "r0"), [({"I": 10}, 1.5), ({"I": 10, "J": 1}, 4), ({}, 4)])
def test_a_strain_that_nobody_has_counts_only_if_nobody_is_infected(first, r0, series):
    assert series(ec.simulate(make_two_strains(S=1e6, **first)), "Rt")[0] == pytest.approx(r0)
