"""A control's `past` is kept, and only the rest is chosen."""

import pandas as pd
import pytest

import epicontrol as ec

SHOOTING = {"solver.method": "shooting", "controls.transmission.interval": 0.5}


def past(*rows):
    return {"controls.transmission.past": pd.DataFrame(rows, columns=["start", "end", "value"])}


def test_the_past_is_kept_and_the_rest_is_optimised(series):
    result = ec.solve("miclo2020/example", SHOOTING | past((0, 1, None), (1, 2.2, 0.4)))
    controls = result.controls
    assert set(controls.query("end <= 1")["value"]) == {1.0}
    assert list(controls.query("start >= 1 and end <= 2.2")["value"]) == pytest.approx([0.4] * 3)
    assert 2.2 in set(controls["start"])
    assert series(result, "infected").max() == pytest.approx(0.2, rel=1e-3)


def test_a_simulation_follows_the_past_then_rests():
    rows = (1, 3, 0.4)
    kept = ec.simulate("miclo2020/example", past(rows))
    given = ec.simulate("miclo2020/example", policy=past(rows)["controls.transmission.past"])
    assert kept.objective == pytest.approx(2 * 0.6)
    assert kept["peak_infected"] == pytest.approx(given["peak_infected"])


def test_an_empty_value_is_no_intervention_under_any_parameters():
    result = ec.simulate("miclo2020/example", past((0, 5, None)) | {"parameters.free_transmission": 0.8})
    assert set(result.controls["value"]) == {0.8}


@pytest.mark.parametrize("method", ["shooting", "collocation"])
def test_a_cap_broken_in_the_past_is_reported_and_binds_afterwards(series, method):
    changes = SHOOTING | past((0, 5.5, 1), (5.5, 12, 0)) | {"solver.method": method}
    result = ec.solve("miclo2020/example", changes | {"parameters.infected_cap": 0.05})
    infected = series(result, "infected")
    assert infected.max() > 0.2
    assert infected.loc[12:].max() == pytest.approx(0.05, rel=1e-3)
    assert any("exceeds infected_cap" in warning for warning in result.warnings)


def test_a_cap_that_is_still_broken_today_is_infeasible():
    with pytest.raises(ec.InfeasibleError, match="infected_cap"):
        ec.solve("miclo2020/example", SHOOTING | past((0, 6, 1)))


def test_a_past_whose_last_row_has_no_end_is_warned_of():
    table = pd.DataFrame({"start": [0, 2], "value": [1, 0.4]})
    warnings = ec.simulate("miclo2020/example", {"controls.transmission.past": table}).warnings
    assert any("nothing is left to choose" in warning for warning in warnings)


def test_a_past_outside_the_range_is_refused():
    with pytest.raises(ec.InputError, match=r"controls\.transmission\.past is 70 at time 2"):
        ec.simulate("miclo2020/example", past((2, 4, 70)))


def test_a_stepped_model_keeps_the_past_of_one_group():
    table = pd.DataFrame({"start": [3], "end": [10], "group": ["60+"], "value": [0.5]})
    changes = {"controls.lockdown.past": table}
    with pytest.raises(ec.InputError, match="differs between groups"):
        ec.simulate("bonnans2020/test4", changes | {"controls.lockdown.groups": "all"})
    result = ec.simulate("bonnans2020/test4", changes | {"controls.lockdown.groups": "each"})
    assert result["lockdown_time[60+]"] == pytest.approx(3.5)
    assert result["lockdown_time[0-59]"] == 0
