"""What a model declares is obeyed, or refused by name."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar
from scipy.integrate import solve_ivp

import epicontrol as ec


@pytest.mark.parametrize(
    "is_variant",
    [lambda t: t >= 40, lambda t: 40 <= t < 41, lambda t: math.sin(t / 10) < -0.99, lambda t: int(t) == 17],
)
def test_an_end_that_changes_in_time_is_refused(begun, is_variant):
    m = begun(100, strain=["old", "variant"])
    m.S, m.I = pyo.Var(m.t), pyo.Var(m.t, m.strain)
    m.S[0].fix(1e6)
    with pytest.raises(ec.InputError, match=r"flow imports: an end is I\[old\] at first and I\[variant\]"):
        ec.flow("imports", m.S, lambda m, t: m.I[t, "variant" if is_variant(t) else "old"], total=5)
        ec.simulate(m)


def ward(m):
    m.ward = pyo.Var(m.t)
    ec.flow("admissions", None, m.ward, total=40)
    ec.flow("discharges", m.ward, None, 1 / 12)
    return m


def only_at(time, relation):
    return lambda m, t: relation(m, t) if t == time else pyo.Constraint.Skip


AT_REST = {
    "constraint": lambda m: m.add_component("at_rest", pyo.Constraint(expr=m.d_ward[0] == 0)),
    "rule": lambda m: m.add_component(
        "at_rest", pyo.Constraint(m.t, rule=only_at(0, lambda m, t: m.d_ward[t] == 0))
    ),
    "flows": lambda m: m.add_component("at_rest", pyo.Constraint(expr=m.admissions[0] == m.discharges[0])),
    "fix": lambda m: m.d_ward[0].fix(0),
}


@pytest.mark.parametrize("way", AT_REST)
def test_a_steady_start_is_obeyed_or_contradicts_the_empty_one(begun, last, way):
    AT_REST[way](m := ward(begun(10)))
    with pytest.raises(
        ec.InputError, match=r"(at_rest|d_ward): it contradicts.*unfix|at_rest\[0\]: it contra"
    ):
        ec.simulate(m)
    m.ward[0].unfix()
    assert last(ec.simulate(m), "ward") == pytest.approx(40 * 12)


LIMITED = {
    "bound": lambda m: m.ward[0].setub(300),
    "rule": lambda m: m.add_component(
        "full", pyo.Constraint(m.t, rule=only_at(0, lambda m, t: m.ward[t] <= 300))
    ),
    "case": lambda m: m.add_component(
        "full", pyo.Constraint(m.t, rule=lambda m, t: m.ward[t] <= (900 if t > 0 else 300))
    ),
}


@pytest.mark.parametrize("way", LIMITED)
def test_a_limit_on_the_first_instant_holds(begun, way):
    LIMITED[way](m := ward(begun(10)))
    m.ward[0].fix(400, skip_validation=True)
    with pytest.raises(ec.InputError, match="initial state is outside"):
        ec.simulate(m)
    m.ward[0].unfix()
    m.first = pyo.Var(bounds=(0, 800))
    m.start = pyo.Constraint(expr=m.ward[0] == m.first)
    ec.cost(m, "empty_beds", final=lambda m, t: 1000 - m.ward[t])
    assert ec.solve(m, {"solver.method": "shooting"})["first"] == pytest.approx(300, rel=1e-5)


def test_a_rule_that_limits_a_rate_at_the_last_instant_holds(begun, warned):
    m = ward(begun(10))
    m.settled = pyo.Constraint(m.t, rule=only_at(10, lambda m, t: m.d_ward[t] <= 1))
    assert warned(ec.simulate(m), "excess over settled")


@pytest.mark.parametrize(
    "pin",
    [
        lambda m: m.u[0].fix(0.3),
        lambda m: m.u[0].setlb(0.3),
        lambda m: m.add_component("pin", pyo.Constraint(expr=m.u[0] >= 0.3)),
        lambda m: m.add_component("pin", pyo.Constraint(m.t, rule=only_at(10, lambda m, t: m.u[t] == 0.3))),
    ],
)
def test_a_control_that_is_set_for_an_instant_is_warned_of(begun, warned, pin):
    pin(m := ward(begun(10)))
    assert warned(ec.simulate(m), "sets a control at a single instant")


def test_a_flow_adds_to_the_users_equations_and_not_to_their_initial_value(begun, last):
    m = begun(10, side=["left", "right"])
    m.x = pyo.Var(m.t, m.side)
    m.dx = DerivativeVar(m.x)

    def equation_of(own):
        def rule(m, t, side):
            if side != own:
                return pyo.Constraint.Skip
            return m.x[t, side] == 1 if t == 0 else m.dx[t, side] == -0.1 * m.x[t, side]

        return pyo.Constraint(m.t, m.side, rule=rule)

    m.left, m.right = equation_of("left"), equation_of("right")
    ec.flow("loss", m.x, None, 0.2)
    assert last(ec.simulate(m), "x") == pytest.approx(2 * math.exp(-3), rel=1e-7)


def too_many_doses(m, counted=True):
    m.S, m.I, m.R, m.V = (pyo.Var(m.t) for _ in range(4))
    m.S[0].fix(99_900), m.I[0].fix(100)
    ec.flow("infection", m.S, m.I, lambda m, t: 0.35 * (1 - m.u[t]) * m.I[t] / 1e5)
    ec.flow("recovery", m.I, m.R, 0.2)
    ec.flow("doses", m.S, m.V, total=800)
    ec.cost(m, "illness", running=m.I, weight=1e-4)
    if counted:
        ec.people(m.S, m.R, m.V, infected=m.I)
    return m


def test_a_state_that_runs_out_is_named(begun, warned):
    with pytest.raises(ec.SolveError, match="fall below zero of S"):
        ec.simulate(too_many_doses(begun(200)))
    with pytest.raises(ec.SolveError, match="S runs out, and falls below zero near time 12"):
        ec.solve(too_many_doses(begun(200)))
    assert warned(ec.simulate(too_many_doses(begun(200), counted=False)), "S falls below zero near")


def test_durations_and_severity_of_the_general_model_change_in_time(last):
    tables = {
        "ward_days": ([30, 70], [12, 6]),
        "infectious_days": ([20, 50], [5, 3]),
        "severity_factor": ([40, 60], [1, 0.5]),
    }
    given = {"r0": 2.0, "latent_days": 3, "days_to_admission": 2, "age_groups": ["0+"], "population": 1e6}
    given |= {"hospitalised_share": 0.03, "icu_share": 0, "fatality": 0.004, "years_lost": 10, "uptake": 0}
    given |= {"initial_infected": 1e-3, "importation": 0}
    given |= {name: {"time": times, "value": values} for name, (times, values) in tables.items()}

    def rates(t, y):
        stay, days, factor = (np.interp(t, *table) for table in tables.values())
        s, e, i, severe, ward = y
        new = 2 / days * s * i / 1e6
        return [
            -new,
            new - e / 3,
            e / 3 - i / days,
            0.03 * factor * i / days - severe / 2,
            severe / 2 - ward / stay,
        ]

    keys = {"horizon": 84, "aftermath": 0, "parameters": given}
    patients = solve_ivp(rates, (0, 84), [999e3, 1e3, 0, 0, 0], rtol=1e-10, atol=1e-8, max_step=0.5).y[4, -1]
    assert last(ec.simulate("general/lockdown", keys), "in_hospital") == pytest.approx(patients, rel=1e-6)
    with pytest.raises(ec.InputError, match=r": parameters\.restriction_cost cannot vary in time"):
        ec.simulate("general/lockdown", keys | {"parameters.restriction_cost": given["ward_days"]})
