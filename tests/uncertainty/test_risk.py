"""In the ward, a plan of effort e breaks the beds exactly when the inflow is above e + 0.5."""

import pytest
from scipy import stats

import epicontrol as ec
from epicontrol.api import risk
from epicontrol.futures import draws
from epicontrol.futures.outcomes import count_allowed_breaches

WIDE = {"uncertainty.inflow": {"uniform": [1, 3]}, "uncertainty.members": 2}
QUICK = {**WIDE, "uncertainty.risk": 0.2, "parameters.stepped": True}


def true_chance(result):
    return max(3 - (result.controls["value"].mean() + 0.5), 0) / 2


@pytest.fixture(scope="module")
def held(ward):
    return ec.solve(ward, {**QUICK, "parameters.weight": 0.01})


def test_the_true_chance_is_within_the_risk_and_the_very_worst_are_let_go(held):
    assert 0.01 < true_chance(held) < 0.2
    record = held.run["risk"]
    assert held["chance_over_beds"] == record["over"] / record["samples"]
    exact = stats.binomtest(record["over"], record["samples"], alternative="less").proportion_ci(0.97)
    assert record["upper_bound"] == pytest.approx(exact.high) and exact.high <= 0.2
    assert not held.warnings


def test_samples_that_join_have_no_weight(held):
    effort, members = held.controls["value"].mean(), held.tables["members"].query("plan == 'this plan'")
    assert members["weight"].tolist() == [0.5, 0.5, 0]
    left = sum((10 * (inflow - effort)) ** 2 for inflow in (1.5, 2.5)) / 2
    assert held.objective == pytest.approx(10 * effort**2 + 0.01 * left, rel=1e-5)
    assert ec.simulate(held.scenario, policy=held).objective == pytest.approx(held.objective)


def test_the_reported_samples_chose_no_member(held):
    uncertainty = held._loaded_scenario.uncertainty
    tested = [
        each["inflow"] for each in draws.draw_independent_samples(held._loaded_scenario, uncertainty, 50, 0)
    ]
    assert held.tables["risk"]["worst_use_of_beds"][0] == pytest.approx(
        10 * (max(tested) - held.controls["value"].mean()) / 5, rel=1e-4
    )
    assert not set(tested) & set(held.tables["members"]["parameters.inflow"])


def test_a_plan_that_fails_its_test_is_tightened_or_refused(ward, monkeypatch):
    guides = draws.draw_search_samples

    def mild_at_first(scenario, uncertainty, count, attempt):
        return guides(scenario, uncertainty, count, attempt) if attempt else [{"inflow": 1.0}] * count

    monkeypatch.setattr(risk, "draw_search_samples", mild_at_first)
    few = {**QUICK, "uncertainty.samples": 20}
    result = ec.solve(ward, few)
    assert result.run["risk"]["samples"] == 40
    assert true_chance(result) < 0.2
    monkeypatch.setattr(risk, "draw_search_samples", lambda *given: [])
    with pytest.raises(ec.SolveError, match=r"could not be shown to be met: .* of 80 fresh samples"):
        ec.solve(ward, few)


def test_a_plan_at_the_risk_passes_one_time_in_twenty_at_most():
    chances = [
        stats.binom.cdf(count_allowed_breaches(200 * n, 0.05, error), 200 * n, 0.05)
        for n, error in risk._TESTS
    ]
    assert 0.03 < sum(chances) <= 0.05


def test_futures_out_of_reach_are_allowed_only_within_the_risk(ward):
    assert true_chance(ec.solve(ward, {**QUICK, "controls.effort.upper": 2.45})) < 0.2
    with pytest.raises(ec.InfeasibleError, match=r"(?s)risk = 0.2 could not be shown.*with inflow = 2\.[89]"):
        ec.solve(ward, {**QUICK, "controls.effort.upper": 2.05})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"uncertainty.samples": 15},
            "samples is 15, too few to show a risk of 0.2, which takes at least 16",
        ),
        ({"uncertainty.risk": 5}, "such as 0.05, not 5"),
        ({"uncertainty.risk": 0}, "such as 0.05, not 0"),
        ({"uncertainty.risk": "5%"}, "such as 0.05"),
        ({"uncertainty.risk": [0.05]}, "such as 0.05"),
        ({"uncertainty.inflow": None}, "needs a parameter that is uncertain"),
    ],
)
def test_mistakes(ward, changes, message):
    with pytest.raises(ec.InputError, match=message):
        ec.solve(ward, {**QUICK, **changes})


def test_a_risk_needs_a_hard_cap():
    with pytest.raises(ec.InputError, match="hard cap, and this model has none"):
        ec.solve("charpentier2020/lockdown", {"uncertainty": {"r0": [3.3], "risk": 0.05}, "horizon": 20})


def test_a_parameter_may_be_named_risk(ward, tmp_path):
    for name in ("ward.py", "ward.toml"):
        (tmp_path / name).write_text((ward.parent / name).read_text().replace("inflow", "risk"))
    scenario, stepped = tmp_path / "ward.toml", {"parameters.stepped": True}
    listed = ec.solve(scenario, {**stepped, "uncertainty": {"risk": [1.0, 3.0], "samples": 0}})
    assert listed.objective == pytest.approx(62.5, rel=1e-5)
    assert "risk" not in listed.run

    (tmp_path / "draws.csv").write_text("risk\n" + "".join(f"{1 + at / 20}\n" for at in range(41)))
    both = {**stepped, "uncertainty": {"draws": str(tmp_path / "draws.csv"), "members": 2, "risk": 0.2}}
    result = ec.solve(scenario, both)
    assert true_chance(result) < 0.2
    assert any("chance among those" in note for note in result.run["notes"])
    with pytest.raises(ec.InputError, match="41 rows, too few"):
        ec.solve(scenario, {**both, "uncertainty": {**both["uncertainty"], "risk": 0.05}})
