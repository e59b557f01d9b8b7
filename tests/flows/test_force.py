"""The force of infection against final sizes, endemic levels and SciPy."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import epicontrol as ec

AGES, PEOPLE, ALIKE = ["child", "adult"], np.array([3e5, 7e5]), np.ones((2, 2))
DAYS = {"child": 12, "adult": 3}


def sir(m, seeds, force, people=PEOPLE, recovery=0.2):
    m.S, m.I, m.R = (pyo.Var(m.t, m.age) for _ in range(3))
    for age, size, seed in zip(m.age, people, seeds, strict=True):
        m.S[0, age].fix(size - seed), m.I[0, age].fix(seed)
    m.force = force(m)
    ec.flow("infection", m.S, m.I, m.force)
    ec.flow("recovery", m.I, m.R, recovery)
    ec.people(m.S, m.R, infected=m.I)
    return ec.simulate(m)


def by_duration(m, **options):
    recovery = {age: 1 / days for age, days in DAYS.items()}
    return sir(
        m, 1e-5 * PEOPLE, lambda m: ec.force_of_infection(m.I, ALIKE, PEOPLE, **options), recovery=recovery
    )


@pytest.mark.parametrize(
    "options",
    [
        {"rate": 1.6, "infectiousness": [1 / 12, 1 / 3]},
        {"r0": 1.6, "duration": DAYS},
        {"r0": 1.6, "duration": pd.Series(DAYS).sort_index(), "infectiousness": {"child": 5, "adult": 1}},
    ],
)
def test_where_all_are_alike_in_risk_the_final_size_is_that_of_r0(begun, last, warned, options):
    result = by_duration(begun(1500, age=AGES), **options)
    share = brentq(lambda z: 1 - z - (1 - 1e-5) * np.exp(-1.6 * z), 0.01, 1)
    assert [last(result, "R", age) for age in AGES] == pytest.approx(share * PEOPLE, rel=1e-6)
    assert not warned(result, "force_of_infection")


def test_r0_is_the_threshold_when_groups_differ_in_everything(begun, last):
    def grows(r0):
        options = {"duration": DAYS, "susceptibility": [0.4, 1], "infectiousness": [1, 2]}
        contacts, recovery = np.array([[9.0, 2], [2, 4]]), {age: 1 / days for age, days in DAYS.items()}
        force = lambda m: ec.force_of_infection(m.I, contacts, PEOPLE, r0=r0, **options)  # noqa: E731
        infected = sir(begun(400, age=AGES), [1e-6, 0], force, recovery=recovery).states.query("state == 'I'")
        by_time = infected.groupby("time")["value"].sum()
        return by_time[400] > by_time[300]

    assert grows(1.001) and not grows(0.999)


def test_a_rate_by_group_still_acts_on_the_infected_with_a_warning(begun, last, warned):
    rates = {age: 1.6 / days for age, days in DAYS.items()}
    unsaid = by_duration(begun(900, age=AGES), rate=rates)
    said = by_duration(begun(900, age=AGES), rate=1, susceptibility=rates)
    assert last(unsaid, "R", "child") == pytest.approx(last(said, "R", "child"))
    assert last(unsaid, "R", "child") == pytest.approx(0.300186 * PEOPLE[0], rel=1e-5)
    assert warned(unsaid, "rate differs between groups") and not warned(said, "rate")


def with_children_cut(m, seeds, cut=None, **options):
    contacts, cut = np.array([[40.0, 6], [6, 11]]), cut or {"child": 1.0, "adult": 0.0}
    return sir(m, seeds, lambda m: ec.force_of_infection(m.I, contacts, PEOPLE, 1, cut=cut, **options))


@pytest.mark.parametrize(
    ("side", "infect", "are_infected"),
    [("both", False, False), ("infectious", False, True), ("susceptible", True, False), (None, True, False)],
)
def test_a_cut_acts_on_the_side_that_is_named(begun, last, warned, side, infect, are_infected):
    from_children, from_adults = (
        with_children_cut(begun(200, age=AGES), seeds, cut_on=side) for seeds in ([500, 0], [0, 500])
    )
    assert (last(from_children, "S", "adult") < PEOPLE[1]) == infect
    assert (last(from_adults, "S", "child") < PEOPLE[0]) == are_infected
    assert bool(warned(from_children, "cut differs between groups")) == (side is None)


def test_a_cut_that_differs_by_group_only_for_a_while_is_warned_of(begun, warned):
    def holiday(m, t, age):
        return 0.5 if age == "child" and 50 <= t < 60 else 0

    assert warned(with_children_cut(begun(200, age=AGES), [9, 9], holiday), "cut differs")
    assert not warned(with_children_cut(begun(200, age=AGES), [9, 9], lambda m, t, age: m.u[t]), "cut")


@pytest.mark.parametrize("living", ["states", "rule", "number", None])
def test_in_a_growing_population_one_in_r0_stays_susceptible(begun, last, warned, living):
    m = begun(30, age=AGES)
    ec.unit("year", m.t)
    m.S, m.I = pyo.Var(m.t, m.age), pyo.Var(m.t, m.age)
    for age, size in zip(AGES, PEOPLE, strict=True):
        m.S[0, age].fix(size / 2), m.I[0, age].fix(size / 2)
    given = {"states": [m.S, m.I], "rule": lambda m, t: sum(m.S[t, :]) + sum(m.I[t, :]), "number": 1e6}
    m.force = ec.force_of_infection(m.I, ALIKE, PEOPLE, r0=2, duration=1 / 4.04, living=given.get(living))
    ec.flow("infection", m.S, m.I, m.force)
    ec.flow("recovery", m.I, m.S, 4)
    ec.flow("births", None, m.S, total=lambda m, t, a: 0.04 * (m.S[t, a] + m.I[t, a]))
    ec.flow("deaths_S", m.S, None, 0.01)
    ec.flow("deaths_I", m.I, None, 0.01)
    ec.people(m.S, infected=m.I)
    result = ec.simulate(m)
    share = last(result, "S") / (1e6 * np.exp(0.9))
    assert share == pytest.approx(0.5 if living in ("states", "rule") else 0.203672, rel=1e-5)
    assert bool(warned(result, "living population changes by +146")) == (living is None)


def test_regions_are_each_a_population_of_their_own(begun, last):
    m = begun(400, age=AGES, region=["small", "large"])
    m.S, m.I, m.R = (pyo.Var(m.t, m.age, m.region) for _ in range(3))
    for region, scale in (("small", 1e-3), ("large", 5)):
        for age, size in zip(AGES, scale * PEOPLE, strict=True):
            m.S[0, age, region].fix(size), m.I[0, age, region].fix(1e-9 * size)
    m.force = ec.force_of_infection(m.I, ALIKE, PEOPLE, r0=2, duration=5, living=[m.S, m.I, m.R])
    ec.flow("infection", m.S, m.I, m.force)
    ec.flow("recovery", m.I, m.R, 0.2)
    result, share = ec.simulate(m), brentq(lambda z: 1 - z - np.exp(-2 * z), 0.01, 1)
    found = last(result, "R", "child/small"), last(result, "R", "child/large")
    assert found == pytest.approx((300 * share, 1.5e6 * share), rel=1e-6)


def test_people_in_another_unit_than_the_states_are_warned_of(begun, warned):
    force = lambda m: ec.force_of_infection(m.I, ALIKE, PEOPLE, 0.5)  # noqa: E731
    assert warned(sir(begun(10, age=AGES), [0, 0.01], force, PEOPLE / 1e6), "scaled for 1e+06 people")


BANDS, SIZES = ["0-4", "5-17", "18-64", "65+"], np.array([6e4, 1.6e5, 6e5, 1.8e5])
CONTACTS = np.array([[30, 9, 6, 2], [9, 70, 7, 2], [6, 7, 14, 4], [2, 2, 4, 10]]) / 1e6
FRAME, SERIES = pd.DataFrame(CONTACTS, BANDS, BANDS), pd.Series(SIZES, BANDS)
SORTED = FRAME.sort_index().sort_index(axis=1)


@pytest.mark.parametrize(
    ("contacts", "people", "warns"),
    [
        (SORTED, SERIES.sort_index(), False),
        (FRAME.sort_index(), SERIES, False),
        (SORTED.reset_index(drop=True), SERIES.to_dict(), False),
        (pd.DataFrame(CONTACTS), pd.Series(SIZES), False),
        ({"home": SORTED / 2, "work": CONTACTS / 2}, SIZES, False),
        (FRAME.rename(index={"65+": "old"}), SIZES, True),
    ],
)
def test_frames_and_series_are_matched_by_label(begun, last, warned, contacts, people, warns):
    force = lambda m: ec.force_of_infection(m.I, contacts, people, 1.5 / 4)  # noqa: E731
    result = sir(begun(400, age=BANDS), [10] * 4, force, SIZES, 1 / 4)
    rate = 1.5 / 4 * CONTACTS / np.abs(np.linalg.eigvals(SIZES[:, None] * CONTACTS)).max()

    def rates(t, y):
        return np.r_[-y[:4] * (rate @ y[4:]), y[:4] * (rate @ y[4:]) - y[4:] / 4]

    left = solve_ivp(rates, (0, 400), np.r_[SIZES - 10, [10] * 4], rtol=1e-10, atol=1e-8).y[:4, -1]
    assert last(result, "S") == pytest.approx(left.sum(), rel=1e-6)
    assert bool(warned(result, "read in the order given")) == warns


MISTAKES = {
    "groups' labels": lambda m: {"contacts": SORTED.rename(index={"65+": "old"}), "rate": 1},
    "has the labels": lambda m: {"people": pd.concat([SERIES, pd.Series({"total": 1e6})]), "rate": 1},
    "more than once": lambda m: {"rate": pd.concat([SERIES, SERIES])},
    "either a rate, or r0": lambda m: {"rate": 1, "r0": 2, "duration": 3},
    "r0 and the duration": lambda m: {"r0": 2},
    "must be plain numbers": lambda m: {"r0": 2, "duration": 3, "susceptibility": m.u},
    "one number for all": lambda m: {"r0": lambda m, t, age: 2, "duration": 3},
    "needs as many numbers": lambda m: {"rate": 1, "infectiousness": [1, 2]},
    "cannot be 40": lambda m: {"rate": 1, "cut": 40},
    "cut_on is": lambda m: {"rate": 1, "cut_on": "all"},
    "living lists": lambda m: {"rate": 1, "living": [1, 2]},
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_refused_with_its_cause(begun, words):
    m = begun(10, age=BANDS)
    m.I = pyo.Var(m.t, m.age)
    with pytest.raises(ec.InputError, match=words):
        ec.force_of_infection(m.I, **{"contacts": FRAME, "people": SERIES, **MISTAKES[words](m)})


@pytest.mark.parametrize("axes", [("age", "dose"), ("dose", "age")])
def test_named_axes_tell_apart_sets_that_have_the_same_members(axes):
    table = pd.DataFrame({"age": [1, 1, 2, 2], "dose": [1, 2, 1, 2], "rate": [0.1, 0.3, 0.2, 0.4]})
    for rate in (
        table.set_index(list(axes))["rate"],
        table.pivot(index=axes[0], columns=axes[1], values="rate"),
    ):
        m = pyo.ConcreteModel()
        m.t, m.age, m.dose = ContinuousSet(bounds=(0, 10)), pyo.Set(initialize=[1, 2]), pyo.RangeSet(2)
        m.alive, m.dead, m.u = pyo.Var(m.t, m.age, m.dose), pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 1))
        m.alive[0, 1, 2].fix(1)
        ec.flow("death", m.alive, m.dead, rate)
        ec.control(m.u)
        ec.cost(m, "deaths", final=m.dead)
        assert ec.simulate(m).objective == pytest.approx(1 - np.exp(-3))
