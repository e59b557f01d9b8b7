import math

import numpy as np
import pytest

import epicontrol as ec
from epicontrol.models.sir_practical import figures

LINEAR, QUADRATIC = "sir_practical/linear", "sir_practical/quadratic"
GRADIENT = {"solver.name": "projected_gradient"}


def descend(scenario, guess, settings=None):
    return ec.solve(scenario, GRADIENT | {"controls.transmission.guess": guess} | (settings or {}))


def test_constant_controls_follow_the_closed_forms():
    share = 0.1 / 0.32
    peak = 6.7e7 * (1 - share + share * math.log(share * 6.7e7 / (6.7e7 - 2e4)))
    assert ec.simulate(LINEAR)["peak_infected"] == pytest.approx(peak, rel=1e-4)
    closed = ec.simulate("sir_practical/as_written", {"controls.transmission.fixed": 0})
    assert closed["unweighted_infection"] == pytest.approx(2e4 / 0.1 * (1 - math.exp(-9)), rel=1e-7)
    assert closed["unweighted_lockdown"] == pytest.approx(90 * 0.32**2 / 2)


@pytest.mark.parametrize(
    ("name", "best"), [("linear", 1.2805111), ("quadratic", 0.4937885), ("as_written", 99_989.962)]
)
def test_optimum_is_the_best_known(solved, name, best):
    assert solved(f"sir_practical/{name}").objective == pytest.approx(best, rel=1e-4)


def test_three_starts_descend_to_different_minima():
    runs = {str(guess): descend(LINEAR, guess) for guess in (0.32, 0.16, 0.001)}
    assert [run.objective for run in runs.values()] == pytest.approx([4.7016, 1.2805, 1.2805], rel=3e-3)
    lines = figures.criteria(runs).axes[0].lines
    for (guess, run), line in zip(runs.items(), lines, strict=True):
        criterion = np.asarray(line.get_ydata())
        start = ec.simulate(LINEAR, {"controls.transmission.fixed": float(guess)})
        assert (np.diff(criterion) < 0).all()
        assert criterion[[0, -1]] == pytest.approx([start.objective, run.objective], rel=1e-6)


def test_no_lockdown_is_a_local_minimum_of_the_quadratic_cost(solved):
    result = descend(QUADRATIC, 0.16)
    assert result.controls["value"].to_numpy() == pytest.approx(0.32)
    assert result.objective > 1.01 * solved(QUADRATIC).objective
    for day in range(0, 90, 10):
        eased = result.controls.assign(
            value=np.where(result.controls["start"] // 10 == day // 10, 0.31, 0.32)
        )
        assert (
            ec.simulate(QUADRATIC, policy=eased.iloc[10 * day : 10 * day + 100]).objective > result.objective
        )


def test_a_given_step_is_the_sheets_rho():
    # With τ = 1 the gradient is g'(u) = −u, so one step takes u to (1 + ρ) u.
    result = descend(LINEAR, 0.1, {"parameters.control_weight": 1, "solver.options.step": 0.5})
    assert result.history["objective"][1] == pytest.approx(90 * (0.32**2 - 0.15**2) / 2)


def test_projected_gradient_solves_another_model():
    short = {"horizon": 100}
    descended = ec.solve("charpentier2020/testing", short | GRADIENT)
    newton = ec.solve("charpentier2020/testing", short | {"solver.method": "shooting"})
    assert descended.objective == pytest.approx(newton.objective, rel=1e-4)
    assert descended.history["objective"][0] > 1.1 * descended.objective


@pytest.mark.parametrize(
    ("scenario", "settings"),
    [
        ("miclo2020/example", {}),
        ("bonnans2020/test4", {}),
        (LINEAR, {"controls.transmission.budget": 5}),
        (LINEAR, {"controls.transmission.max_change": 0.01}),
    ],
)
def test_projected_gradient_refuses_more_than_bounds(scenario, settings):
    with pytest.raises(ec.InputError, match="takes only bounds"):
        ec.solve(scenario, GRADIENT | settings)


def test_running_out_of_iterations_is_no_result():
    with pytest.raises(ec.SolveError, match="did not converge"):
        descend(LINEAR, 0.16, {"solver.options.max_iter": 2})


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_one_cost_alone_gives_an_extreme_policy(method):
    settings = {"solver.method": method, "controls.transmission.interval": 5}
    closed, free = (ec.solve(LINEAR, settings | {"parameters.control_weight": tau}) for tau in (0, 1))
    assert closed.objective == pytest.approx(2e4 / 6.7e7 / 0.1 * (1 - math.exp(-9)), rel=1e-4)
    assert free.objective == pytest.approx(0, abs=1e-5)


def test_an_earlier_result_does_not_trap_the_next_weight(solved):
    settings = {"solver.method": "shooting", "parameters.control_weight": 0.4}
    earlier = solved(LINEAR)
    unmoved = ec.simulate(LINEAR, settings, policy=earlier)
    assert ec.solve(LINEAR, settings, start=earlier).objective < 0.998 * unmoved.objective
