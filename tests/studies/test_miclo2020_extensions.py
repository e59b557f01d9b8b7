import numpy as np
import pytest

import epicontrol as ec
from epicontrol.models.miclo2020 import closed_form

TYPES = "miclo2020/types"
SHOOTING = {"solver.method": "shooting"}
CONSTANT = {"controls.transmission.fixed": 0.6}


def parameters(**values):
    return {f"parameters.{name}": value for name, value in values.items()}


@pytest.mark.parametrize(("name", "key"), [("convex_cost", "cost_convexity"), ("death_cost", "death_weight")])
def test_a_cost_switched_off_gives_the_base_model(name, key):
    result = ec.simulate(f"miclo2020/{name}", CONSTANT | parameters(**{key: 0}))
    assert result.objective == pytest.approx(ec.simulate("miclo2020/example", CONSTANT).objective, rel=1e-6)


def test_identical_types_give_one_type(series):
    costs = parameters(cost_convexity=0.8, death_weight=5)
    same = parameters(free_transmission=1, relative_hospital_need=1, relative_cost=1, relative_fatality=1)
    types = ec.simulate(TYPES, CONSTANT | costs | same)
    one = ec.simulate("miclo2020/death_cost", CONSTANT | costs)
    assert types.objective == pytest.approx(one.objective, rel=1e-6)
    assert series(types, "hospital_load").max() == pytest.approx(series(one, "infected").max(), rel=1e-4)


@pytest.mark.parametrize("scenario", ["miclo2020/death_cost", TYPES])
def test_deaths_count_the_infections_after_the_horizon(scenario):
    short, long = (ec.simulate(scenario, {"horizon": horizon}) for horizon in (3, 150))
    assert short["infections"] < 0.5 * long["infections"]
    at_the_start = 0.01 * long.scenario.parameters.population
    assert short["ever_infected"] == pytest.approx(long["infections"] + at_the_start, rel=1e-6)


def test_convex_cost_starts_before_the_cap_is_reached(solved, series):
    result = solved("miclo2020/convex_cost")
    infected = series(result, "infected")
    reached = infected.index[infected > 0.199][0]
    assert result.controls["value"][result.controls["end"] < reached - 1].min() < 0.95
    assert result.objective < ec.simulate(result.scenario, policy=solved("miclo2020/example")).objective


@pytest.mark.parametrize("weight", [10, 60])
def test_optimum_with_deaths_is_the_derived_one(weight):
    result = ec.solve("miclo2020/death_cost", SHOOTING | parameters(death_weight=weight))
    p = result.scenario.parameters
    assert result.objective == pytest.approx(closed_form.cost_with_deaths(p), rel=1e-4)
    extra = result["cost_suppression"] - closed_form.cost(p)
    assert (extra > 0.1) == (weight > closed_form.death_weight_threshold(p))


def test_collocation_takes_the_long_chain_of_the_final_size():
    coarse = {"controls.transmission.interval": 0.5}
    by_collocation, by_shooting = (ec.solve("miclo2020/death_cost", coarse | each) for each in ({}, SHOOTING))
    assert by_collocation.objective == pytest.approx(by_shooting.objective, rel=1e-4)


def test_a_policy_by_type_beats_one_for_all_and_conserves_people():
    settings = SHOOTING | parameters(free_transmission=1) | {"controls.transmission.interval": 0.5}
    each, shared = (
        ec.solve(TYPES, settings | {"controls.transmission.groups": way}) for way in ("each", "all")
    )
    assert each.objective < 0.99 * shared.objective
    people = each.states.query("state in ['susceptible', 'infected', 'recovered']")
    totals = people.groupby(["time", "group"])["value"].sum().unstack()[["young", "worker", "retired"]]
    assert np.abs(totals - [0.25, 0.55, 0.2]).max(axis=None) < 1e-9


def test_meetings_must_be_probabilities():
    with pytest.raises(ec.InputError, match=r"meetings in the row of worker sums to 0\.9"):
        ec.build(TYPES, parameters(meetings=[[1, 0, 0], [0, 0.9, 0], [0, 0, 1]]))
