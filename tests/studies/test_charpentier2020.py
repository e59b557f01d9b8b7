import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec
from epicontrol.models.charpentier2020 import figures, reproduce
from epicontrol.models.charpentier2020.rates import clinical_rates

LOCKDOWN = "charpentier2020/lockdown"
SHOOTING = {"solver.method": "shooting"}


def test_rates_are_those_of_table_1():
    p = ec.load(LOCKDOWN).parameters
    rates = clinical_rates(p)
    assert p.r0 * rates.removal == pytest.approx(0.436, abs=5e-4)
    assert rates.admission == pytest.approx(0.00232, abs=5e-6)
    found = (rates.recovery, rates.discharge, rates.worsening, rates.icu_recovery, rates.icu_death)
    assert found == pytest.approx((0.130, 0.048, 0.091, 0.078, 0.02), abs=5e-4)
    assert rates.overflow_death == 2


def test_no_control_is_the_first_row_of_table_2():
    found = reproduce.measured(ec.solve("charpentier2020/no_control"))
    columns = ("susceptible at the end, %", "recovered at the end, %", "deaths, ‰", "peak infected, %")
    assert [round(found[column], 1) for column in columns] == [4.2, 94.8, 9.8, 33.7]


def test_every_lever_against_the_equations_written_out(series):
    lockdown, virologic, antibody, discount, horizon = 0.2, 0.03, 0.02, 0.004, 150
    result = ec.simulate(
        LOCKDOWN,
        {
            "horizon": horizon,
            "controls.lockdown.fixed": lockdown,
            "controls.virologic_tests.fixed": virologic,
            "controls.antibody_tests.fixed": antibody,
            "parameters.virologic_sensitivity": 0.7,
            "parameters.antibody_sensitivity": 0.9,
            "parameters.discount_rate": discount,
            "parameters.icu_capacity_gain": 0.5,
        },
    )
    ir, ih, hr, hu = 0.9745 / 7.5, 0.0255 / 11, 0.818 / 17.15, 0.091

    def rates(t, y):
        s, i, i_found, r, r_found, h, u, _, _ = y
        over = max(u - 2e-4 * (1 + 0.5 * min(t / 60, 1)), 0)
        new, found, immune = (1 - lockdown) * 3.3 * (ir + ih) * s * i, 0.7 * virologic * i, 0.9 * antibody * r
        saved, dying, q = 0.8 / 10.23 * (u - over), 0.02 * (u - over) + 2 * over, s + i + r
        squares = (
            (1 - (1 - lockdown) * q - r_found) ** 2 + (virologic * q + ih * i) ** 2 + (antibody * q) ** 2
        )
        return [
            *(-new, new - found - (ir + ih) * i, found - (ir + ih) * i_found, ir * i - immune),
            *(ir * i_found + immune + hr * h + saved, ih * (i + i_found) - (hr + hu) * h),
            *(hu * h - saved - dying, dying, np.exp(-discount * t) * (1e5 * dying + squares + 5e4 * over)),
        ]

    *states, cost = solve_ivp(rates, (0, horizon), [0.995, 0.005, *[0] * 7], rtol=1e-10, atol=1e-14).y[:, -1]
    names = ["susceptible", "infected_undetected", "infected_detected", "recovered_undetected"]
    names += ["recovered_detected", "hospital", "icu", "dead"]
    assert result["unweighted_icu_overflow"] > 0
    assert result.objective == pytest.approx(cost, rel=1e-6)
    assert [series(result, name).iloc[-1] for name in names] == pytest.approx(states, rel=1e-4)


def test_lockdown_holds_the_icu_full_and_rt_at_one(solved, series):
    result = solved(LOCKDOWN)
    assert result.objective == pytest.approx(270.347, rel=1e-4)
    assert series(result, "icu").max() < 2e-4 * 1.002
    assert series(result, "icu")[100:300].to_numpy() == pytest.approx(2e-4, rel=2e-3)
    assert series(result, "rt")[100:300].mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("scenario", [LOCKDOWN, "charpentier2020/hard_icu_limit"])
def test_icu_price_is_the_slope_of_the_optimum(solved, scenario):
    middle = solved(scenario)
    low, high = (
        ec.solve(scenario, SHOOTING | {"parameters.icu_capacity": beds}, start=middle).objective
        for beds in (1.96e-4, 2.04e-4)
    )
    price = middle.prices.set_index("limit")["price"]["parameters.icu_capacity"]
    assert price == pytest.approx((high - low) / 8e-6, rel=0.02)


def test_phase_diagram_marks_the_plateau(solved, series):
    result = solved(LOCKDOWN)
    lines = {line.get_label(): line for line in figures.phase(result).axes[0].lines}
    plateau = 100 * series(result, "infected_undetected")[150:250].mean()
    assert lines["I*, which fills the ICU"].get_ydata()[0] == pytest.approx(plateau, rel=0.01)
    assert lines["Herd immunity S*"].get_xdata()[0] == pytest.approx(100 / 3.3)


def test_time_plots_accumulate_the_economic_cost(solved):
    result = solved(LOCKDOWN)
    panels = {axes.get_title("left"): axes for axes in figures.figures(result)["time_plots"].axes}
    drawn = panels["Economic cost so far (days)"].lines[0].get_ydata()[-1]
    assert drawn == pytest.approx(result["unweighted_economy"], rel=0.01)


@pytest.mark.parametrize("key", ["r0", "icu_capacity", "days_to_icu"])
def test_figures_take_a_parameter_that_varies(key):
    value = ec.load(LOCKDOWN).parameters[key]
    table = {"time": [0, 50], "value": [value, 1.2 * value]}
    result = ec.simulate(LOCKDOWN, {"horizon": 100, f"parameters.{key}": table})
    assert set(figures.figures(result)) == {"phase", "time_plots"}
