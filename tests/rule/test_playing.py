"""A given rule is played as a person with a calculator would play it."""

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.analysis.rule import setup
from epicontrol.analysis.rule.quick import pick_rules
from epicontrol.analysis.rule.sampler import FutureSampler
from epicontrol.api.alert import read_rule_from_policy
from epicontrol.problem.alert import ReviewTimes, simulate_under_alert_rule
from epicontrol.problem.problem import prepare_problem


def by_hand(stepped=False, delay=2, hold=0, first=1.0):
    """The contacts and the cases on each day under the rule of the fixture `table`."""
    cases, contacts, level, since = [100.0], [], first, 0
    for day in range(60):
        if day % 5 == 0 and day >= delay and (day - since >= hold or not day) and day + hold <= 60:
            seen = cases[day - delay]
            seen *= seen / cases[day - delay - 5] if day >= delay + 5 else 1
            wanted = 0.1 if seen >= 600 else 0.6 if seen >= 300 else 1.0
            level, since = wanted, since if wanted == level else day
        contacts.append(level)
        cases.append(cases[-1] * (1 + (0.2 * level - 0.1) if stepped else np.exp(0.2 * level - 0.1)))
    return contacts, cases


def daily(result, town="north"):
    rows = result.controls[result.controls["group"] == town]
    return [rows.loc[rows["start"] <= day, "value"].iloc[-1] for day in range(60)]


@pytest.mark.parametrize(
    ("stepped", "delay", "hold"), [(False, 2, 0), (True, 2, 0), (False, 0, 0), (False, 7, 12)]
)
def test_the_levels_and_the_cost_are_those_worked_out_by_hand(towns, table, stepped, delay, hold):
    policy = table.assign(delay=delay, min_duration=hold)
    result = ec.simulate(towns, {"parameters.stepped": stepped}, policy=policy)
    contacts, cases = by_hand(stepped, delay, hold)
    assert len(set(contacts)) > 1
    assert daily(result) == daily(result, "south") == contacts
    assert result.objective == pytest.approx(2 * sum((1 - each) ** 2 for each in contacts))
    assert result["peak_cases"] == pytest.approx(max(cases))
    again = ec.simulate(towns, {"parameters.stepped": stepped}, policy=result.controls)
    assert again.objective == pytest.approx(result.objective)


def test_the_first_level_holds_until_data_arrive(towns, table):
    result = ec.simulate(towns, policy=table.assign(first=["", "", "yes"], delay=7))
    assert daily(result) == by_hand(delay=7, first=0.1)[0]
    assert daily(result)[:11] == [0.1] * 10 + [1.0]


def test_the_rule_sees_only_the_past(towns, table):
    """A surge begins on day 30. With data 7 days old, the review of day 40 is the first that can know."""
    calm, surge = (
        ec.simulate(towns, {"parameters.surge": each}, policy=table.assign(delay=7)) for each in (0.0, 2.0)
    )
    one, other = (each.tables["rule_reviews"].set_index("time") for each in (calm, surge))
    pd.testing.assert_frame_equal(one.loc[:35], other.loc[:35])
    assert daily(calm)[:40] == daily(surge)[:40]
    assert other.loc[40, "observed"] > 1.5 * one.loc[40, "observed"]
    assert daily(calm) != daily(surge)


def test_a_signal_may_be_one_group_and_each_group_keeps_its_bounds(towns, table):
    south = table.assign(signal="cases[south]", enter_at=0.7 * table["enter_at"])
    assert daily(ec.simulate(towns, policy=south)) == by_hand()[0]
    result = ec.simulate(towns, {"controls.contacts.lower": [0.0, 0.5]}, policy=table)
    assert (min(daily(result)), min(daily(result, "south"))) == (0.1, 0.5)


def test_controls_are_idle_in_the_aftermath(towns, table):
    result = ec.simulate(towns, {"aftermath": 20}, policy=table)
    assert result.controls["end"].max() == 60
    last = result.states.query("state == 'cases' and time == 80")["value"].sum()
    assert last == pytest.approx(by_hand()[1][-1] * np.exp(0.1 * 20))


def test_a_model_in_shares_is_observed_in_people(tmp_path, table):
    policy = table.assign(control="lockdown", signal="infectious", value=[0, 0.3, 0.7], every=7)
    result = ec.simulate(ec.new(tmp_path / "starter"), policy=policy)
    shares = result.states[result.states["state"] == "infectious"].set_index("time")["value"]
    reviews = result.tables["rule_reviews"].iloc[1:]
    assert reviews["observed"].tolist() == pytest.approx(
        (1e6 * shares[reviews["time"] - 2]).tolist(), rel=1e-6
    )
    assert result.tables["rule"]["unit"][0] == "people"


@pytest.mark.parametrize(
    "changes",
    [
        {"parameters.peak_weight": 0.01},
        {"parameters.stepped": True, "aftermath": 5},
        {"parameters.rebuilt": True, "parameters.surge": 0.05, "controls.contacts.budget": 20},
    ],
)
def test_the_quick_player_agrees_with_the_accurate_one(towns, table, changes):
    problem = prepare_problem(
        towns, {"uncertainty.growth": [0.05, 0.15], "uncertainty.samples": 4, **changes}
    )
    rule = read_rule_from_policy(table, problem)
    calendar = ReviewTimes.from_plan(problem.plan, rule)
    sampler = FutureSampler(problem, 0.3, len(calendar.observed))
    assert sampler.rebuilds == ("parameters.rebuilt" in changes)
    fresh, rules = sampler.draw_test_futures(), pick_rules(rule, None)
    quick = setup.choose_quick_simulator(rules, calendar, sampler)(rules, fresh)
    for at, member in enumerate(fresh.members):
        course = simulate_under_alert_rule(rule, calendar, member, fresh.errors[:, at])
        assert course.levels.tolist() == quick.levels[:, 0, at].tolist()
        assert quick.cost[0, at] == pytest.approx(course.series.run.objective, rel=1e-3)
        assert quick.excess[0, at] == pytest.approx(course.series.run.excess.max(), abs=2e-3)


@pytest.mark.parametrize("hold", [0, 12])
def test_observations_give_the_level_that_the_simulation_chose(towns, table, hold):
    contacts, cases = by_hand(hold=hold)
    days = pd.DataFrame({"date": pd.date_range("2026-01-05", periods=61), "Cases": cases, "deaths": 1})
    policy, held = table.assign(min_duration=hold), []
    for day in range(5, 50, 10):
        result = ec.rule(towns, policy=policy, observations=days.iloc[: day - 1])
        (today,) = result.tables["rule_today"].itertuples()
        assert (today.value, today.date) == (contacts[day], str(days["date"][day].date()))
        held.append(today.level != today.called_for)
    assert any(held) == bool(hold)
