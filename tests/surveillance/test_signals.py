"""Alert rules and replanning follow the same descriptions of observations as fits."""

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.analysis.rule import setup
from epicontrol.analysis.rule.quick import pick_rules
from epicontrol.analysis.rule.sampler import FutureSampler
from epicontrol.api.alert import read_rule_from_policy
from epicontrol.problem.alert import ReviewTimes
from epicontrol.problem.problem import prepare_problem

TRUE = {"parameters.r0": 1.8, "parameters.seed": 3e-4}
RULE = pd.DataFrame(
    {"level": [1, 2, 3], "value": [0, 0.3, 0.6], "enter_at": [0, 200, 600], "signal": "weekly"}
).assign(control="lockdown", every=7, delay=2)
WEEKLY = {
    "observations.weekly": {"series": "infections", "period": "week", "unit": "per 100,000", "delay": 1}
}


def by_day(result):
    rows = result.controls
    return lambda day: rows["value"][(rows["start"] <= day) & (day < rows["end"])].iloc[0]


@pytest.mark.parametrize("keys", [{}, {"parameters.in_shares": True}, {"parameters.stepped": True}])
def test_a_rule_sees_weekly_totals_in_every_simulator(towns, course, keys):
    scenario = towns(TRUE | WEEKLY | keys)
    result = ec.simulate(scenario, policy=RULE)
    reviews = result.tables["rule_reviews"]
    infected = course(lockdown=by_day(result), stepped="parameters.stepped" in keys)["infected"].to_numpy()
    ends = reviews["time"].to_numpy(int)[2:] - 3
    assert reviews["observed"][:2].isna().all() and set(reviews["level"]) == {1, 2, 3}
    assert list(reviews["observed"][2:]) == pytest.approx(
        (infected[ends] - infected[ends - 7]) / 50, rel=1e-3
    )
    problem = prepare_problem(scenario)
    rule = read_rule_from_policy(RULE, problem)
    calendar = ReviewTimes.from_plan(problem.plan, rule)
    sampler, rules = FutureSampler(problem, 0.0, len(calendar.observed)), pick_rules(rule, None)
    quick = setup.choose_quick_simulator(rules, calendar, sampler)(rules, sampler.exact)
    assert list(quick.levels[:, 0, 0] + 1) == list(reviews["level"])


def test_a_rule_on_weekly_totals_is_replayed_by_chance(towns):
    result = ec.simulate(towns(TRUE | WEEKLY | {"parameters.beds": 4000}), policy=RULE)
    fan = ec.stress(result, {"uncertainty.samples": 20}, stochastic=True).tables["stress_fan"]
    peaks = fan[fan["series"] == "in_hospital"].select_dtypes("number").max()
    assert peaks["median"] == pytest.approx(result["peak_in_hospital"], rel=0.15)


def test_todays_level_comes_from_the_newest_release_in_the_rules_unit(towns):
    rows = pd.DataFrame(
        {
            "as_of": ["2025-11-04", "2025-11-11", "2025-11-11"],
            "week": ["2025-W44", "2025-W44", "2025-W45"],
            "weekly (per million)": [1000, 2000, 4000],
        }
    )
    today = ec.rule(towns(WEEKLY), policy=RULE, observations=rows).tables["rule_today"].iloc[0]
    # The figure for week 44 doubled, so that for week 45 is taken to be half in.
    assert (today["date"], today["level"]) == ("2025-11-11", 3)
    assert (today["earlier"], today["observed"]) == pytest.approx((200, 800))


@pytest.mark.parametrize(
    ("title", "values", "keys"),
    [
        ("weekly", [9, 100, 250], {}),
        ("weekly (people)", [9, 5000, 12_500], {}),
        ("weekly (7-day average)", [9, 100 / 7, 250 / 7], {}),
        ("weekly", [900, 1000, 1250], {"observations.weekly.cumulative": True}),
    ],
)
def test_a_files_figures_are_put_as_the_rule_counts_them(towns, title, values, keys):
    rows = pd.DataFrame({"date": ["2025-10-26", "2025-11-02", "2025-11-09"], title: values})
    today = ec.rule(towns(WEEKLY | keys), policy=RULE, observations=rows).tables["rule_today"].iloc[0]
    assert (today["earlier"], today["observed"], today["level"]) == pytest.approx((100, 250, 2))


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        ({"weekly (14-day total)": [1, 2]}, {}, "period is week"),
        ({"weekly": [1, 2], "age": "60+"}, {}, r"counts only infections\[60\+\]"),
        ({"weekly": [1, 2]}, {"observations.weekly.period": "month"}, "cannot be a month"),
    ],
)
def test_figures_that_are_not_the_rules_are_refused(towns, columns, keys, message):
    rows = pd.DataFrame({"date": ["2025-11-02", "2025-11-09"], **columns})
    with pytest.raises(ec.InputError, match=message):
        ec.rule(ec.load(towns(WEEKLY), keys), policy=RULE, observations=rows)


def test_a_rule_made_for_a_daily_flow_refuses_weekly_totals(towns):
    rows = pd.DataFrame({"week_ending": ["2025-11-02", "2025-11-09"], "infections": [7000, 9000]})
    with pytest.raises(ec.InputError, match=r"summed over the 7 days.*observations.infections.period = 7"):
        ec.rule(towns(), policy=RULE.assign(signal="infections"), observations=rows)


@pytest.mark.parametrize("keys", [{}, {"parameters.stepped": True}])
def test_a_planner_learns_from_weekly_totals(towns, course, keys):
    beliefs = {"uncertainty.r0": {"uniform": [1.5, 2.3]}, "parameters.seed": 3e-4, "parameters.beds": 6000}
    scenario = towns(WEEKLY | beliefs | keys | {"horizon": 70, "replan.signal": "weekly"})
    result = ec.replan(scenario, truth={"r0": 1.8}, every=14)
    seen = result.tables["replan_observations"]
    infected = course(lockdown=by_day(result), stepped=bool(keys), days=70)["infected"].to_numpy()
    assert list(seen["time"]) == list(range(7, 50, 7)) and (seen["known_at"] == seen["time"] + 1).all()
    assert list(seen["value"]) == pytest.approx(np.diff(infected[:50:7]) / 50, rel=1e-3)
    learnt = result.tables["replan_estimates"].query("name == 'r0'")
    assert learnt["estimate"].iloc[-1] == pytest.approx(1.8, rel=1e-3)
