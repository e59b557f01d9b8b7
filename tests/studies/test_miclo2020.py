import math

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.models.miclo2020 import closed_form, figures

EXAMPLE = "miclo2020/example"


def parameters(scenario=EXAMPLE, **values):
    return ec.load(scenario, {f"parameters.{name}": value for name, value in values.items()}).parameters


def policy(start, end, value):
    return pd.DataFrame(
        {"start": start, "end": end, "control": "transmission", "group": "all", "value": value}
    )


@pytest.mark.parametrize(
    ("name", "times", "cost"),
    [("example", (5.008299, 11.558226), 2.3637210), ("france", (7.350562, 55.701947), 22.664193)],
)
def test_closed_form_and_optimum_agree(solved, name, times, cost):
    result = solved(f"miclo2020/{name}")
    p, controls = result.scenario.parameters, result.controls
    assert closed_form.switching_times(p) == pytest.approx(times, abs=1e-6)
    assert closed_form.cost(p) == pytest.approx(cost, abs=1e-6)
    assert result.objective == pytest.approx(cost, rel=1e-4)
    exact = closed_form.policy(p, (controls["start"] + controls["end"]) / 2)
    assert np.abs(controls["value"] - exact).mean() < 2e-3
    assert result.prices["price"].item() == pytest.approx(closed_form.cap_price(p), rel=0.01)


def test_collocation_gives_the_cost_and_the_price():
    result = ec.solve(EXAMPLE)
    low, high = (closed_form.cost(parameters(infected_cap=cap)) for cap in (0.1999, 0.2001))
    assert result.objective == pytest.approx(2.3637210, rel=1e-4)
    assert closed_form.cap_price(parameters()) == pytest.approx((high - low) / 2e-4, rel=1e-5)
    assert result.prices["price"].item() == pytest.approx((high - low) / 2e-4, rel=0.01)


def test_closed_form_policy_rides_the_cap_at_its_cost():
    generator = np.random.default_rng(0)
    for _ in range(3):
        values = {
            "recovery_rate": generator.uniform(0.1, 0.3),
            "infected_cap": generator.uniform(0.03, 0.2),
            "initial_infected": 10 ** generator.uniform(-7, -2),
        }
        p = parameters(**values)
        edges = np.linspace(*closed_form.switching_times(p), 200)
        rows = policy(edges[:-1], edges[1:], closed_form.policy(p, (edges[:-1] + edges[1:]) / 2))
        overrides = {f"parameters.{name}": value for name, value in values.items()}
        overrides |= {"horizon": edges[-1] + 5, "controls.transmission.interval": edges[-1] + 5}
        result = ec.simulate(EXAMPLE, overrides, policy=rows)
        assert result.objective == pytest.approx(closed_form.cost(p), rel=1e-4)
        assert result["peak_infected"] / p.population == pytest.approx(p.infected_cap, rel=2e-3)


def test_flattening_touches_the_cap_twice(series):
    flat = closed_form.flatten_the_curve(parameters())
    assert (flat.transmission, flat.cost) == pytest.approx((0.675742, 4.504888), abs=1e-6)
    infected = series(ec.simulate(EXAMPLE, policy=policy([0], flat.until, flat.transmission)), "infected")
    assert infected[: flat.until].max() == pytest.approx(0.2, rel=1e-3)
    assert infected[flat.until + 0.1 :].max() == pytest.approx(0.2, rel=1e-3)
    assert closed_form.flatten_the_curve(parameters("miclo2020/france")).until == math.inf


def test_a_cap_that_never_binds_costs_nothing():
    p = parameters(infected_cap=0.5)
    assert (closed_form.cost(p), closed_form.cap_price(p)) == (0, 0)
    assert closed_form.policy(p, [0, 8, 1e3]).tolist() == [1, 1, 1]


def test_closed_form_refuses_what_it_does_not_cover():
    with pytest.raises(ec.InfeasibleError, match="infected at the start"):
        closed_form.cost(parameters(infected_cap=0.005))
    with pytest.raises(ec.InputError, match="one constant number"):
        closed_form.cost(parameters("miclo2020/types"))


def test_figures_show_the_closed_form_only_where_there_is_one(solved):
    assert set(figures.figures(solved(EXAMPLE))) == {"phase", "closed_form"}
    assert set(figures.figures(ec.simulate("miclo2020/types"))) == {"phase"}
