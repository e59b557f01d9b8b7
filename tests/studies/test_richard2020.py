import io

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import epicontrol as ec
from epicontrol.models.richard2020 import figures
from epicontrol.models.richard2020.comparisons import block_means, deaths_averted, equal_cost
from epicontrol.models.richard2020.reproduce import epidemic

REDUCED = "richard2020/reduced"


def by_group(result, state):
    rows = result.states[result.states["state"] == state]
    return rows.pivot_table("value", "time", "group", sort=False)


def table(text):
    return pd.read_csv(io.StringIO(text))


TWO_GROUPS = {
    "parameters.age_groups": ["0-59", "60+"],
    "data.population": table("age,population\n0-59,8000000\n60+,2000000"),
    "data.contacts": table("age,0-59,60+\n0-59,10,1\n60+,5,3"),
    "data.severity": table("age,hospitalised,hospital_fatality\n0-59,0.02,0\n60+,0.2,0"),
    "data.life_table": table("age,death_probability\n0-59,0\n60+,0"),
    "data.initial_ages": table("age,patients\n0-59,1\n60+,3"),
    "parameters.initial_severe": 4,
}


def test_no_control_matches_an_independent_implementation():
    found = epidemic(ec.simulate("richard2020/no_control"))
    assert found["deaths"] == pytest.approx(685_907, rel=2e-3)
    assert found["α"] == pytest.approx(0.7242, rel=1e-3)
    assert found["peak day, hospital"] == pytest.approx(51.6, abs=1)
    assert found["infected, %"] == pytest.approx(92.24, abs=0.1)


def test_deaths_hardly_depend_on_the_step():
    coarse, fine = (ec.simulate(REDUCED, {"parameters.infection_age_step": step}) for step in (1, 0.25))
    assert coarse["deaths"] == pytest.approx(fine["deaths"], rel=1e-3)


def test_the_optimum_and_its_comparisons_match_an_independent_implementation(solved):
    optimum = solved("richard2020/cost_medium")
    assert optimum.objective <= 82_122 * 1.003
    assert deaths_averted(optimum) == pytest.approx(0.9166, abs=0.01)
    assert block_means(optimum).objective == pytest.approx(87_548, rel=3e-3)
    under_25 = ec.simulate("richard2020/under_25")
    assert under_25["cost_lockdown"] == pytest.approx(optimum["cost_lockdown"], rel=0.02)
    assert deaths_averted(under_25) == pytest.approx(0.0138, abs=0.005)


def test_force_of_infection_in_two_unequal_groups_equals_a_hand_calculation():
    policy = table("start,end,control,group,value\n0,120,lockdown,60+,0.4")
    result = ec.simulate(REDUCED, TWO_GROUPS | {"parameters.infection_age_step": 0.25}, policy=policy)

    def shed(isolation):
        def profile(i):
            return 3 / 5.65 * (i / 5.65) ** 2 * np.exp(-((i / 5.65) ** 3)) * isolation ** -max(i - 5.2, 0)

        return quad(profile, 0, 22, points=[5.2])[0]

    between = (1 / 2e6 + 5 / 8e6) / 2
    contacts = np.array([[10 / 8e6, between], [between, 3 / 2e6]])
    q = np.array([0.02, 0.2])
    infected = np.array([1, 3]) / (0.5 * q)
    omega = 0.5 * (q * shed(10) + (1 - q) * shed(2)) + 0.5 * 0.1 * shed(1)
    susceptible = np.array([8e6, 2e6]) - infected
    alpha = 3.3 / max(np.linalg.eigvals(susceptible[:, None] * contacts * omega))
    # The first cases are spread evenly over 25.2 days of infection.
    expected = np.array([1, 0.6]) * alpha * (contacts @ (infected * omega / 25.2))
    assert result["transmission_scale"] == pytest.approx(alpha, rel=1e-4)
    assert by_group(result, "force_of_infection").iloc[0].to_numpy() == pytest.approx(expected, rel=1e-3)
    assert result["population"] == 1e7


def test_one_group_ends_at_the_final_size_of_its_r0():
    overrides = TWO_GROUPS | {"parameters.age_groups": ["0+"], "parameters.r0": 2, "horizon": 250}
    result = ec.simulate(REDUCED, overrides)
    attack = result["infections"] / result["population"]
    assert attack > 0.5
    assert attack == pytest.approx(1 - np.exp(-2 * attack), rel=1e-3)


@pytest.mark.parametrize(("capacity", "doubled"), [(1e12, 1), (1e-6, 2)])
def test_saturation_doubles_the_death_rate_of_patients(capacity, doubled):
    severity = table("age,hospitalised,hospital_fatality\n0-59,0.1,0.3\n60+,0.1,0.3")
    overrides = {"data.severity": severity, "parameters.hospital_capacity": capacity, "horizon": 200}
    result = ec.simulate(REDUCED, TWO_GROUPS | overrides)
    assert result["deaths"] == pytest.approx(0.05 * result["infections"] * (1 - 0.7**doubled), rel=2e-3)
    indirect = by_group(result, "dead_indirect").iloc[-1].sum()
    assert indirect / result["deaths"] == pytest.approx((doubled - 1) / 2, abs=1e-3)


def test_a_hard_cap_holds_and_binds():
    overrides = {"parameters.control_cost": 1e4, "parameters.infection_age_step": 3}
    cap = 0.8 * ec.solve(REDUCED, overrides)["peak_hospital_load"]
    capped = ec.solve(REDUCED, overrides | {"parameters.max_hospital_load": cap, "solver.name": "lbfgsb"})
    assert capped["peak_hospital_load"] == pytest.approx(cap, rel=1e-3)


def test_continuation_reaches_the_capped_optimum_of_newtons_method(monkeypatch):
    overrides = {
        "horizon": 240,
        "parameters.control_cost": 1e4,
        "parameters.infection_age_step": 3,
        "parameters.max_hospital_load": 350_000,
    }
    newton = ec.solve(REDUCED, overrides | {"solver.method": "collocation"})
    monkeypatch.setattr("epicontrol.solvers.gradient.MOST_STATES_AS_UNKNOWNS", 0)
    monkeypatch.setattr(
        "epicontrol.solvers.gradient._minimise_by_lbfgsb", lambda *_: pytest.fail("it fell back")
    )
    capped = ec.solve(REDUCED, overrides | {"solver.name": "lbfgsb"})
    assert capped["peak_hospital_load"] == pytest.approx(350_000, rel=1e-3)
    assert capped.objective == pytest.approx(newton.objective, rel=1e-3)


@pytest.mark.parametrize("ages", ["all", "0-49"])
def test_an_equal_cost_lockdown_costs_the_same_and_does_worse(solved, ages):
    optimum = solved(REDUCED)
    rival = equal_cost(optimum, ages)
    assert rival["cost_lockdown"] == pytest.approx(optimum["cost_lockdown"], rel=1e-9)
    assert rival["deaths"] > optimum["deaths"]
    assert rival.controls.query("value > 0")["start"].min() == 7


def test_block_means_keep_each_band_s_time_in_lockdown(solved):
    optimum = solved(REDUCED)
    means = block_means(optimum, days=30)
    assert means["lockdown_time[70+]"] == pytest.approx(optimum["lockdown_time[70+]"])
    assert means.controls.groupby("group")["value"].nunique().max() == 4


def test_the_figures_show_the_result(solved):
    result = solved(REDUCED)
    attack = figures.figures(result)["epidemic_by_age"].axes[0].lines[0].get_ydata()
    people = by_group(result, "susceptible").iloc[0]
    assert attack @ people == pytest.approx(result["infections"], rel=0.01)
    deaths = figures.side_by_side({"Optimum": result}).axes[-1].lines[0].get_ydata()
    assert deaths.sum() == pytest.approx(result["deaths"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"parameters.age_groups": ["0-24", "25-69"]}, "age_groups leaves out"),
        ({"parameters.age_groups": ["0-24", "30+"]}, "age_groups.*gap"),
        ({"parameters.initial_severe": 1e7}, "initial_severe .* must be below"),
        ({"parameters.susceptibility": 0}, "r0 cannot be reached"),
        ({"data.severity": table("age,hospitalised\n0+,0.1")}, "no column hospital_fatality"),
    ],
)
def test_impossible_inputs_are_refused(overrides, message):
    with pytest.raises(ec.InputError, match=message):
        ec.build(REDUCED, overrides)
