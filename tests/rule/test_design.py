"""Designed rules keep their risk on fresh futures, and are compared honestly."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.analysis.rule import design
from epicontrol.analysis.rule.sampler import FutureSampler
from epicontrol.cli import make_app
from epicontrol.futures.outcomes import count_allowed_breaches
from epicontrol.present.analyses.rule import describe_alert_rule
from epicontrol.problem.problem import prepare_problem

UNCERTAIN = {"uncertainty.growth": {"uniform": [0.05, 0.15]}, "uncertainty.samples": 40}


def peaks_by_hand(rule, count=20_000):
    """The highest number of cases in futures of the test's own, with noise 0.1."""
    random = np.random.default_rng(7)
    growth, cases = random.uniform(0.05, 0.15, count), [np.full(count, 100.0)]
    level, earlier = np.full(count, (rule["first"] == "yes").argmax()), None
    for day in range(60):
        if day and day % 5 == 0:
            seen = cases[day - 2] * random.lognormal(0, 0.1, count)
            trend = 1 if earlier is None else (seen / earlier) ** (rule["look_ahead"][0] / 5)
            level, earlier = np.searchsorted(rule["enter_at"], seen * trend, "right") - 1, seen
        cases.append(cases[-1] * np.exp((growth + 0.1) * rule["value"].to_numpy()[level] - 0.1))
    return np.max(cases, axis=0)


def test_a_design_uses_its_risk_and_does_not_pass_it(towns, tmp_path):
    result = ec.rule(
        towns, {**UNCERTAIN, "rule.noise": 0.1, "rule.risk": 0.1, "controls.contacts.groups": "all"}
    )
    rule, comparison = result.tables["rule"], result.tables["rule_comparison"].set_index("policy")
    assert 0.02 < np.mean(peaks_by_hand(rule) > 1000) < 0.1
    assert len(rule) == 3 and (np.diff(rule["value"]) < 0).all() and (np.diff(rule["enter_at"]) > 0).all()
    assert comparison["futures"].tolist() == [40, 40, 5, 5]

    # The best plan lets the cases grow evenly to the cap, so the fixed one fails whenever growth is faster.
    each = result.tables["rule_futures"].set_index("policy")
    fixed, foreseen = each.loc["fixed plan"], each.loc["perfect foresight"]
    assert comparison["chance_of_breach"]["fixed plan"] == (fixed["parameters.growth"] > 0.1).mean() == 0.5
    best = 120 * (1 - (np.log(10) / 60 + 0.1) / (foreseen["parameters.growth"] + 0.1)) ** 2
    assert foreseen["objective"].tolist() == pytest.approx(best.tolist(), rel=1e-3)
    assert sorted(foreseen["parameters.growth"]) == pytest.approx([0.06, 0.08, 0.1, 0.12, 0.14], abs=0.003)
    assert best.mean() < comparison["mean_objective"]["rule"] < 1.6 * best.mean()

    folder = result.save(tmp_path / "rule", "none")
    assert ec.simulate(folder, policy=folder / "rule.csv").objective == pytest.approx(result.objective)
    said = describe_alert_rule(ec.read(folder))
    assert said == describe_alert_rule(result) and "under the fixed plan, in 50%." in " ".join(said)


def test_no_future_of_the_design_is_a_fresh_one(towns):
    draws = pd.DataFrame({"growth": np.linspace(0.05, 0.15, 30)})
    for uncertainty in (UNCERTAIN, {"uncertainty.draws": draws}):
        sampler = FutureSampler(prepare_problem(towns, uncertainty), 0.1, 3)
        fresh = sampler.draw_test_futures()
        for stage in (0, 1, 99, 100):
            used = sampler.draw_design_futures(len(fresh), stage)
            assert not {each["growth"] for each in used.values} & {each["growth"] for each in fresh.values}
            assert not np.isin(used.errors, fresh.errors).any()


def test_the_margin_for_sampling_error():
    # With no breach in n futures, a risk of 5% is ruled out at 99.9% once 0.95ⁿ < 0.001.
    error = 1 - design.CONFIDENCE
    assert [count_allowed_breaches(count, 0.05, error) for count in (134, 135)] == [-1, 0]
    assert count_allowed_breaches(10**5, 0.05, error) == pytest.approx(5000 - 3.09 * 4750**0.5, abs=3)


def test_given_levels_their_duration_and_the_aftermath_are_kept(towns):
    changes = {"rule.levels": [0.2, 1, 0.6], "controls.contacts.min_duration": 15, "aftermath": 10}
    result = ec.rule(towns, {**changes, "parameters.stepped": True})
    assert result.tables["rule"]["value"].tolist() == [1, 0.6, 0.2]
    rows = result.controls[result.controls["group"] == "north"]
    starts = rows.loc[rows["value"].diff() != 0, "start"]
    assert np.diff([*starts, 60]).min() >= 15
    assert 100 * np.prod((0.9 + 0.2 * rows["value"]) ** (rows["end"] - rows["start"])) * 1.1**10 <= 1001


def test_with_no_cap_the_cost_alone_decides(towns):
    assert ec.rule(towns, {"parameters.beds": 0.0}).objective == 0
    result = ec.rule(towns, {"parameters.beds": 0.0, "parameters.peak_weight": 0.01})
    own, plan, _ = result.tables["rule_comparison"]["mean_objective"]
    assert plan * (1 - 1e-4) <= own <= 1.1 * plan


def test_a_risk_that_cannot_be_met_is_refused(towns):
    with pytest.raises(
        ec.InfeasibleError, match=r"under 5%. The safest breaks one in 4\d\.\d% of 1000 futures"
    ):
        # At these contacts the cases reach the cap if growth is above 0.104.
        ec.rule(towns, {**UNCERTAIN, "rule.levels": [1, 0.677]})


def test_a_design_that_fails_in_the_accurate_simulator_is_no_result(towns, monkeypatch):
    def careless(search):
        vector = search._candidates.bounds[:, 1].copy()
        vector[-4:] = 0
        return design.DesignedRule(search._candidates.decode_final_rule(vector), 1, 0)

    monkeypatch.setattr(design.RuleSearch, "find_best", careless)
    with pytest.raises(ec.SolveError, match="fails its test"):
        ec.rule(towns)


def test_a_rule_runs_on_a_model_of_cohorts():
    rule = {"signal": "hospital_load", "delay": 2, "levels": 2}
    result = ec.rule("richard2020/reduced", {"rule": rule, "horizon": 60})
    own, plan, _ = result.tables["rule_comparison"]["mean_objective"]
    assert plan <= own < 1.5 * plan < result.baseline_summary["value"][0]
    assert (result.controls.groupby("start")["value"].nunique() == 1).all()


def test_the_command_tests_an_edited_rule_and_says_what_applies_today(towns, table, tmp_path):
    def epicontrol(*arguments):
        ran = CliRunner().invoke(
            make_app(), ["rule", str(towns), *map(str, arguments)], catch_exceptions=False
        )
        assert ran.exit_code == 0, ran.output
        return ran.output

    table.assign(enter_at=[0, 3000, 6000], name=["Green", "Amber", "Red"]).to_csv(
        tmp_path / "mine.csv", index=False
    )
    said = epicontrol("--policy", tmp_path / "mine.csv", "--set", "rule.noise=0.1", "--out", tmp_path / "out")
    assert "3,000 to under 6,000" in said and "breaks a limit in 100.0% of 50 fresh futures" in said
    assert "The rule against plans" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "out" / "rule_reviews.png").exists() and (tmp_path / "out" / "rule_fan.png").exists()

    (tmp_path / "seen.csv").write_text("jour;hosp\n2026-03-01;1000\n2026-03-06;2000\n")
    column = ("--set", "rule.observations.column=hosp")
    said = epicontrol("--policy", tmp_path / "mine.csv", "--observations", tmp_path / "seen.csv", *column)
    assert said.startswith("Level 2 applies today, 8 Mar 2026: contacts at 0.6.") and "4,000 when" in said
