from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.analysis.fit.backtest import describe_scores

FRANCE = pd.read_csv(files("epicontrol.data") / "spf_occupancy_france_2020.csv")
SUMMER = FRANCE.iloc[130:201].reset_index(drop=True)


@pytest.fixture(scope="module")
def summer():
    return ec.backtest("general/fit", {"fit.data": SUMMER})


def test_the_table_holds_the_data_and_both_baselines(summer):
    table, data = summer.tables["backtest"], SUMMER.set_index("date")
    assert ",".join(table) == "origin,series,ahead,observed,forecast,lower,upper,trend,flat"
    assert len(table) == 2 * 2 * 3 and set(table["origin"]) == set(SUMMER["date"][[28, 42]])
    for row in table.itertuples():
        values, at = data[row.series].to_numpy(), data.index.get_loc(row.origin)
        assert (row.observed, row.flat) == (values[at + row.ahead], values[at])
        assert row.trend == pytest.approx(values[at] * (values[at] / values[at - 7]) ** (row.ahead / 7))
        assert row.lower < row.forecast < row.upper


def test_what_follows_an_origin_changes_nothing_in_its_forecast(summer):
    changed = SUMMER.iloc[:57].copy()
    changed.loc[29:, ["in_hospital", "in_icu"]] *= 40
    other = ec.backtest("general/fit", {"fit.data": changed})
    for name, key in (("backtest", "origin"), ("backtest_quantiles", "reference_date")):
        own = summer.tables[name][summer.tables[name][key] == SUMMER["date"][28]]
        columns = [each for each in own if each != "observed"]
        pd.testing.assert_frame_equal(other.tables[name][columns], own[columns], check_exact=True)
    assert (other.tables["backtest_scores"]["coverage"] == 0).all()
    assert any("too narrow" in warning for warning in other.warnings)


def test_the_quantiles_are_in_the_hubs_layout_and_give_the_score(summer):
    hub = summer.tables["backtest_quantiles"]
    assert ",".join(hub) == (
        "reference_date,target,horizon,location,target_end_date,output_type,output_type_id,value"
    )
    scores = []
    for _, rows in hub.query("target == 'in_icu' and horizon == 2").groupby("reference_date"):
        seen = SUMMER.set_index("date").loc[rows["target_end_date"].iloc[0], "in_icu"]
        values, total = rows["value"].to_numpy(), abs(seen - rows["value"].iloc[11]) / 2
        assert len(values) == 23 and (np.diff(values) > 0).all()
        # Equation 1 of Bracher et al. (2021), interval by interval.
        for alpha, low, high in zip(2 * rows["output_type_id"][:11], values, values[::-1], strict=False):
            total += alpha / 2 * (high - low + 2 / alpha * (max(low - seen, 0) + max(seen - high, 0)))
        scores.append(total / 11.5)
    own = summer.tables["backtest_scores"].query("series == 'in_icu' and ahead == 14")
    assert own["wis"].item() == pytest.approx(np.mean(scores))


def test_a_model_that_loses_is_said_to(city, tmp_path):
    """With an R0 of 1, the model cannot follow a steady rise of 3% a day."""
    data = pd.DataFrame({"time": range(1, 72), "hospital_load": np.round(300 * 1.03 ** np.arange(71))})
    table = {"data": data, "parameters": ["initial_infected"]}
    result = ec.backtest(city, {"fit": table, "parameters.r0": 1}, first=42)
    assert all("trend" in verdict for verdict in result.tables["backtest_scores"]["verdict"])
    assert "the model loses to last week's trend" in result.warnings[0]
    stored = ec.read(result.save(tmp_path / "out", "none"))
    pd.testing.assert_frame_equal(stored.tables["backtest"], result.tables["backtest"])
    assert describe_scores(stored.tables["backtest_scores"])[1][0] == result.warnings[0]


def test_weekly_rows_of_a_small_place_need_nothing_else(series):
    rows = (FRANCE.iloc[140::7].set_index("date") // 200).assign(in_icu=0, new_deaths=3).reset_index()
    result = ec.fit("general/fit", {"country": "ISL", "fit.data": rows})
    today = result.tables["fit_series"]["time"].max()
    assert series(result, "in_hospital")[today] == pytest.approx(rows["in_hospital"].iloc[-1], rel=0.1)
    assert (result.scenario.horizon, result.scenario.parameters.vaccine_day) == (today + 546, today + 364)
    assert set(result.tables["fit_series"]["series"]) == {"in_hospital"}
    assert any("in_icu is never above zero" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("data", "message"),
    [(SUMMER[:30], "spans 29 days, too few"), (SUMMER.assign(in_hospital=0, in_icu=0), "zero throughout")],
)
def test_data_that_cannot_be_tested_are_refused(data, message):
    with pytest.raises(ec.InputError, match=message):
        ec.backtest("general/fit", {"fit.data": data})
