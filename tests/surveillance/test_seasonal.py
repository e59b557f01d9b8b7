"""The scenarios general/admissions and general/fit_deaths."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec

CASES = Path(__file__).with_name("cases")
OHIO = {"fit.data": CASES / "ohio.csv", "parameters.population": 11_883_304}


@pytest.mark.parametrize(
    ("keys", "peak", "holidays"),
    [
        ({}, -259, [(83, 97)]),
        ({"country": "AUS", "parameters.holidays": "none"}, -78, []),
        (
            {
                "parameters.season_peak": "12-01",
                "parameters.holidays": "28 September to 5 October, 1 Feb to 7 Feb",
            },
            61,
            [(-3, 5), (123, 130)],
        ),
    ],
)
def test_the_model_is_that_of_the_manual(keys, peak, holidays):
    values = {"age_groups": ["0+"], "hospitalised_share": [0.01], "r0": 2.1, "season_amplitude": 0.2}
    keys = keys | {f"parameters.{name}": value for name, value in values.items()}
    scenario = ec.load(
        "general/admissions", keys | {"start_date": date(2025, 10, 1), "parameters.population": 1e6}
    )
    p = scenario.parameters

    def rates(t, x):
        susceptible, exposed, infectious, severe, ward, icu, immune = x
        on_holiday = any(first <= t < last for first, last in holidays)
        transmission = (
            2.1 * (1 + 0.2 * np.cos(2 * np.pi * (t - peak) / 365.25)) * p.holiday_transmission**on_holiday
        )
        infections = susceptible * (transmission / 1.4 * infectious / 1e6 + p.importation)
        worsening = 0.01 * p.severity_factor * p.holiday_admissions**on_holiday * infectious / 1.4
        return [
            immune / p.immunity_days - infections,
            infections - exposed / 1.4,
            (exposed - infectious) / 1.4,
            worsening - severe / 2,
            0.8 * severe / 2 - ward / 5,
            0.2 * severe / 2 - icu / 10,
            infectious / 1.4 - worsening + ward / 5 + icu / 10 - immune / p.immunity_days,
        ]

    first = [0.6 * 999_900, 100, 0, 0, 0, 0, 0.4 * 999_900]
    x = solve_ivp(rates, (0, 182), first, t_eval=range(183), rtol=1e-9, max_step=0.1).y
    states = ec.simulate(scenario, {"parameters.icu_share": [0.2], "parameters.fatality": [0]}).states
    found = states.query("state == 'in_hospital'").set_index("time")["value"].loc[range(183)]
    np.testing.assert_allclose(found, x[4] + x[5], rtol=1e-4, atol=1e-6)


def test_a_day_of_the_year_is_read_exactly_or_refused():
    for key, value in {"season_peak": "Christmas", "holidays": "23 December"}.items():
        with pytest.raises(ec.InputError, match=f'parameters.{key} has "{value}"'):
            ec.build("general/admissions", {f"parameters.{key}": value})


def test_forecasts_for_ohio_score_as_well_as_the_ensembles():
    quantiles = ec.backtest("general/admissions", OHIO, every=28, first=70).tables["backtest_quantiles"]
    hub = pd.read_csv(CASES / "ohio_ensemble.csv")
    rows = quantiles.assign(origin=quantiles["reference_date"], ahead=7 * quantiles["horizon"]).merge(hub)
    gaps = rows["observed"] - rows["value"]
    assert len(rows) == 7 * 4 * 23
    assert (2 * gaps * (rows["output_type_id"] - (gaps < 0))).sum() < rows["ensemble_wis"].sum()


def test_the_fit_leads_to_a_plan_that_keeps_the_beds(tmp_path):
    keys = OHIO | {"fit.data.as_of": "2023-12-02", "parameters.hospital_capacity": 350}
    fit = ec.fit("general/admissions", keys)
    passing = [json.loads(cell)["value"] for cell in fit.tables["draws"]["short_term_factor"]]
    assert np.std(passing, axis=0)[-1] < 0.002 < 0.03 < np.std(passing, axis=0)[10]
    plan = ec.solve(fit.save(tmp_path / "fit", "none"))
    idle = plan.baseline_summary.set_index("quantity")["value"]
    assert plan["peak_in_hospital"] <= 350.5 < idle["peak_in_hospital"]
    assert any("not calibrated" in each for each in plan.warnings)


@pytest.mark.parametrize(
    ("until", "recorded"),
    [("2020-04-30", 15_231), pytest.param("2020-10-19", 22_687, marks=pytest.mark.slow)],
)
def test_french_deaths_are_those_recorded_once_they_are_fitted(until, recorded):
    result = ec.fit("general/fit_deaths", {"fit.until": until})
    assert result["deaths"] == pytest.approx(recorded, rel=0.05)
    assert not any("not calibrated" in each for each in result.run["notes"])
