"""What a flow out of a staged state means, against SciPy and the gamma distribution."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import gamma

import epicontrol as ec

STAGES, WAIT, PEOPLE = 6, 84, 1e6


def two_doses(m, source=None, order=1, second_dose=None, **breakthrough):
    """Two doses 84 days apart, and infection meanwhile."""
    m.S, m.V2, m.I, m.R = (pyo.Var(m.t) for _ in range(4))
    m.V1 = ec.staged(m.t, stages=STAGES)
    m.S[0].fix(PEOPLE - 100), m.I[0].fix(100)
    ec.flow("first_dose", m.S, m.V1, 0.03)
    ec.flow("infection", m.S, m.I, lambda m, t: 0.5 * m.I[t] / PEOPLE)
    exits = [
        lambda: ec.flow("second_dose", m.V1, m.V2, 1 / WAIT, stage=second_dose),
        lambda: ec.flow(
            "breakthrough", source or m.V1, m.I, lambda m, t: 0.3 * m.I[t] / PEOPLE, **breakthrough
        ),
    ]
    for declare in exits[::order]:
        declare()
    ec.flow("recovery", m.I, m.R, 0.2)
    ec.people(m.S, m.V1, m.V2, m.R, infected=m.I)
    return m


def recovered_by_scipy(exposed_stages):
    def rates(t, y):
        s, i, v = y[0], y[1], y[3:]
        force = 0.5 * i / PEOPLE
        broken = 0.6 * force * v * exposed_stages
        waiting = np.append(0.03 * s, STAGES / WAIT * v[:-1]) - STAGES / WAIT * v - broken
        return [-(0.03 + force) * s, force * s + broken.sum() - 0.2 * i, 0.2 * i, *waiting]

    return solve_ivp(rates, (0, 150), [PEOPLE - 100, 100, 0, *[0] * STAGES], rtol=1e-10, atol=1e-8).y[2, -1]


def test_an_exit_can_act_in_every_stage(begun, last, warned):
    result = ec.simulate(two_doses(begun(150), stage="each").clone())
    assert last(result, "R") == pytest.approx(recovered_by_scipy(np.ones(STAGES)), rel=1e-6)
    assert not warned(result, "stage")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("stage", [1, 3, STAGES])
def test_an_end_that_names_a_stage_takes_from_that_alone(begun, last, warned, stage, order):
    result = ec.simulate(two_doses(begun(150), lambda m, t: m.V1[t, stage], order))
    assert last(result, "R") == pytest.approx(recovered_by_scipy(np.eye(STAGES)[stage - 1]), rel=1e-6)
    assert not warned(result, "stage")


def test_exits_that_do_not_say_still_share_the_delay_with_a_warning(begun, last, warned):
    unsaid = ec.simulate(two_doses(begun(150)))
    said = ec.simulate(two_doses(begun(150), second_dose="last", stage="last"))
    assert last(unsaid, "R") == last(said, "R") == pytest.approx(306_328, rel=1e-5)
    assert len(warned(unsaid, 'give it stage="each"')) == 2
    assert not warned(said, "stage")


def waiting_room(m):
    m.wait, m.out = ec.staged(m.t, stages=3), pyo.Var(m.t)
    m.wait[0, 1].fix(1)
    return m


@pytest.mark.parametrize("stage", [1, 3])
def test_the_only_exit_ends_the_delay_whichever_end_stage_its_rule_names(begun, last, warned, stage):
    m = waiting_room(begun(10))
    ec.flow("leaving", lambda m, t: m.wait[t, stage], m.out, 0.2)
    result = ec.simulate(m)
    assert last(result, "out") == pytest.approx(gamma(3, scale=5 / 3).cdf(10), rel=1e-7)
    assert warned(result, 'Say so with stage="last"')


def test_stages_that_nobody_passes_through_are_warned_of(begun, last, warned):
    m = waiting_room(begun(10))
    ec.flow("leaving", m.wait, m.out, 0.2, stage="each")
    result = ec.simulate(m)
    assert last(result, "out") == pytest.approx(1 - np.exp(-2), rel=1e-7)
    assert warned(result, "nothing moves people through")


def test_a_rate_can_differ_by_stage(begun, last):
    m = waiting_room(begun(200))
    m.lost = pyo.Var(m.t)
    ec.flow("leaving", m.wait, m.out, 0.2)
    ec.flow("loss", lambda m, t: m.wait[t, 1], m.lost, lambda m, t, k: 0.1 * k, stage="each")
    assert last(ec.simulate(m), "out") == pytest.approx(np.prod([0.6 / (0.6 + 0.1 * k) for k in (1, 2, 3)]))


@pytest.mark.parametrize("way", ["each", "its stages", "a set of the user's"])
def test_growing_older_does_not_change_how_long_protection_lasts(begun, last, warned, way):
    m, older = begun(200, age=list("abcd")), dict(zip("abcd", "bcdd", strict=True))
    m.S, m.P, m.k = pyo.Var(m.t, m.age), ec.staged(m.t, m.age, stages=3), pyo.RangeSet(3)
    m.P[0, "a", 1].fix(1e5)
    ec.flow("waning", m.P, m.S, 1 / 150)
    source, options = {
        "each": (m.P, {"stage": "each"}),
        "its stages": (m.P, {"over": [m.age, m.stage_of_3]}),
        "a set of the user's": (lambda m, t, a, k: m.P[t, a, k], {"over": [m.age, m.k]}),
    }[way]
    ec.flow("ageing", source, lambda m, t, a, k: m.P[t, older[a], k], 1 / 90, **options)
    result, protected = ec.simulate(m), 1e5 * gamma(3, scale=50).sf(200)
    assert last(result, "P") == pytest.approx(protected, rel=1e-7)
    assert last(result, "P", "a") == pytest.approx(protected * np.exp(-200 / 90), rel=1e-6)
    assert not warned(result, "stage")


@pytest.mark.parametrize(
    ("words", "source", "options"),
    [
        ('"last" or "each"', "wait", {"rate": 1, "stage": "all"}),
        ("a state from staged", "out", {"rate": 1, "stage": "each"}),
        ("needs a rate, not a total", "wait", {"total": 1, "stage": "last"}),
        ("needs a rate, not a total", "wait", {"total": 1, "stage": "each"}),
    ],
)
def test_a_mistake_about_stages_is_refused(begun, words, source, options):
    m = waiting_room(begun(10))
    with pytest.raises(ec.InputError, match=words):
        ec.flow("leaving", m.component(source), None, **options)
