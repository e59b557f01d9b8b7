"""Without noise, a fit finds the values that made its data."""

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec

TRUTH = {"r0": 3.1, "initial_infected": 2e-4}


def close_to(truth):
    return pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize(("scale", "unit"), [(1, "share"), (1e6, "people")])
def test_shares_or_counts_with_gaps(fit_city, epidemic, estimates, scale, unit):
    frame = epidemic(30)[["hospital_load", "recovered"]].drop([4, 5, 17]) * scale
    frame.loc[[9, 10, 30], "recovered"] = np.nan
    result = fit_city(frame)
    assert estimates(result) == close_to(TRUTH)
    series = result.tables["fit_series"]
    assert set(series["unit"]) == {unit}
    assert series.groupby("series").size().to_dict() == {"hospital_load": 27, "recovered": 24}
    assert list(series["fitted"]) == close_to(list(series["observed"]))
    assert result.warnings == []


def test_a_truth_far_from_the_first_guess(fit_city, epidemic, estimates):
    truth = {"r0": 7, "initial_infected": 1e-6}
    assert estimates(fit_city(epidemic(80, **truth)[["infectious"]])) == close_to(truth)


def test_past_levels_between_dates(fit_city, epidemic, estimates):
    frame = epidemic(60, lockdown=lambda day: 0.7 if 20 <= day < 40 else 0.3 * (day >= 40))[["infectious"]]
    frame.index = pd.date_range("2021-02-01", periods=61, name="date").strftime("%d/%m/%Y")
    periods = [
        {"control": "lockdown", "start": "2021-02-21", "end": "2021-03-13"},
        {"control": "lockdown", "start": "2021-03-13", "value": 0.3},
    ]
    result = fit_city(frame.iloc[10:], {"start_date": "2021-02-01"}, periods=periods)
    assert estimates(result) == close_to(TRUTH | {"lockdown from 2021-02-21": 0.7})


def test_mapped_columns_are_summed_and_later_rows_ignored(fit_city, epidemic, estimates):
    shares = epidemic(30)
    frame = pd.DataFrame({"Ever Ill": shares["infectious"] + shares["recovered"], "rainfall": 3.0})
    frame.loc[26:, "Ever Ill"] = 0.9
    result = fit_city(frame, columns={"ever_ill": ["infectious", "recovered"]}, until=25)
    assert estimates(result) == close_to(TRUTH)
    assert "The fit does not use rainfall." in result.run["notes"]


@pytest.mark.parametrize(
    ("scenario", "state", "last", "truth"),
    [
        ("charpentier2020/lockdown", "hospital", 40, {"r0": 2.6, "initial_infected": 3e-4}),
        ("miclo2020/france", "infected", 6, {"free_transmission": 1.1, "initial_infected": 3e-4}),
        ("sir_practical/linear", "infected", 30, {"free_transmission": 0.4, "initial_infected": 5000}),
        ("bonnans2020/test4", "dead", 30, {"growth_rate": 0.1}),
    ],
)
def test_bundled_models(series, estimates, scenario, state, last, truth):
    made = ec.simulate(scenario, {f"parameters.{name}": value for name, value in truth.items()})
    data = series(made, state).loc[:last].rename(state).reset_index()
    result = ec.fit(scenario, {"fit": {"data": data, "parameters": list(truth)}})
    assert estimates(result) == close_to(truth)
    onward = series(ec.simulate(result.scenario), state)
    assert list(onward.loc[[last, onward.index[-1]]]) == pytest.approx(
        list(series(made, state).loc[[last, onward.index[-1]]]), rel=1e-2, abs=1e-9
    )


def test_a_list_is_fitted_by_group(estimates):
    short = {"horizon": 25}
    made = ec.simulate("bonnans2020/test4", short | {"parameters.hospital_fatality": [0.03, 0.4]})
    dead = made.states.query("state == 'dead' and time <= 20")
    data = dead.pivot(index="time", columns="group", values="value").rename(columns="dead[{}]".format)
    table = {"data": data.reset_index(), "parameters": ["hospital_fatality"]}
    result = ec.fit("bonnans2020/test4", short | {"fit": table})
    assert estimates(result) == close_to({"hospital_fatality[0-59]": 0.03, "hospital_fatality[60+]": 0.4})
    assert result.scenario.parameters.hospital_fatality == close_to((0.03, 0.4))
