import pytest

WARD = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.patients = pyo.Var(m.t)
    m.effort = pyo.Var(m.t, bounds=(0, 5))
    m.change = DerivativeVar(m.patients)
    m.patients[0].fix(0)
    prevention = 0
    if p.decides == "prevention":
        prevention = m.prevention = pyo.Var(bounds=(0, 5), initialize=1)
        ec.cost(m, "prevention", final=10 * prevention**2)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.change[t] == p.inflow - prevention - m.effort[t])
    ec.control(m.effort, interval=1)
    ec.cap(m.patients, p.beds, name="beds")
    ec.cost(m, "effort", running=lambda m, t: m.effort[t] ** 2)
    ec.cost(m, "left", final=lambda m, t: m.patients[t] ** 2, weight=p.weight)
    if p.decides == "horizon":
        ec.cost(m, "haste", final=100 / ec.free_horizon(m.t, 2, 20))
    if p.stepped:
        ec.stepped(m.t, 1)
    return m
"""


@pytest.fixture(scope="session")
def ward(tmp_path_factory):
    """A scenario with closed forms: patients' = inflow - effort for 10 days, from 0, with 5 beds.

    The cost is the integral of effort², plus `weight` times the square of the patients left.
    """
    folder = tmp_path_factory.mktemp("ward")
    (folder / "ward.py").write_text(WARD)
    parameters = 'inflow = 2.0\nbeds = 5.0\nweight = 0.0\nstepped = false\ndecides = "nothing else"'
    (folder / "ward.toml").write_text(
        f'model = "ward.py"\nhorizon = 10\n[solver]\nmethod = "shooting"\n[parameters]\n{parameters}\n'
    )
    return folder / "ward.toml"
