"""Features together on the starter model, against its equations in SciPy."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec

SHORT = {"horizon": 140, "solver.method": "shooting"}


@pytest.fixture
def town(tmp_path):
    return ec.new(tmp_path / "town")


def past(*rows):
    return {"controls.lockdown.past": pd.DataFrame(rows, columns=["start", "end", "value"])}


def patients(spells, r0=2.5):
    """People in hospital, ten times a day, when each of `spells` gives the lockdown from its day."""

    def rates(_, y, lockdown):
        new = r0 / 6 * (1 - lockdown) * y[0] * y[2]
        return [-new, new - y[1] / 4, y[1] / 4 - y[2] / 6]

    y, load = [0.999, 0.001, 0], {}
    for first, last in pairwise([*spells, 140]):
        times = np.linspace(first, last, 10 * (last - first) + 1)
        path = solve_ivp(rates, (first, last), y, t_eval=times, args=[spells[first]], rtol=1e-9, atol=1e-12).y
        y, load = path[:, -1], load | dict(zip(times, 40_000 * path[2], strict=True))
    return pd.Series(load)


def test_the_smallest_capacity_is_no_peak_that_is_over(town):
    found = ec.smallest_capacity(town, SHORT | past((0, 58, 0), (58, 85, 0.8)))["smallest_in_people"].item()
    load = patients({0: 0, 58: 0.8})
    assert load.max() > 5000
    assert found == pytest.approx(load.loc[85:].max(), rel=2e-3) == pytest.approx(503, rel=3e-3)


def test_the_smallest_capacity_holds_in_every_member(town):
    keys = SHORT | {"controls.lockdown.upper": 0.4, "uncertainty.r0": [2.2, 2.5, 3], "uncertainty.samples": 0}
    row = ec.smallest_capacity(town, keys).iloc[0]
    assert row["smallest_in_people"] == pytest.approx(patients({0: 0.4}, r0=3).max(), rel=2e-3)
    assert (
        ec.solve(town, keys | {"parameters.hospital_capacity": row["smallest"]}).run["status"] == "verified"
    )


@pytest.mark.parametrize(
    ("key", "value"), [("uncertainty.risk", 0.1), ("uncertainty.hospital_capacity", [0.002, 0.003])]
)
def test_the_smallest_capacity_refuses_what_it_cannot_honour(town, key, value):
    with pytest.raises(ec.InputError, match=key):
        ec.smallest_capacity(town, SHORT | {"uncertainty.r0": [2.2, 2.5], key: value})


def test_days_that_the_past_leaves_out_were_idle(town):
    result = ec.solve(town, SHORT | past((50, 64, 0.6)) | {"parameters.hospital_capacity": 0.003})
    assert not result.controls.query("end <= 50")["value"].any()
    load = patients({0: 0, 50: 0.6, 64: 0})
    assert result["peak_hospital_load"] == pytest.approx(load.max(), rel=1e-3)
    assert result["peak_hospital_load_from_today"] == pytest.approx(load.loc[64:].max(), rel=1e-3)
    assert any("from day 0 to 50" in note for note in result.run["notes"])


def test_no_lockdown_is_invented_to_make_a_past_feasible(town):
    assert patients({0: 0, 50: 0.6})[64] > 2500
    with pytest.raises(ec.InfeasibleError, match="leaves out part of the past") as refusal:
        ec.solve(town, SHORT | past((50, 64, 0.6)))
    assert isinstance(refusal.value, ec.InputError)


def test_a_level_entered_in_the_past_lasts_its_min_duration(town):
    levels = {"controls.lockdown.levels": [0, 0.3, 0.6], "controls.lockdown.min_duration": 14}
    controls = ec.solve(town, SHORT | past((0, 28, 0), (28, 35, 0.6)) | levels).controls
    assert set(controls.query("start >= 28 and start < 42")["value"]) == {0.6}


def test_a_rule_waits_until_the_level_of_the_past_has_lasted(town):
    rule = pd.DataFrame({"level": [1, 2], "value": [0, 0.6], "enter_at": [0, 1e6]})
    rule = rule.assign(control="lockdown", signal="hospital_load", every=7, look_ahead=0, min_duration=21)
    result = ec.simulate(town, SHORT | past((0, 28, 0), (28, 35, 0.6)), policy=rule)
    assert result["lockdown_time"] == pytest.approx(21 * 0.6)
    assert result["peak_hospital_load"] == pytest.approx(patients({0: 0, 28: 0.6, 49: 0}).max(), rel=1e-3)


def test_two_models_with_other_costs_are_not_ranked_in_silence(town, tmp_path):
    cubed = ec.new(tmp_path / "cubed")
    same = ec.compare(ec.simulate(town, SHORT), ec.simulate(cubed, SHORT))
    model = tmp_path / "cubed" / "model.py"
    model.write_text(model.read_text().replace("m.lockdown[t] ** 2", "m.lockdown[t] ** 3"))
    other = ec.compare(ec.simulate(town, SHORT), ec.simulate(cubed, SHORT))
    assert [any("objectives differ" in text for text in each.warnings) for each in (same, other)] == [
        False,
        True,
    ]
