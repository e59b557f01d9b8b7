import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet

import epicontrol as ec


@pytest.fixture
def begun():
    """Make a model with its time, any sets by name, and a lever that costs its square."""

    def make(horizon, **sets):
        m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, horizon))
        for name, members in sets.items():
            m.add_component(name, pyo.Set(initialize=members))
        m.u = pyo.Var(m.t, bounds=(0, 0.5))
        ec.control(m.u, interval=horizon / 10)
        ec.cost(m, "effort", running=lambda m, t: m.u[t] ** 2)
        return m

    return make


@pytest.fixture
def last():
    """A state's final value, in one group or in all."""

    def value(result, state, group=None):
        rows = result.states[(result.states["state"] == state)].query("time == time.max()")
        return (rows if group is None else rows[rows["group"] == group])["value"].sum()

    return value


@pytest.fixture
def warned():
    """A result's warnings that hold these words."""
    return lambda result, words: [each for each in result.warnings if words in each]
