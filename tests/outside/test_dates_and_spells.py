"""Free dates and calendars of levels, against exhaustive searches with SciPy and NumPy."""

from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import epicontrol as ec
from epicontrol.present.view import ResultView

CASES = Path(__file__).parent / "cases"
WEEKS, SPELL = 30, 2
LEVELS, BLOCKS, SHORTEST = (0, 0.3, 0.65, 1), 15, 3


def build_seir(r0, days_per_unit, unit):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 7 * WEEKS / days_per_unit))
    m.S, m.E, m.I, m.R = (pyo.Var(m.t) for _ in range(4))
    m.lockdown = pyo.Var(m.t, bounds=(0, 1))
    for state, first in ((m.S, 0.998), (m.E, 0.001), (m.I, 0.001)):
        state[0].fix(first)
    ec.flow("infection", m.S, m.E, lambda m, t: days_per_unit * r0 / 5 * (1 - 0.6 * m.lockdown[t]) * m.I[t])
    ec.flow("onset", m.E, m.I, days_per_unit / 4)
    ec.flow("recovery", m.I, m.R, days_per_unit / 5)
    ec.people(m.S, m.R, infected=[m.E, m.I])
    ec.unit(unit, m.t)
    return m


def simulate_calendars(r0, calendars):
    """The peak prevalence and the final attack rate under each column of levels, which spans the horizon."""
    x, peaks, h = np.array([[0.998], [0.001], [0.001]]).repeat(calendars.shape[1], axis=1), 0.0, 0.25

    def rates(x, beta):
        new = beta * x[0] * x[2]
        return np.array([-new, new - x[1] / 4, x[1] / 4 - x[2] / 5])

    for each in (r0 / 5 * (1 - 0.6 * calendars)).repeat(int(7 * WEEKS / len(calendars) / h), axis=0):
        a = rates(x, each)
        b = rates(x + h / 2 * a, each)
        c = rates(x + h / 2 * b, each)
        x = x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, each))
        peaks = np.maximum(peaks, x[2])
    return peaks, 1 - x[0]


def find_lowest_peak(r0):
    """The least peak over every placing of three fortnights of lockdown."""
    placings = [
        each
        for each in combinations(range(WEEKS - 1), 3)
        # Fortnights may not overlap, and a stay out of lockdown must last a fortnight too.
        if not {-1, 1} & set(np.diff([-SPELL, *each, WEEKS]) - SPELL)
    ]
    weeks = np.arange(WEEKS)[:, None, None] - np.array(placings)
    return simulate_calendars(r0, ((weeks >= 0) & (weeks < SPELL)).any(axis=2))[0].min()


@pytest.mark.parametrize(("r0", "days", "unit"), [(1.7, 1, "day"), (2.6, 1, "day"), (2.6, 365.25, "year")])
def test_six_weeks_of_lockdown_are_placed_as_well_as_by_trying_every_three_fortnights(r0, days, unit):
    lengths = {"interval": 7 / days, "min_duration": 14 / days, "budget": 42 / days}
    keys = {f"controls.lockdown.{name}": value for name, value in {"levels": [0, 1], **lengths}.items()}
    m = build_seir(r0, days, unit)
    ec.cost(m, "prevalence", peak=m.I)
    assert ec.solve(m, keys).objective <= 1.001 * find_lowest_peak(r0)


def generate_calendars(length, last=None):
    """Every calendar of `LEVELS` over so many fortnights in which each stay lasts `SHORTEST` or more."""
    if length == 0:
        yield []
    for stay, level in product(range(SHORTEST, length + 1), set(LEVELS) - {last}):
        for rest in generate_calendars(length - stay, level):
            yield [level] * stay + rest


@pytest.mark.parametrize(
    ("r0", "budget", "aim"), [(3, 45, "peak"), (3, 70, "attack"), (3, 45, "cap"), (1.6, 70, "cap")]
)
def test_four_levels_are_used_as_well_as_by_trying_every_calendar(r0, budget, aim):
    """The cap is just above the lowest peak that any calendar has, so very few keep it."""
    calendars = np.array([each for each in generate_calendars(BLOCKS) if 14 * sum(each) <= budget]).T
    peaks, attack = simulate_calendars(r0, calendars)
    m, best = build_seir(r0, 1, "day"), peaks.min()
    if aim == "peak":
        ec.cost(m, "prevalence", peak=m.I)
    else:
        cap = 1.005 * peaks.min() if aim == "cap" else 1.0
        ec.cost(m, "infections", final=lambda m, t: 1 - m.S[t])
        ec.cap(m.I, cap)
        best = attack[peaks <= cap].min()
    settings = {"levels": list(LEVELS), "interval": 14, "min_duration": 14 * SHORTEST, "budget": budget}
    result = ec.solve(m, {f"controls.lockdown.{key}": value for key, value in settings.items()})
    assert result.objective == pytest.approx(best, rel=1e-3)


def test_the_replay_sees_a_peak_that_falls_on_a_chosen_date():
    begin = 100.0833
    rows = [(0, 360, "u", "all", 1.0), (0, 360, "begin", "all", begin)]
    policy = pd.DataFrame(rows, columns=["start", "end", "control", "group", "value"])

    def rates(t, x):
        return [-3 / 14 * x[0] * x[1], (3 * x[0] - 1) * x[1] / 14]

    exact = solve_ivp(rates, (0, begin), [1 - 1e-6, 1e-6], rtol=1e-11, atol=1e-16).y[1, -1]
    assert ec.simulate(CASES / "one_intervention", policy=policy).objective == pytest.approx(exact, rel=1e-6)


def test_a_campaign_that_should_begin_at_once_does():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 200))
    m.S, m.I, m.R = (pyo.Var(m.t) for _ in range(3))
    m.begin = pyo.Var(bounds=(0, 120), initialize=40)
    m.S[0].fix(0.998)
    m.I[0].fix(0.002)
    m.on = pyo.Expression(
        m.t, rule=lambda m, t: pyo.Expr_if(m.begin <= t, pyo.Expr_if(t <= m.begin + 14, 1, 0), 0)
    )
    ec.flow("infection", m.S, m.I, lambda m, t: 1.6 / 7 * m.I[t])
    ec.flow("vaccination", m.S, m.R, lambda m, t: 0.005 * m.on[t])
    ec.flow("recovery", m.I, m.R, 1 / 7)
    ec.people(m.S, m.R, infected=[m.I])
    ec.cost(m, "illnesses", running=lambda m, t: m.I[t] / 7)

    def rates(t, x, doses):
        return [-(1.6 / 7 * x[1] + doses) * x[0], (1.6 * x[0] - 1) * x[1] / 7, x[1] / 7]

    x = [0.998, 0.002, 0]
    for span, doses in (((0, 14), 0.005), ((14, 200), 0)):
        x = solve_ivp(rates, span, x, args=(doses,), rtol=1e-10, atol=1e-14).y[:, -1]
    result = ec.solve(m)
    assert result.controls["value"].item() == pytest.approx(0, abs=1e-6)
    assert result.objective == pytest.approx(x[2], rel=1e-6)
    assert ResultView(result).policy_label == "This policy"


def build_two_seasons(least=None):
    """A short campaign does most good on day 77.7, less on day 20, and none in between, where it starts."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 100))
    m.good, m.day = pyo.Var(m.t), pyo.Var(bounds=(5, 95), initialize=30)
    m.rate = DerivativeVar(m.good)
    m.good[0].fix(0)

    def bell(t, centre):
        return pyo.exp(-((t - centre) ** 2) / 2)

    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.rate[t] == bell(t, m.day) * (bell(t, 20) + 2 * bell(t, 77.7))
    )
    if least:
        m.enough = pyo.Constraint(expr=m.good[100] >= least)
    ec.cost(m, "harm", final=lambda m, t: 5 - m.good[t])
    return m


@pytest.mark.parametrize("least", [None, 3])
def test_a_date_is_found_far_from_its_guess_even_if_only_that_one_is_feasible(least):
    result = ec.solve(build_two_seasons(least))
    assert result.objective == pytest.approx(5 - 2 * np.sqrt(np.pi), rel=1e-5)
    assert result.controls["value"].item() == pytest.approx(77.7, abs=0.01)
