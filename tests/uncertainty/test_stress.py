import numpy as np
import pandas as pd
import pytest

import epicontrol as ec

FEW = {"uncertainty.samples": 10}


@pytest.fixture(scope="module")
def planned(ward):
    """An effort of 1.5 throughout, which fills the beds on the last day."""
    return ec.solve(ward)


@pytest.fixture(scope="module")
def stressed(planned):
    return ec.stress(planned, FEW, delay=2)


def test_each_sample_follows_the_closed_form(stressed):
    samples = stressed.tables["stress_samples"]
    carried_out = 1.5 * samples["compliance"] * (10 - samples["delay"])
    patients = 10 * samples["parameters.inflow"] - carried_out
    assert samples["peak_use_of_beds"].tolist() == pytest.approx((patients / 5).tolist(), rel=1e-4)
    last = stressed.tables["stress_fan"].query("series == 'patients'").iloc[-1]
    expected = [5, *np.quantile(patients, [0.05, 0.5, 0.95])]
    assert last[["planned", "p05", "median", "p95"]].tolist() == pytest.approx(expected, rel=1e-4)


def test_the_chance_of_exceeding_capacity_by_source(stressed):
    chances = stressed.tables["stress"].set_index("case")["chance_over_beds"]
    assert chances[["as planned", "wrong parameters", "late start"]].tolist() == [0, 0.5, 1]


def test_the_ranking_leaves_out_what_does_not_drive_the_epidemic(planned):
    ranking = ec.stress(planned, {"uncertainty.samples": 1}, delay=3).tables["stress_ranking"]
    assert ranking["factor"].tolist() == ["late start", "partial compliance", "inflow", "inflow"]
    assert ranking["change_in_peak_use_of_beds"].tolist() == pytest.approx([0.9, 0.6, -0.4, 0.4], rel=1e-4)


def test_a_second_test_replaces_the_first(stressed):
    again = ec.stress(stressed, {**FEW, "uncertainty.inflow": [1.0, 1.9]}, delay=0, compliance=1)
    assert again.tables["stress"]["chance_over_beds"].tolist() == [0, 0]
    assert sum("Stress test" in note for note in again.run["notes"]) == 1
    assert again.objective == stressed.objective


def test_the_past_is_neither_late_nor_lax(ward):
    past = pd.DataFrame({"start": [0], "end": [4], "value": [1.5]})
    result = ec.solve(ward, {"controls.effort.past": past})
    ranking = ec.stress(result, {"uncertainty.samples": 1}, delay=0, compliance=0.5).tables["stress_ranking"]
    assert ranking["peak_use_of_beds"][0] == pytest.approx((20 - 4 * 1.5 - 6 * 0.75) / 5, rel=1e-4)


def test_an_excess_in_the_past_is_no_risk(ward):
    past = pd.DataFrame({"start": [0, 4], "end": [4, 6], "value": [0, 5]})
    result = ec.solve(ward, {"controls.effort.past": past})
    tested = ec.stress(result, {**FEW, "uncertainty.inflow": [1.8, 2.0]}, delay=0, compliance=1)
    assert result["peak_patients"] == pytest.approx(8)
    assert tested.tables["stress"]["chance_over_beds"].tolist() == [0, 0]


def test_a_delay_is_in_real_time_when_the_horizon_is_free(ward):
    result = ec.solve(ward, {"parameters.decides": "horizon"})
    ranking = ec.stress(result, {"uncertainty.samples": 1}, delay=1).tables["stress_ranking"]
    late = ranking.set_index("factor").loc["late start", "peak_use_of_beds"]
    assert late == pytest.approx((5 + result.controls["value"][0]) / 5, rel=1e-3)


def test_values_by_group_vary_in_a_stepped_model():
    idle = ec.simulate("bonnans2020/test4", {"horizon": 40})
    varied = ec.stress(idle, {"uncertainty.samples": 2}).run["stress"]["parameters"]
    assert varied["hospital_fatality"] == ["[0.0126, 0.538]", "[0.0154, 0.622]"]
    assert not {"death_weight", "lockdown_cost", "hospital_capacity", "time_step"} & set(varied)


def test_the_charpentier_optimum_is_fragile_on_both_sides(solved):
    changes = {"uncertainty": {"r0": [3.0, 3.6], "samples": 1}}
    tested = ec.stress(solved("charpentier2020/lockdown"), changes, delay=0, compliance=1)
    assert tested.tables["stress_ranking"]["change_in_deaths"].tolist() == pytest.approx(
        [0.81, 0.74], abs=0.005
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"delay": -1}, "delay must be"),
        ({"compliance": 80}, "compliance must be"),
        ({"overrides": {"parameters.inflow": 3}}, "only uncertainty keys"),
        ({"overrides": {"uncertainty.samples": 0}}, "at least 1"),
    ],
)
def test_mistakes_are_named(planned, arguments, message):
    with pytest.raises(ec.InputError, match=message):
        ec.stress(planned, **arguments)
