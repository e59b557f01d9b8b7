import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.analysis.replan.prior import build_prior
from epicontrol.cli import make_app
from epicontrol.present.sections import find_section
from epicontrol.scenario.scenario import load_scenario

UNCAPPED = {"parameters.weight": 1.0, "parameters.beds": 99.0}
WATCHING = {"replan.signal": "patients", "uncertainty.inflow": [1.8, 2.2]}
IDLE_AT_FIRST = {"controls.effort.past": pd.DataFrame({"start": [0], "end": [4], "value": [0.0]})}
SIR = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.susceptible, m.infectious, m.recovered = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.lockdown = pyo.Var(m.t, bounds=(0, 0.9))
    m.susceptible[0].fix(1 - p.first)
    m.infectious[0].fix(p.first)

    def force(m, t):
        return p.r0 * (p.variant if t >= 28 else 1) / 5 * (1 - m.lockdown[t]) * m.infectious[t]

    ec.flow("cases", m.susceptible, m.infectious, force)
    ec.flow("recoveries", m.infectious, m.recovered, 1 / 5)
    ec.control(m.lockdown, interval=7)
    ec.people(m.susceptible, m.recovered, infected=m.infectious)
    ec.cost(m, "lockdown", running=lambda m, t: m.lockdown[t] ** 2)
    ec.cost(m, "illness", running=lambda m, t: m.infectious[t] ** 2, weight=p.harm)
    return m
"""


@pytest.fixture(scope="module")
def sir(tmp_path_factory):
    """From day 28, transmission is multiplied by `variant`."""
    folder = tmp_path_factory.mktemp("sir")
    (folder / "sir.py").write_text(SIR)
    (folder / "sir.toml").write_text(
        'model = "sir.py"\nhorizon = 56\n[parameters]\nr0 = 2.0\nfirst = 0.005\nvariant = 1.0\nharm = 100.0\n'
        '[uncertainty]\nr0 = [1.8, 2.2]\n[replan]\nsignal = "infectious"\ndelay = 7\nnoise = 0.02\n'
    )
    return folder / "sir.toml"


@pytest.fixture(scope="module")
def usual(sir):
    return ec.replan(sir, truth={"r0": 2.4})


@pytest.fixture(scope="module")
def with_variant(sir):
    return ec.replan(sir, truth={"r0": 2.4, "variant": 1.5})


def daily(result):
    controls = result.controls
    days = np.arange(result.scenario.horizon) + 0.5
    return controls["value"].to_numpy()[np.searchsorted(controls["start"], days) - 1]


def estimates(result, name):
    return result.tables["replan_estimates"].query("name == @name").set_index("time")


@pytest.mark.parametrize("how", [{}, {"parameters.stepped": True}])
def test_exact_figures_give_the_best_plan_from_the_first_review_that_has_one(ward, how):
    keys = {**UNCAPPED, **WATCHING, "replan.delay": 3, "replan.every": 2, **how}
    result = ec.replan(ward, keys, truth={"inflow": 3.0})
    # The figure of day 1 comes on day 4. The truth lies far outside the stated range.
    blind = 20 / 11
    informed = (4 * (3 - blind) + 6 * 3) / 7
    assert daily(result) == pytest.approx([blind] * 4 + [informed] * 6, rel=1e-3)
    assert estimates(result, "inflow")["estimate"].tolist() == pytest.approx([2, 2, 3, 3, 3], rel=1e-3)
    patients = estimates(result, "patients").loc[4]
    assert [patients["estimate"], patients["truth"]] == pytest.approx([4 * (3 - blind)] * 2, rel=1e-3)


def test_the_estimate_and_its_interval_are_those_of_a_mean_of_logarithms(ward):
    """With no effort, patients = inflow × time, and the prior is too wide to matter."""
    vague = {"uncertainty.inflow": {"lognormal": [2.0, 2.0]}, "replan.noise": 0.2, "replan.interval": 0.02}
    result = ec.replan(
        ward, {**UNCAPPED, **WATCHING, **IDLE_AT_FIRST, **vague}, truth={"inflow": 3.0}, every=6
    )
    seen = result.tables["replan_observations"]
    logarithms = np.log(seen["value"] / seen["time"])
    assert len(seen) == 200
    assert logarithms.std() == pytest.approx(0.2, rel=0.15)
    expected = np.exp(logarithms.mean() + np.array([0, -1, 1]) * norm.ppf(0.95) * 0.2 / 200**0.5)
    for name, factor in (("inflow", 1), ("patients", 4)):
        found = estimates(result, name).loc[4, ["estimate", "lower", "upper"]]
        assert found.tolist() == pytest.approx(factor * expected, rel=1e-4)


def test_a_change_in_the_truth_changes_no_decision_until_its_figures_arrive(usual, with_variant):
    # Day 29 is the first to differ. Its figure comes on day 36, which the review of day 35 just misses.
    assert daily(usual)[:42] == pytest.approx(daily(with_variant)[:42], rel=1e-6)
    assert daily(with_variant)[42] != pytest.approx(daily(usual)[42], rel=0.05)
    one, other = (estimates(each, "infectious").loc[35] for each in (usual, with_variant))
    assert one["estimate"] == pytest.approx(other["estimate"], rel=1e-6)
    assert other["truth"] > 1.5 * one["truth"]


def test_a_truth_that_no_figure_shows_changes_no_decision(ward):
    keys = {**UNCAPPED, **WATCHING, "replan.noise": 0.1, "replan.every": 5}
    one, other = (ec.replan(ward, keys, truth={"inflow": 3.0, "weight": each}) for each in (1.0, 5.0))
    assert daily(one).tolist() == daily(other).tolist()
    assert one.objective < other.objective


def test_the_seed_sets_the_noise(ward):
    keys = {**UNCAPPED, **WATCHING, "replan.noise": 0.1, "replan.every": 5}
    one, other = (ec.replan(ward, {**keys, "replan.seed": seed}, truth={"inflow": 3.0}) for seed in (0, 1))
    assert daily(one)[5] != pytest.approx(daily(other)[5], rel=1e-3)


def test_learning_stands_beside_the_unchanged_default(sir, usual):
    table = usual.tables["replan"].set_index("plan")["objective"]
    default = ec.replan(sir, {"replan": None}, truth={"r0": 2.4})
    assert "replan_estimates" not in default.tables
    others = table[["fixed plan", "best case (true state seen)", "perfect foresight"]]
    assert others.tolist() == pytest.approx(default.tables["replan"]["objective"].tolist(), rel=1e-6)
    assert table["perfect foresight"] < table["replanned"] < table["fixed plan"]
    assert ec.simulate(usual.scenario, policy=usual).objective == pytest.approx(table["replanned"])
    assert any("first put r0 at 2 " in note and "The truth is 2.4." in note for note in usual.run["notes"])


def test_figures_that_no_parameter_explains_are_reported(usual, with_variant):
    assert not usual.tables["replan_steps"]["shock"].any()
    assert not any("no values of the uncertain parameters" in each for each in usual.warnings)
    assert any("From day 42, no values of the uncertain" in each for each in with_variant.warnings)


def test_adjusting_the_state_finds_an_epidemic_that_began_larger(sir):
    result = ec.replan(sir, {"replan.delay": 0, "horizon": 28}, truth={"first": 0.008})
    later = estimates(result, "infectious").loc[7:]
    assert later["estimate"].tolist() == pytest.approx(later["truth"].tolist(), rel=0.06)
    assert result.tables["replan_steps"]["fits"].all()


def test_each_signal_has_its_own_delay_and_noise(sir):
    keys = {
        "uncertainty.variant": {"normal": [1.0, 0.1]},
        "uncertainty.harm": [50.0, 150.0],
        "replan": {"signal": ["cases", "recovered"], "delay": [0, 10], "noise": [0.05, 0]},
    }
    result = ec.replan(sir, keys, truth={"r0": 2.4, "variant": 1.3})
    seen = result.tables["replan_observations"].set_index(["signal", "time"])["value"]
    assert (seen["cases"].index.max(), seen["recovered"].index.max()) == (49, 39)
    true = result.states.query("state == 'recovered'").set_index("time")["value"]
    assert seen["recovered"].tolist() == pytest.approx(true[seen["recovered"].index].tolist(), rel=1e-6)
    last = [estimates(result, name)["estimate"].iloc[-1] for name in ("r0", "variant")]
    assert last == pytest.approx([2.4, 1.3], rel=0.01)
    assert any("said little about harm:" in note for note in result.run["notes"])


def test_a_hard_cap_gets_a_margin_that_follows_the_risk(ward):
    keys = {**WATCHING, "replan.noise": 0.1, "replan.every": 5}
    bold, careful = (ec.replan(ward, {**keys, "replan.risk": r}, truth={"inflow": 2.1}) for r in (0.5, 0.01))
    assert not bold.tables["replan_steps"]["margin_under_beds"].any()
    # The planner spreads its effort so that the ward would end as full as the margin allows.
    margin = careful.tables["replan_steps"]["margin_under_beds"][0]
    assert 0.1 < margin < 0.9
    assert daily(careful)[0] == pytest.approx(2 - 5 * (1 - margin) / 10, rel=1e-3)
    assert daily(bold)[0] == pytest.approx(1.5, rel=1e-3)
    assert careful.tables["replan"]["peak_use_of_beds"][1] < 1
    assert any("aimed below beds" in note for note in careful.run["notes"])


@pytest.mark.parametrize(
    ("limit", "holds"),
    [
        ({"budget": 20}, lambda u: u.sum() == pytest.approx(20, rel=1e-3)),
        ({"levels": [0, 2, 4]}, lambda u: set(u) <= {0, 2, 4} and u.max() == 4),
    ],
)
def test_limits_on_the_controls_hold_while_learning(ward, limit, holds):
    keys = {**UNCAPPED, **WATCHING, "controls.effort": limit}
    result = ec.replan(ward, keys, truth={"inflow": 3.0}, every=5)
    assert holds(daily(result))
    assert set(result.tables["replan_steps"]["status"]) == {"replanned"}


def test_a_broken_hard_cap_is_reported(ward):
    result = ec.replan(ward, {**WATCHING, "replan.delay": 4}, truth={"inflow": 4.0}, every=5)
    assert any("broke the hard cap beds" in warning for warning in result.warnings)


def test_the_aftermath_counts_in_what_is_planned_from_the_estimate(ward):
    result = ec.replan(ward, {**UNCAPPED, **WATCHING, "aftermath": 2}, truth={"inflow": 3.0}, every=5)
    blind = 24 / 11
    assert daily(result) == pytest.approx([blind] * 5 + [(36 - 5 * blind) / 6] * 5, rel=1e-3)


def test_a_prior_keeps_the_correlation_of_draws_and_the_allowed_range():
    generator = np.random.default_rng(0)
    logarithms = generator.multivariate_normal([1, 2], [[0.01, -0.008], [-0.008, 0.01]], 500)
    draws = pd.DataFrame(np.exp(logarithms), columns=["r0", "days_to_hospital"])
    keys = {"uncertainty.draws": draws, "uncertainty.icu_share": [0.1, 0.3]}
    scenario = load_scenario("charpentier2020/lockdown", keys)
    prior = build_prior(scenario, scenario.uncertainty)
    assert (prior.loadings @ prior.loadings.T)[1:, 1:] == pytest.approx(np.cov(logarithms.T, ddof=0))
    ends = sorted(
        prior.convert_scores_to_parameters(np.array([score, 0, 0]))["icu_share"] for score in (-20, 0, 20)
    )
    assert 0 < ends[0] < 0.01 < 0.9 < ends[2] < 1
    assert ends[1] == pytest.approx(0.2, rel=1e-2)


def test_the_figures_show_every_plan_and_the_estimates(usual):
    courses, learnt = (find_section(name).draw(usual) for name in ("replan_paths", "replan_estimates"))
    assert len(courses.axes[0].lines) == 4
    assert learnt.axes[0].get_title() == "r0"
    assert learnt.axes[0].lines[0].get_ydata().tolist() == estimates(usual, "r0")["estimate"].tolist()


def test_the_starter_learns_with_no_uncertainty_given(tmp_path):
    ec.new(tmp_path / "town")
    keys = ["horizon=84", "replan.signal=hospital_load", "replan.delay=3", "replan.noise=0.05"]
    arguments = ["replan", str(tmp_path / "town"), "--truth", "r0=2.9", "--every", "14", "--figures", "none"]
    arguments += [*(part for key in keys for part in ("--set", key)), "--out", str(tmp_path / "out")]
    shown = CliRunner().invoke(make_app(), arguments)
    assert shown.exit_code == 0, shown.output
    assert "What the planner learnt" in shown.output
    result = ec.read(tmp_path / "out")
    stored = result._loaded_scenario.settings.replan
    assert (stored.signal, stored.delay, stored.noise, stored.every) == (("hospital_load",), 3, 0.05, 14)
    fixed, learning = result.tables["replan"]["peak_use_of_hospital_capacity"][:2]
    assert learning < 1.05 < fixed
    assert estimates(result, "r0")["estimate"].iloc[-1] == pytest.approx(2.9, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"replan.signal": "patience"}, "not in states.csv. Did you mean patients"),
        ({"replan.signal": "beds"}, "does not depend on the epidemic"),
        ({"replan.signal": ["patients", "patients"]}, "list different ones"),
        ({"replan.signal": None, "replan.delay": 1}, "replan.delay needs replan.signal.*patients"),
        ({"replan.dealy": 1}, "Did you mean delay"),
        ({"replan.delay": -1}, "must be a number of 0 or more"),
        ({"replan.delay": 8}, "delay is too long"),
        ({"replan.delay": [1, 2]}, "lists 2, but replan.signal lists 1"),
        ({"replan.delay": 0.5, "parameters.stepped": True}, "multiple of the model's time step"),
        ({"replan.noise": 10}, "from 0 to 2"),
        ({"replan.interval": 1e-5}, "over 10,000 figures"),
        ({"replan.risk": 0.9}, "replan.risk must be less than or equal to 0.5"),
        ({"uncertainty.inflow": [2.0]}, "nothing to learn"),
        ({"uncertainty.stepped": [True, False]}, "does not vary continuously"),
    ],
)
def test_mistakes_are_named(ward, keys, message):
    with pytest.raises(ec.InputError, match=message):
        ec.replan(ward, {**WATCHING, **keys}, truth={"inflow": 3.0}, every=2)
