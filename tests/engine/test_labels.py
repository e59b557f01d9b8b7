"""A label means the same groups however they are crossed, or is refused."""

from itertools import product

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import epicontrol as ec

AGES, REGIONS, SEXES = ["0-19", "20-64", "65+"], [1, 7, 75], ["men", "women"]


def locked_down(label, *dimensions):
    """The groups to which a policy for this label applies."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.group = pyo.Set(initialize=list(product(*dimensions)), dimen=len(dimensions))
    m.x, m.u = pyo.Var(m.t, m.group), pyo.Var(m.t, m.group, bounds=(0, 1))
    m.dx = DerivativeVar(m.x)
    for key in m.group:
        m.x[0, key].fix(0)
    m.ode = pyo.Constraint(m.t, m.group, rule=lambda m, *key: m.dx[key] == m.u[key])
    ec.control(m.u)
    policy = pd.DataFrame({"start": [0], "end": [1], "control": "u", "group": label, "value": 1.0})
    states = ec.simulate(m, policy=policy).states
    return set(states.query("state == 'x' and time == 1 and value > 0.5")["group"])


def crossed(*dimensions):
    return {"/".join(map(str, key)) for key in product(*dimensions)}


@pytest.mark.parametrize("order", [1, -1], ids=["age first", "age last"])
@pytest.mark.parametrize(
    ("label", "ages", "regions"),
    [
        ("0-19", ["0-19"], REGIONS),
        ("0-64", AGES[:2], REGIONS),
        ("65+", ["65+"], REGIONS),
        ("7", AGES, [7]),
        ("20+/75", AGES[1:], [75]),
    ],
)
def test_numbered_regions_are_not_ages(label, ages, regions, order):
    assert locked_down(label, *[AGES, REGIONS][::order]) == crossed(*[ages, regions][::order])


@pytest.mark.parametrize("order", [1, -1], ids=["age first", "age last"])
@pytest.mark.parametrize("label", ["0-39", "50+/men", "30-39"])
def test_a_band_may_not_cut_through_a_group(label, order):
    with pytest.raises(ec.InputError, match=r"cuts through the model's group .*20-64"):
        locked_down(label, *[AGES, SEXES][::order])


def test_single_years_are_ages_unless_the_band_fits_the_regions_too():
    years = [5, 60, 61]
    assert locked_down("60+", years) == {"60", "61"}
    assert locked_down("60+", [1, 7], years) == crossed([1, 7], [60, 61])
    with pytest.raises(ec.InputError, match="could mean either index"):
        locked_down("60+", REGIONS, years)


def test_a_fitted_column_or_a_signal_may_not_cut_through_a_group():
    data = pd.DataFrame({"time": range(10), "older": [1e-5 * day for day in range(10)]})
    table = {"data": data, "parameters": ["growth_rate"], "columns": {"older": "dead[50+]"}}
    with pytest.raises(ec.InputError, match=r"fit.columns, dead\[50\+\]: 50\+ cuts through .* 0-59"):
        ec.fit("bonnans2020/test4", {"fit": table})
    with pytest.raises(ec.InputError, match=r"signal dead\[50\+\]: 50\+ cuts through .* 0-59"):
        ec.rule("bonnans2020/test4", {"rule.signal": "dead[50+]"})
