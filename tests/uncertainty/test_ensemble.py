import numpy as np
import pytest

import epicontrol as ec

THREE = {"uncertainty.inflow": [1.0, 2.0, 3.0], "uncertainty.samples": 0}


@pytest.fixture(scope="module")
def safe(ward):
    return ec.solve(ward, {**THREE, "uncertainty.samples": 10, "solver.name": "ipopt"})


def test_the_worst_member_sets_the_plan(safe):
    effort, nominal = 3 - 5 / 10, 2 - 5 / 10
    assert safe.controls["value"].tolist() == pytest.approx([effort] * 10, rel=1e-5)
    assert safe.objective == pytest.approx(10 * effort**2, rel=1e-5)
    assert safe["price_of_safety"] == pytest.approx(10 * (effort**2 - nominal**2), rel=1e-5)
    assert safe.prices.set_index("limit")["price"].to_dict() == pytest.approx(
        {"parameters.beds": -2 * effort}, rel=1e-3
    )
    use = safe.tables["members"].query("member == 3").set_index("plan")["peak_use_of_beds"]
    assert use.to_dict() == pytest.approx({"this plan": 1, "nominal plan": 3}, rel=1e-4)


def test_the_risk_on_fresh_samples(safe):
    chances = safe.tables["risk"].set_index("case")["chance_over_beds"]
    assert chances.to_dict() == {"this plan": 0, "nominal plan": 0.5}
    assert safe["chance_over_beds"] == 0


def test_a_distributions_tail_is_reported_as_risk(ward):
    result = ec.solve(ward, {"uncertainty": {"inflow": {"uniform": [1, 3]}, "members": 2, "samples": 8}})
    assert result.objective == pytest.approx(10 * (2.5 - 0.5) ** 2, rel=1e-5)
    assert result["chance_over_beds"] == 0.25
    assert any("25% of fresh samples" in warning for warning in result.warnings)


@pytest.mark.parametrize("how", [{}, {"parameters.stepped": True}, {"solver.method": "collocation"}])
def test_the_expected_cost_is_minimised(ward, how):
    inflows = np.array([1.0, 1.5, 3.5])
    changes = {**THREE, **how, "uncertainty.inflow": inflows, "parameters.weight": 0.1, "parameters.beds": 99}
    result, effort = ec.solve(ward, changes), inflows.mean() / 2
    assert result.objective == pytest.approx(10 * effort**2 + 10 * np.mean((inflows - effort) ** 2), rel=1e-5)
    assert result["cost_effort"] + result["cost_left"] == pytest.approx(result.objective)
    assert result["own_objective"] == pytest.approx(10 * effort**2 + 10 * (2 - effort) ** 2, rel=1e-5)
    assert ec.simulate(ward, changes, policy=result).objective == pytest.approx(result.objective)


def test_levels_are_honoured(ward):
    result = ec.solve(ward, {**THREE, "controls.effort.levels": [0, 2, 3]})
    assert sorted(result.controls["value"]) == [2] * 5 + [3] * 5
    assert result["continuous_objective"] == pytest.approx(62.5, rel=1e-5)


def test_members_share_a_decision_made_once(ward):
    result = ec.solve(ward, {**THREE, "parameters.decides": "prevention"})
    assert [result["prevention"], result.objective] == pytest.approx([1.25, 20 * 1.25**2], rel=1e-4)


def test_infeasibility_names_the_member(ward):
    with pytest.raises(ec.InfeasibleError, match=r"with inflow = 3\b") as refusal:
        ec.solve(ward, {**THREE, "controls.effort.upper": 2})
    assert refusal.value.smallest == pytest.approx({"parameters.beds": 10}, rel=1e-3)


def test_a_sweep_plans_for_every_member(ward):
    table = ec.sweep(ward, {"parameters.beds": [5, 10]}, overrides=THREE, workers=1)
    assert table["objective"].tolist() == pytest.approx([62.5, 40], rel=1e-5)


def test_the_saved_scenario_keeps_its_uncertainty(safe, tmp_path):
    safe.save(tmp_path / "safe")
    assert ec.read(tmp_path / "safe").tables["risk"].equals(safe.tables["risk"])
    assert "Risk on fresh samples" in (tmp_path / "safe/report.html").read_text(encoding="utf-8")
    replayed = ec.simulate(tmp_path / "safe")
    assert replayed.tables["members"]["peak_use_of_beds"].tolist() == pytest.approx([2, 4, 6])


def test_changes_made_in_python_are_not_lost_silently(ward):
    model = ec.build(ward, THREE)
    model.effort.setub(4)
    with pytest.raises(ec.InputError, match="changes made in Python"):
        ec.solve(model)


def test_members_must_share_their_controls(ward):
    with pytest.raises(ec.InputError, match="one policy cannot serve"):
        ec.solve(ward, {"uncertainty.stepped": [False, True]})


def test_one_charpentier_lockdown_holds_the_beds_for_each_r0():
    hard = {"parameters.icu_limit": "hard", "horizon": 140, "controls.lockdown.interval": 7}
    result = ec.solve(
        "charpentier2020/lockdown", {**hard, "uncertainty": {"r0": [3.0, 3.3, 3.6], "samples": 0}}
    )
    for r0 in (3.0, 3.3, 3.6):
        alone = ec.simulate("charpentier2020/lockdown", {**hard, "parameters.r0": r0}, policy=result.controls)
        assert alone["peak_icu"] <= 1.001 * 0.0002 * 67_063_703
    assert result["price_of_safety"] > 0
