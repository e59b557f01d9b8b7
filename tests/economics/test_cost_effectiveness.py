"""Combinations, frontiers, acceptability and the value of information, against published and closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.analysis.economics import frontier
from epicontrol.cli import make_app
from epicontrol.models.miclo2020 import closed_form

CHOLERA = Path(__file__).parents[1] / "outside" / "cases" / "cholera"
MODEL = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
import epicontrol as ec

PARAMETERS = {"price": 1.0, "harm": 1.0, "efficacy": 0.5, "count": 2}
COST_EFFECTIVENESS = ("cost_money", "unweighted_harm")

def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t)
    m.x[0].fix(0)
    m.dx = DerivativeVar(m.x)
    levers = [pyo.Var(m.t, bounds=(0, 1)) for _ in range(int(p.count))]
    for name, lever in zip("uvwabc", levers):
        m.add_component(name, lever)
        ec.control(lever, interval=1)
    m.harm = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == p.harm * (1 - p.efficacy * m.u[t]))
    ec.cost(m, "money", running=lambda m, t: p.price * (1 + sum(each[t] ** 2 for each in levers)))
    ec.cost(m, "harm", final=m.x)
    return m
"""
# Rajasingham et al. 2020 (Clin Infect Dis 70:754), as the vignette of the R package dampack works it out.
DIFFICILE = {
    "s3": (57336.0059896538, 12.9399639202408, "efficient", np.nan),
    "s27": (57541.2526373815, 13.0140640696275, "efficient", 2769.85470915263),
    "s33": (57642.2587507842, 13.0389116321918, "efficient", 4065.03105249231),
    "s31": (57934.0743411241, 13.0966257932217, "efficient", 5056.2216470406),
    "s43": (58072.1137208494, 13.11285766912, "efficient", 8504.2160616553),
    "s44": (58665.7823044647, 13.1283328397025, "efficient", 38362.6519947134),
    "s39": (57814.6470919581, 13.0462790163185, "extendedly dominated", np.nan),
    "s4": (57887.481549326, 12.9970657153765, "dominated", np.nan),
    "s13": (58018.6252420203, 13.0650412387992, "dominated", np.nan),
    "s37": (58081.7947984323, 13.1029711156978, "dominated", np.nan),
    "s20": (58634.2026441398, 13.1100568867995, "dominated", np.nan),
}


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "scenario.toml").write_text('model = "model.py"\nhorizon = 1\n')
    return tmp_path


def test_choleras_combinations_are_those_of_an_independent_solver(tmp_path):
    flags = ["--combinations", "--cost", "cost_effort", "--effect", "infections", "--out", str(tmp_path)]
    ran = CliRunner().invoke(make_app(), ["compare", str(CHOLERA), *flags], catch_exceptions=False)
    found = pd.read_csv(tmp_path / "cost_effectiveness.csv")
    assert list(found) == ["option", "objective", "cost", "effect", "averted", "status", "icer"]
    expected, found = pd.read_csv(CHOLERA / "combinations.csv", index_col=0), found.set_index("option")
    assert found.loc[expected.index, list(expected)].to_numpy() == pytest.approx(
        expected.to_numpy(), rel=1e-3
    )
    assert found["icer"].dropna().to_dict() == pytest.approx(
        {"hygiene+quarantine+chlorine": 19136.94 / (5621.348 - 785.3966)}, rel=1e-4
    )
    assert "add infections_after_horizon" in ran.output and (tmp_path / "cost_effectiveness.png").is_file()


def test_the_frontier_is_that_of_a_published_example(toy, tmp_path):
    results = [
        ec.simulate(toy, {"parameters.price": cost, "parameters.harm": 14 - years})
        for cost, years, *_ in DIFFICILE.values()
    ]
    stored = results[0].save(tmp_path / "stored", "none")
    table = ec.compare(stored, *results[1:], labels=list(DIFFICILE)).cost_effectiveness.set_index("option")
    _, years, statuses, ratios = zip(*DIFFICILE.values(), strict=True)
    assert table["cost"].is_monotonic_increasing
    table = table.loc[list(DIFFICILE)]
    assert tuple(table["status"]) == statuses
    assert list(table["icer"]) == pytest.approx(ratios, rel=1e-6, nan_ok=True)
    assert list(table["averted"]) == pytest.approx([each - years[0] for each in years])


@pytest.mark.parametrize("seed", range(20))
def test_the_efficient_options_are_those_that_are_best_at_some_value(seed):
    points = pd.DataFrame(
        np.random.default_rng(seed).integers(0, 8, (9, 2)), list("abcdefghi"), ["cost", "effect"]
    )
    twins = frontier.find_twins(points, 0.0)
    table = frontier.rank_options(points, twins)
    values = [1e-3, 1e3, *(a / b for a in range(1, 8) for b in range(1, 8))]
    totals = pd.DataFrame({value: points["cost"] + value * points["effect"] for value in values})
    is_best = (totals <= totals.min() + 1e-9).any(axis=1) & ~points.duplicated()
    assert set(table.index[table["status"] == "efficient"]) == set(points.index[is_best])
    for name, row in table.iterrows():
        beaten = (
            name in twins
            or ((points <= points.loc[name]).all(axis=1) & (points != points.loc[name]).any(axis=1)).any()
        )
        assert (row["status"] == "dominated") == beaten


def test_a_useless_control_makes_twins_and_no_ratio_of_rounding_errors(toy):
    table = ec.compare(toy, combinations=True).cost_effectiveness.set_index("option")
    statuses = {"none": "efficient", "u": "efficient", "v": "dominated", "u+v": "dominated"}
    assert table["status"].to_dict() == statuses
    # The best u is a quarter, which costs a sixteenth and averts an eighth.
    assert table["icer"].dropna().to_dict() == pytest.approx({"u": 0.5}, rel=1e-3)


def test_the_chance_of_being_best_is_that_of_the_normal_law(toy):
    keys = {"uncertainty.efficacy": {"normal": [0.5, 0.1]}, "uncertainty.samples": 400}
    keys["options"] = {"wait": {"then": "lift"}, "act": {"measures": [{"u": 1}]}}
    found = ec.compare(toy, overrides=keys)
    act = found.acceptability.query("option == 'act' and value_of_effect > 0")
    assert list(act["chance"]) == pytest.approx(norm.sf(1 / act["value_of_effect"], 0.5, 0.1), abs=0.005)
    assert list(found.acceptability.groupby("value_of_effect")["chance"].sum().round(9).unique()) == [1]
    assert found.cost_effectiveness["icer"].iloc[-1] == pytest.approx(2)
    assert {"cost_effectiveness", "acceptability"} <= set(found.plot())


def test_scenarios_with_different_uncertainty_get_no_chances(toy):
    pair = [ec.load(toy, {"uncertainty.harm": [1, high], "uncertainty.samples": 4}) for high in (2, 3)]
    found = ec.compare(*pair)
    assert found.acceptability is None and "do not share one [uncertainty]" in found.warnings[0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"cost": "cost_mony"}, "cost: cost_mony is not in the summary.*cost_money"),
        ({"effect": ["unweighted_harm", "u_time"]}, "units differ"),
        ({"effect": "cost_money"}, "named twice"),
        ({"overrides": {"parameters.count": 6}}, "64 combinations, and the limit is 5"),
        ({"overrides": {"controls.u.fixed": "idle", "controls.v.fixed": 1}}, "no free control"),
        ({"overrides": {"uncertainty.information": True}}, "needs an uncertain parameter"),
    ],
)
def test_mistakes_are_refused(toy, arguments, cause):
    with pytest.raises(ec.InputError, match=cause):
        ec.compare(toy, combinations=True, **arguments)


def test_the_value_of_information_is_that_of_miclos_closed_form(tmp_path):
    caps = [0.15, 0.2, 0.3]
    keys = {"uncertainty": {"infected_cap": caps, "samples": 0, "information": True}}
    result = ec.solve("miclo2020/example", keys)
    costs = [
        closed_form.cost(ec.load("miclo2020/example", {"parameters.infected_cap": cap}).parameters)
        for cap in caps
    ]
    assert result["value_of_information"] == pytest.approx(costs[0] - np.mean(costs), abs=0.002 * costs[0])
    assert "Knowing infected cap for certain" in (result.save(tmp_path) / "report.html").read_text("utf-8")


@pytest.mark.parametrize("setting", [{"lower": 0.5}, {"levels": [0.5, 1]}])
def test_a_control_that_may_not_be_idle_is_not_given_a_smaller_combinations_plan(toy, setting):
    table = ec.compare(toy, overrides={"controls.v": setting}, combinations=True).cost_effectiveness
    costs = table.set_index("option")["cost"]
    assert list(costs[["v", "u+v"]]) == pytest.approx([1.25, 1.25 + 1 / 16], rel=1e-3)


def test_a_gain_is_given_with_a_minus_sign(toy):
    table = ec.compare(toy, combinations=True, effect="-u_time").cost_effectiveness.set_index("option")
    assert list(table.loc["u", ["averted", "icer"]]) == pytest.approx([0.25, 0.25], rel=1e-3)


def test_the_advice_leaves_out_an_option_that_breaks_a_hard_cap(toy):
    (toy / "model.py").write_text(
        MODEL.replace("    return m", "    ec.cap(m.x, 0.75, name='most')\n    return m")
    )
    found = ec.compare(toy, combinations=True)
    assert found._worth.describe_choice()[-1] == "At any value of health, the best of these plans is u."
    assert found._worth.tabulate()["Option"][0] == "none *" and "none breaks" in found.warnings[0]


def test_what_follows_the_horizon_is_a_mean_over_the_members_too():
    keys, rows = {"horizon": 28}, ["infections", "infections_after_horizon"]
    more = {"uncertainty": {"beta": [0.4, 0.8], "samples": 0}, "options.wait.then": "lift"}
    found = ec.compare(CHOLERA, overrides=keys | more, cost="cost_effort", effect=rows)
    alone = [ec.simulate(CHOLERA, keys | {"parameters.beta": beta}) for beta in (0.4, 0.8)]
    expected = np.mean([sum(each[row] for row in rows) for each in alone])
    assert found.cost_effectiveness["effect"].item() == pytest.approx(expected)
