"""Every command with every pair of features. Each cell keeps the laws, or is refused by the feature's name.

A seeded sample of the cells runs by default, with each command and each pair in it. `-m slow` runs the rest.
"""

import random
from itertools import combinations, cycle

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec

FEATURES = ("past", "aftermath", "uncertainty", "levels", "budget", "groups", "dates", "weeks")
REFUSED = {"sensitivities": {"levels"}, "discretise": {"levels", "uncertainty"}}
COMMANDS = {}


def command(function):
    """It checks the laws, and gives the figures that the unit of time and the dates must not change."""
    COMMANDS[function.__name__] = function
    return function


@command
def run(case, tmp_path, **_):
    result = ec.read(case.solved().save(tmp_path / "result", "none"))
    case.require_plan(result.controls, result.objective)
    peak = case.by_scipy(case.by_day(result.controls))[1][: 20 * 70 + 1].max()
    assert result["peak_ill"] == pytest.approx(peak, rel=1e-3)
    again = ec.simulate(tmp_path / "result", policy=tmp_path / "result" / "controls.csv")
    assert again.objective == pytest.approx(result.objective, rel=1e-7)
    return [result.objective]


@command
def simulate(case, **_):
    result = ec.simulate(case.scenario(), policy=case.table([(7, 28, 0.5), (28, 70, 0.8)]))
    values = case.require_replay(result.controls, result.objective)
    case.require_past(values)
    assert (values[:, 21:28] == 0.5).all() and (values[:, 28:] == 0.8).all()
    for feature in ("past", "levels", "budget"):
        assert any(feature in each for each in result.warnings) == (feature in case)
    idle = ec.simulate(case.scenario())
    assert not case.require_replay(idle.controls, idle.objective)[:, case.today :].any()
    return [result.objective, idle.objective]


@command
def compare(case, **_):
    found = ec.compare(case.solved(), case.scenario(**{"parameters.beds": 75_000}), labels=["few", "more"])
    objectives = found.table.set_index("quantity").loc["objective"]
    case.require_plan(found.results["more"].controls, objectives["more"], beds=75_000)
    assert objectives["few"] == case.solved().objective
    assert not any("objectives differ" in each for each in found.warnings)
    return [objectives["more"]]


@command
def sweep(case, **_):
    table = ec.sweep(case.scenario(), {"parameters.beds": [60_000, 66_000]}, workers=1)
    for row, point in table.iterrows():
        case.require_plan(table.policies[row], point["objective"], point["parameters.beds"])
    return list(table["objective"])


@command
def pareto(case, **_):
    beds = {"parameters.beds": [55_000, 75_000]}
    front = ec.pareto(case.scenario(), parts=["peak_ill", "lockdown"], vary=beds, workers=1)
    for row, point in front.table.iterrows():
        case.require_plan(front.policies[row], point["objective"], point["parameters.beds"])
        ahead = case.highest_ahead(case.by_day(front.policies[row]), [2.4])
        assert point[front.columns[0]] == pytest.approx(ahead, rel=2e-3)
    return list(front.table["objective"])


def slope(case, key, value, step):
    """By differences of the optimum without levels, of which prices and sensitivities speak."""
    low, high = (
        ec.solve(case.without("levels").scenario(**{key: value + each}), start=case.solved()).objective
        for each in (-step, step)
    )
    return (high - low) / (2 * step)


@command
def prices(case, **_):
    found = ec.prices(case.solved()).groupby("limit")["price"].sum()
    slopes = {"parameters.beds": (60_000, 300), "controls.lockdown.budget": (25 / case.days, 0.1 / case.days)}
    for limit, price in found.items():
        value, step = slopes[limit]
        assert price * value == pytest.approx(slope(case, limit, value, step) * value, rel=0.03, abs=0.02)
    return [price * slopes[limit][0] for limit, price in found.items()]


@command
def sensitivities(case, **_):
    table = ec.sensitivities(case.solved()).set_index("parameter")
    assert ("r0" in table.index) != ("uncertainty" in case)
    for name, row in table.iterrows():
        expected = slope(case, f"parameters.{name}", row["value"], 0.004 * row["value"])
        assert row["derivative"] * row["value"] == pytest.approx(expected * row["value"], rel=0.03, abs=0.02)
    return list(table["elasticity"].sort_index())


@command
def capacity(case, **_):
    (smallest,) = ec.smallest_capacity(case.scenario())["smallest"]
    result = ec.solve(case.scenario(**{"parameters.beds": smallest}))
    case.require_plan(result.controls, result.objective, smallest)
    assert smallest <= case.highest_ahead(case.by_day(case.solved().controls)) * 1.001
    return [smallest]


@command
def tiers(case, **_):
    levels = [0, 0.2, 0.5, 0.8]
    result = ec.tiers(case.scenario(), levels)
    case.require_plan(result.controls, result.objective, levels=levels)
    assert result["continuous_objective"] <= result.objective
    return [result.objective]


def observed(case, until):
    """Keys for a fit to the true course of an R0 of 2.3, under the past alone."""
    lockdown = case.by_day(ec.simulate(case.without("uncertainty").scenario()).controls)
    days = np.arange(2, until + 1, 2)
    rows = {"date" if "dates" in case else "time": [case.written(int(day)) for day in days]}
    rows["ill"] = case.by_scipy(lockdown, 2.3)[1][20 * days]
    return {"fit.data": pd.DataFrame(rows), "fit.parameters": ["r0"]}


@command
def fit(case, **_):
    fitted = ec.fit(case.scenario(**observed(case, 16), **{"parameters.beds": 200_000}))
    r0 = fitted.scenario.parameters["r0"]
    assert r0 == pytest.approx(2.3, rel=1e-4)
    onward = ec.solve(fitted.scenario)
    values = case.require_replay(onward.controls, onward.objective, None if "uncertainty" in case else [r0])
    case.require_rules(values)
    assert not values[:, :14].any()
    return [r0, onward.objective]


@command
def options(case, **_):
    measures = [{"start": case.written(21), "end": case.written(35), "lockdown": 0.8}]
    given = {"lifted": {"measures": measures, "then": "lift"}, "onward": {"measures": measures}}
    found = ec.compare(case.scenario(options=given))
    for name, result in found.results.items():
        values = case.require_replay(result.controls, result.objective)
        case.require_past(values)
        assert (values[:, 21:35] == 0.8).all() and (name == "onward" or not values[:, 35:].any())
        peak = found.options.query("option == @name and quantity == 'peak_ill'")["value"].item()
        assert peak == pytest.approx(case.highest_ahead(values, [2.4]), rel=1e-3)
    case.require_rules(values)
    return [found.results["lifted"].objective]


@command
def worth(case, **_):
    scenario = case.scenario(**{"uncertainty.information": True} if "uncertainty" in case else {})
    found = ec.compare(scenario, combinations=True, cost="cost_lockdown", effect="peak_ill")
    plan, table = found.results["lockdown"], found.cost_effectiveness.set_index("option")
    case.require_plan(plan.controls, plan.objective)
    for name, result in found.results.items():
        values = case.require_replay(result.controls, result.objective)
        case.require_past(values)
        assert values[:, case.today :].any() == (name == "lockdown")
        peaks = [case.by_scipy(values, r0)[1][20 * case.today : 20 * 70 + 1].max() for r0 in case.members]
        assert table["effect"][name] == pytest.approx(np.mean(peaks), rel=2e-3)
    if "uncertainty" in case:
        alone = case.without("uncertainty")
        own = np.mean([ec.solve(alone.scenario(**{"parameters.r0": r0})).objective for r0 in case.members])
        assert plan["value_of_information"] == pytest.approx(plan.objective - own, abs=2e-3 * own)
        assert set(found.acceptability["option"]) == {"none", "lockdown"}
    return [table["objective"]["lockdown"]]


@command
def brief(case, **_):
    found = ec.brief(case.scenario(**observed(case, 16), **{"parameters.beds": 200_000}))
    r0, plan = found.fit.scenario.parameters["r0"], found.results["optimised"]
    values = case.require_replay(plan.controls, plan.objective, [r0])
    case.require_rules(values)
    peak = found.options.query("option == 'optimised' and quantity == 'peak_ill'")["value"].item()
    assert peak == pytest.approx(case.by_scipy(values, r0)[1][20 * max(16, case.today) :].max(), rel=1e-3)
    assert peak <= 200_200
    return [plan.objective, found.situation.set_index("quantity")["value"]["Rt"]]


@command
def backtest(case, **_):
    table = ec.backtest(case.scenario(**observed(case, 44)), every=14, first=14).tables["backtest"].dropna()
    assert len(table) and list(table["forecast"]) == pytest.approx(list(table["observed"]), rel=2e-3)
    return list(table["forecast"])


@command
def stress(case, **_):
    values, varied = (
        case.by_day(case.solved().controls),
        {"uncertainty.r0": [2.3, 2.5], "uncertainty.samples": 3},
    )
    samples = ec.stress(case.solved(), varied, delay=0, compliance=0.7).tables["stress_samples"]
    for _, sample in samples.iterrows():
        followed = np.where(np.arange(70) < case.today, values, sample["compliance"] * values)
        objective, ill = case.by_scipy(followed, r0_from_today=sample["parameters.r0"])
        assert sample["objective"] == pytest.approx(objective, rel=1e-5)
        assert 60_000 * sample["peak_use_of_beds"] == pytest.approx(ill[20 * case.today :].max(), rel=1e-3)
    late = ec.stress(case.solved(), varied).tables["stress_ranking"].set_index("factor").loc["late start"]
    delayed = np.where(np.arange(70) < case.today, values, np.pad(values, [(0, 0), (7, 0)])[:, :70])
    assert late["objective"] == pytest.approx(case.by_scipy(delayed)[0], rel=1e-5)
    return [*samples["objective"], late["objective"]]


@command
def stress_by_chance(case, **_):
    """Among a million people chance counts for little, so the mean is near the deterministic course."""
    same = {"uncertainty.r0": [2.4, 2.4], "uncertainty.samples": 60}
    table = ec.stress(case.solved(), same, stochastic=True).tables["stress_outcomes"].set_index("quantity")
    values = case.by_day(case.solved().controls)
    assert table.loc["objective", "mean"] == pytest.approx(case.by_scipy(values)[0], rel=0.02)
    assert 60_000 * table.loc["peak_use_of_beds", "mean"] == pytest.approx(
        case.highest_ahead(values, [2.4]), rel=0.1
    )
    return []


@command
def replan(case, **_):
    result = ec.replan(case.scenario(), truth={"r0": 2.45})
    values = case.require_replay(result.controls, result.objective, [2.45])
    case.require_rules(values)
    own = result.tables["replan"].set_index("plan").loc["replanned"]
    assert 60_000 * own["peak_use_of_beds"] == pytest.approx(case.highest_ahead(values, [2.45]), rel=1e-3)
    if "uncertainty" in case:
        assert any("[uncertainty] is not used" in each for each in result.run["notes"])
    return [result.objective]


@command
def rule(case, **_):
    """A rule is announced in round numbers of its own unit, so a given one is compared across units."""
    keys = {"rule.signal": "ill", "rule.levels": [0, 0.4, 0.8], "rule.risk": 0.3}
    given = pd.DataFrame({"level": [1, 2, 3], "value": [0, 0.4, 0.8], "enter_at": [0, 5_000, 40_000]})
    given = given.assign(control="lockdown", signal="ill", every=7 / case.days, look_ahead=3 / case.days)
    played = ec.rule(case.scenario(), policy=given)
    case.require_past(case.require_replay(played.controls, played.objective, [2.4]))
    try:
        result = ec.rule(case.scenario(**keys))
    except ec.InfeasibleError as error:
        assert "budget" in case and "controls.lockdown.budget" in str(error)
    else:
        values = case.require_replay(result.controls, result.objective, [2.4])
        case.without("budget").require_rules(values)
        if "uncertainty" not in case:
            case.require_plan(result.controls, result.objective)
        assert ec.simulate(case.scenario(), policy=result.tables["rule"]).controls.equals(result.controls)
    return [played.objective, played["mean_objective"]]


@command
def discretise(case, ipopt, **_):
    """The user's solver may end at another local optimum than ours, so it is held to its own objective."""
    model = ec.discretise(case.scenario(**{"solver.step": 0.5 / case.days}))
    assert ipopt.solve(model).solver.termination_condition == "optimal"
    result = ec.simulate(case.scenario(), policy=model)
    case.require_plan(result.controls, result.objective)
    assert result.objective == pytest.approx(model.objective(), rel=1e-5)
    assert ec.solve(case.scenario(), start=result).objective == pytest.approx(result.objective, rel=1e-3)
    return []


def cells():
    pairs, generator = list(combinations(FEATURES, 2)), random.Random(0)
    sample = set(zip(cycle(generator.sample(list(COMMANDS), len(COMMANDS))), pairs))
    # Here the last stay before the horizon runs on into the aftermath, which must not count towards it.
    sample.add(("run", ("aftermath", "levels")))
    for pair in pairs:
        for name in COMMANDS:
            marks = () if (name, pair) in sample else pytest.mark.slow
            yield pytest.param(name, pair, id="-".join([name, *pair]), marks=marks)


@pytest.mark.parametrize(("name", "pair"), list(cells()))
def test_a_command_keeps_the_laws_or_refuses_by_name(name, pair, setting, tmp_path, ipopt):
    case, given = setting(*pair), {"tmp_path": tmp_path, "ipopt": ipopt}
    if refused := REFUSED.get(name, set()) & set(pair):
        with pytest.raises(ec.InputError, match="|".join(refused)):
            COMMANDS[name](case, **given)
        return
    figures = COMMANDS[name](case, **given)
    for feature in {"dates", "weeks"} & set(pair):
        # The mesh has round steps in each unit, and replanning accepts a plan that is accurate to 1%.
        tolerance = 1e-2 if name == "replan" and feature == "weeks" else 2e-3
        assert figures == pytest.approx(
            COMMANDS[name](case.without(feature), **given), rel=tolerance, abs=1e-3
        )
