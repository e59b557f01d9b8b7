"""The stochastic stress test, against closed forms. Sampling errors are allowed four standard errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol import workers
from epicontrol.analysis.stress import whole_people
from epicontrol.cli import make_app
from epicontrol.futures.members import stack_parameter_values
from epicontrol.problem.family import ModelInstance
from epicontrol.problem.problem import prepare_problem
from epicontrol.simulation.replay import Simulator
from epicontrol.simulation.stochastic import StepSize

MODEL = """
import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

PARAMETERS = {"r0": 2.0, "people": 1e6, "cases": 1.0, "beds": 1e9, "stages": 1, "extra": "nothing"}


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    if p.extra == "stepped":
        ec.stepped(m.t, 1)
    m.S, m.R, m.lockdown = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 1))
    m.I = ec.staged(m.t, stages=p.stages)
    m.S[0].fix(1 - p.cases / p.people)
    m.I[0, 1].fix(p.cases / p.people)
    m.sick = pyo.Expression(m.t, rule=lambda m, t: sum(m.I[t, k + 1] for k in range(int(p.stages))))
    if p.extra == "by hand":
        m.dR = DerivativeVar(m.R)
        m.R[0].fix(0)
        m.loss = pyo.Constraint(m.t, rule=lambda m, t: m.dR[t] == -0.01 * m.lockdown[t] * m.R[t])
    infectious, r0 = m.sick, math.sqrt(p.r0**2) if p.extra == "rebuilt" else p.r0
    if p.extra == "water":
        infectious = m.water = pyo.Var(m.t)
        m.water[0].fix(0)
        m.change = DerivativeVar(m.water)
        m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.change[t] == 2 * (m.sick[t] - m.water[t]))
    ec.flow("infection", m.S, m.I, lambda m, t: r0 / 4 * (1 - m.lockdown[t]) * infectious[t])
    ec.flow("recovery", m.I, m.R, 1 / 4)
    if p.extra == "imports":
        ec.flow("imports", None, m.I, total=2 / p.people)
    if p.extra == "pulse":
        ec.flow("imports", m.S, m.I, total=lambda m, t: 30 / p.people if 5.2 <= t < 5.3 else 0)
    if p.extra == "seasons":
        ec.flow("births", None, m.S, total=lambda m, t: 0.01 * (1 + math.cos(t / 3)))
        ec.flow("deaths", m.S, None, 0.01)
        ec.flow("vaccination", m.S, m.R, lambda m, t: 2 * pyo.exp(-(((t - 9.3) / 0.2) ** 2)))
    if p.extra == "doses":
        ec.flow("vaccination", m.S, m.R, total=0.0333)
    if p.extra == "negative":
        ec.flow("leak", m.R, m.S, lambda m, t: 0.1 if t < 5 else -1e-4)
    if p.extra == "negative by chance":
        ec.flow("births", None, m.S, total=lambda m, t: 1.5 / p.people - m.R[t])
    if p.extra == "free horizon":
        ec.free_horizon(m.t, 5, 10)
    ec.control(m.lockdown)
    ec.people(m.S, m.R, infected=m.I, population=None if p.extra == "no population" else p.people)
    ec.cap(m.sick, p.beds / p.people, name="beds", hard=False)
    ec.cost(m, "lockdown", running=lambda m, t: m.lockdown[t])
    return m
"""
REGIONS = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import epicontrol as ec

PARAMETERS = {"travel": False, "cases": 0.1}


def build(p):
    m = pyo.ConcreteModel()
    m.t, m.place = ContinuousSet(bounds=(0, p.horizon)), pyo.Set(initialize=["town", "village"])
    m.I, m.R, m.D = (pyo.Var(m.t, m.place) for _ in range(3))
    for place in m.place:
        m.I[0, place].fix(p.cases)
        m.R[0, place].fix(1 - p.cases)
    ec.flow("recovery", m.I, m.R, {"town": 0.9, "village": 0.5})
    ec.flow("death", m.I, m.D, {"town": 0.1, "village": 0.5})
    if p.travel:
        ec.flow("travel", lambda m, t: m.R[t, "town"], lambda m, t: m.R[t, "village"], 0.01)
    ec.people(m.R, infected=m.I, dead=m.D, population={"town": 1000, "village": 100})
    return m
"""
RULE = pd.DataFrame(
    {"level": [1, 2], "value": [0, 1], "enter_at": [0, 40], "control": "lockdown", "signal": "sick"}
).assign(every=2, delay=1, look_ahead=0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chance")
    for name, text in {"sir": MODEL, "regions": REGIONS}.items():
        (folder / f"{name}.py").write_text(text)
        (folder / f"{name}.toml").write_text(f'model = "{name}.py"\nhorizon = 100\n')
    return folder


@pytest.fixture(scope="module")
def replay(folder):
    def replay(samples=1000, model="sir", policy=None, keys=None, uncertain=None, **parameters):
        changes = {f"parameters.{name}": value for name, value in parameters.items()} | (keys or {})
        planned = ec.simulate(folder / f"{model}.toml", changes, policy=policy)
        return ec.stress(planned, {"uncertainty": {"samples": samples, **(uncertain or {})}}, stochastic=True)

    return replay


def chance(tested, event):
    return tested.tables["stress_chances"].set_index("event").loc[event, "chance"]


def about(share, samples=1000):
    return pytest.approx(share, abs=4 * (share * (1 - share) / samples) ** 0.5)


def column(tested, name):
    return tested.tables["stress_samples"][name]


def lockdown(start, end, value):
    return pd.DataFrame({"start": [start], "end": [end], "control": "lockdown", "value": [value]})


@pytest.mark.parametrize(("r0", "cases", "samples"), [(2, 1, 10_000), (3, 2, 2000)])
def test_the_chance_of_a_minor_outbreak(replay, r0, cases, samples):
    tested = replay(samples, r0=r0, cases=cases, people=1e12, keys={"horizon": 30})
    assert chance(tested, "early_extinction") == about(r0**-cases, samples)


def test_stages_make_a_minor_outbreak_rarer(replay):
    # With two stages and R0 = 2, the chance q solves q (2 - q)² = 1.
    assert chance(replay(2000, stages=2, keys={"horizon": 30}), "early_extinction") == about(
        (3 - 5**0.5) / 2, 2000
    )


def test_an_epidemic_that_burns_out_is_no_minor_outbreak(replay):
    tested = replay(r0=4, people=2000)
    assert chance(tested, "early_extinction") == about(0.25)
    assert chance(tested, "late_extinction") == about(0.75)
    row = tested.tables["stress_chances"].set_index("event").loc["early_extinction"]
    tails = (
        stats.binom.sf(row["count"] - 1, 1000, row["lower"]),
        stats.binom.cdf(row["count"], 1000, row["upper"]),
    )
    assert tails == pytest.approx((0.025, 0.025))


def test_a_stepped_model_is_a_chain_binomial(replay):
    tested = replay(4000, extra="stepped", keys={"horizon": 1}, r0=0, cases=8)
    counts = np.bincount(column(tested, "infected_at_end").astype(int), minlength=9)
    assert np.cumsum(counts) / 4000 == pytest.approx(stats.binom.cdf(range(9), 8, 0.75), abs=0.03)


@pytest.mark.parametrize("extra", ["seasons", "water", "stepped", "free horizon"])
def test_a_large_population_follows_the_deterministic_course(replay, extra):
    keys = {} if extra == "free horizon" else {"aftermath": 20}
    policy = lockdown(3 if extra == "stepped" else 3.3, 5, 0.7)
    tested = replay(8, policy=policy, keys=keys, extra=extra, r0=3, people=1e13, cases=1e10, stages=2)
    fan = tested.tables["stress_fan"].query("series == 'infected'")
    assert fan["time"].max() == tested.states["time"].max()
    assert fan[["p05", "p95"]].sub(fan["planned"], axis=0).abs().max().max() < 1e-3 * fan["planned"].max()
    assert column(tested, "objective").tolist() == pytest.approx([tested.objective] * 8)


def test_the_spread_of_a_growing_epidemic(replay):
    # A birth-death process has the variance n (b + d) / (b - d) g (g - 1), where g is its growth.
    ends = column(replay(8000, r0=1.2, cases=10_000, people=1e13), "infected_at_end")
    assert ends.std() == pytest.approx((1e4 * 11 * np.exp(5) * np.expm1(5)) ** 0.5, rel=0.032)


def test_a_step_that_stays_wrong_is_refused(replay, monkeypatch):
    monkeypatch.setattr(whole_people, "choose_step_size", lambda *_: StepSize(1.0, 1))
    assert replay(1, r0=12, cases=1e3).run["stress"]["step"] < 1
    monkeypatch.setattr(whole_people, "_MOST_HALVINGS", 0)
    with pytest.raises(ec.SolveError, match="fails its check"):
        replay(1, r0=30, cases=1e3)


def test_people_are_whole_conserved_and_never_negative(folder):
    # The doses outlast the susceptibles in many replays.
    given = {"extra": "doses", "people": 30.0, "cases": 1.4, "stages": 3, "r0": 0.0}
    plan = prepare_problem(folder / "sir.toml", {"parameters": given, "horizon": 28}).plan
    member = ModelInstance(plan, Simulator(plan.system), plan.make_resting_policy())
    theta = stack_parameter_values([member] * 100)
    simulator = whole_people.StochasticReplayer(member, theta, member.resting, None, 0).simulator
    moments = simulator.replay(
        theta, whole_people.steer_by_plan(simulator, member.resting), np.random.default_rng(0)
    )
    states = np.array([each.state[simulator.people.counted] for each in moments])
    assert (states == states.round()).all() and states.min() == 0 and (states.sum(axis=1) == 30).all()
    assert 0.1 < (states[-1, 0] == 0).mean() < 0.9


def test_imported_cases_restart_an_outbreak(replay):
    # The infected are a queue with unlimited servers, whose length is Poisson.
    tested = replay(extra="imports", r0=0, cases=0)
    assert column(tested, "infections").mean() == pytest.approx(200, abs=4 * (200 / 1000) ** 0.5)
    ends = column(tested, "infected_at_end")
    assert (ends.mean(), ends.var()) == (pytest.approx(8, abs=0.36), pytest.approx(8, abs=1.5))
    assert chance(tested, "restart") >= chance(tested, "extinction") - 0.005 > 0.01
    assert chance(tested, "none_infected_at_end") < 0.005


def test_a_brief_pulse_and_the_chance_of_breaking_a_cap(replay):
    tested = replay(extra="pulse", r0=0, cases=0, beds=3)
    assert chance(tested, "over_beds") == about(stats.poisson.sf(3, 120 * -np.expm1(-0.025)))
    assert chance(tested, "extinction") == about(1 - np.exp(-3))
    assert column(tested, "extinct_at").min() > 5.2


def test_regions_count_their_own_people(replay):
    deaths = column(replay(model="regions"), "deaths")
    assert deaths.mean() == pytest.approx(100 * 0.1 + 10 * 0.5, abs=4 * (11.5 / 1000) ** 0.5)
    assert deaths.var() == pytest.approx(100 * 0.09 + 10 * 0.25, rel=0.18)


def test_a_fraction_of_a_case_becomes_one_with_a_warning(replay):
    tested = replay(model="regions", cases=1e-4)
    assert tested.tables["stress_fan"].query("series == 'infected' and time == 0")["p05"].item() == 1
    assert column(tested, "deaths").mean() == about((10 * 0.1 + 0.5) / 11)
    assert any("starts with 0.11 infected, and each replay with 1." in each for each in tested.warnings)


def test_a_rule_reacts_in_each_replay(replay):
    ruled = replay(200, policy=RULE, beds=400, r0=3)
    assert "alert rule" in ruled.run["notes"][-1]
    assert (column(ruled, "objective")[column(ruled, "infections") < 20] == 0).all()
    assert column(ruled, "objective").nunique() > 5
    assert chance(ruled, "over_beds") < 0.02
    as_calendar = replay(200, policy=ruled.controls, beds=400, r0=3)
    assert column(as_calendar, "objective").std() < 1e-9 and chance(as_calendar, "over_beds") > 0.1
    assert any("fixed calendar" in each for each in ec.stress(ruled, {"uncertainty.samples": 1}).warnings)


@pytest.mark.parametrize("delay", [0, 3])
def test_a_rule_in_a_large_population_acts_as_without_chance(replay, delay):
    rule = RULE.assign(enter_at=[0, 4e10], delay=delay, look_ahead=1)
    tested = replay(8, policy=rule, people=1e13, cases=1e9)
    assert (
        column(tested, "objective").tolist() == pytest.approx([tested.objective] * 8) and tested.objective > 9
    )
    noisy = replay(8, policy=rule, people=1e13, cases=1e9, keys={"rule.noise": 0.5})
    assert column(noisy, "objective").std() > 1


@pytest.mark.parametrize(("extra", "samples"), [("nothing", 60), ("rebuilt", 3)])
def test_uncertain_parameters_vary_too(replay, extra, samples):
    tested = replay(samples, extra=extra, people=1e13, cases=1e9, uncertain={"r0": [2.5, 4.0]})
    share, r0 = column(tested, "infections") / 1e13, column(tested, "parameters.r0")
    assert r0.nunique() == samples and "r0 as [uncertainty] says" in tested.run["notes"][-1]
    assert share.tolist() == pytest.approx((-np.expm1(-r0 * share)).tolist(), rel=2e-3)


def test_the_seed_alone_decides(replay, monkeypatch):
    monkeypatch.setattr(whole_people, "_DRAWS_AT_ONCE", 1)
    monkeypatch.setattr(whole_people, "_DRAWS_WORTH_WORKERS", 0)
    found = []
    for cores, seed in ((1, 0), (2, 0), (1, 1)):
        monkeypatch.setattr(workers, "count_cores", lambda cores=cores: cores)
        found.append(replay(48, cases=1e3, r0=1.2, uncertain={"seed": seed}).tables["stress_samples"])
    assert found[0].equals(found[1]) and not found[0].equals(found[2])
    assert found[0]["infections"].nunique() > 40


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"extra": "by hand"}, "the equation of R has terms written by hand"),
        ({"extra": "no population"}, "its population is not known"),
        ({"extra": "negative"}, "the flow leak is negative or undefined at time 5"),
        ({"extra": "negative by chance", "r0": 0.5, "cases": 0.5}, "the flow births is negative"),
        ({"model": "regions", "travel": True}, "travel moves a share between populations of different sizes"),
    ],
)
def test_other_models_are_refused(replay, given, reason):
    with pytest.raises(ec.InputError, match=reason):
        replay(50, **given)


def test_a_model_without_flows_is_refused_before_it_is_solved(ward):
    with pytest.raises(ec.InputError, match="it has no flows"):
        ec.stress(ward, stochastic=True, progress=pytest.fail)
    with pytest.raises(ec.InputError, match="leave out delay and compliance"):
        ec.stress(ward, stochastic=True, delay=3)


def test_the_command(folder, tmp_path):
    ec.simulate(folder / "sir.toml", {"parameters.beds": 1e5}).save(tmp_path / "idle", "none")
    done = CliRunner().invoke(make_app(), ["stress", str(tmp_path / "idle"), "--stochastic"])
    page = (tmp_path / "idle-stress/report.html").read_text(encoding="utf-8")
    for text in (" ".join(done.stdout.split()), page):
        assert "with under 1,000 new infections" in text and "chance alone" in text and "of 500" in text
    assert {"stress_fan.png", "stress_outcomes.png"} <= {
        each.name for each in (tmp_path / "idle-stress").iterdir()
    }
