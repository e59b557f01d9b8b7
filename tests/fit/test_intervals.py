"""Intervals against closed forms and repeated noise, and the warnings about them."""

import numpy as np
import pytest
from scipy.signal import lfilter

from epicontrol.analysis.fit.estimator import Estimator
from epicontrol.analysis.fit.noise import FittedValues
from epicontrol.errors import SolveError

DAYS = np.linspace(-1, 1, 80)
DESIGN = np.column_stack([np.ones_like(DAYS), DAYS])
TRUTH = np.array([5.0, 2.0])
MEANS = np.exp(DESIGN @ TRUTH)

NOISES = {
    "poisson": lambda random: random.poisson(MEANS),
    "negative binomial": lambda random: random.negative_binomial(8, 8 / (8 + MEANS)),
    "persistent": lambda random: MEANS * (1 + lfilter([1], [1, -0.6], random.normal(0, 0.08, len(DAYS)))),
}


def estimated(values, predict=lambda z: np.exp(DESIGN @ z), rough=None):
    first, limits = np.array([4.0, 1.0]), np.full(2, 25)
    series = FittedValues(values * 1.0, 0.5, np.ones(len(values), bool))
    return Estimator(predict, [series], first, -limits, limits, rough)(lambda _: None)


@pytest.mark.parametrize("noise", NOISES)
def test_intervals_cover_the_truth(noise):
    found = [estimated(NOISES[noise](np.random.default_rng(seed))) for seed in range(60)]
    covered = [(each.lower < TRUTH) & (each.upper > TRUTH) for each in found]
    assert np.mean(covered, axis=0).min() >= 0.85
    # Nor are they needlessly wide.
    spread = np.std([each.z for each in found], axis=0)
    assert np.mean([each.standard_errors for each in found], axis=0) == pytest.approx(spread, rel=0.3)


def test_poisson_errors_equal_the_inverse_information():
    errors = [estimated(NOISES["poisson"](np.random.default_rng(seed))).standard_errors for seed in range(20)]
    exact = np.sqrt(np.diag(np.linalg.inv(DESIGN.T * MEANS @ DESIGN)))
    assert np.median(errors, axis=0) == pytest.approx(exact, rel=0.15)


@pytest.mark.parametrize(
    "rough",
    [
        lambda z: 1.001 * np.exp(DESIGN @ z),
        lambda z: np.exp(DESIGN @ z[::-1]),
        lambda z: np.exp(DESIGN @ [z[0], round(z[1], 2)]),
        lambda _: None,
    ],
    ids=["close", "wrong", "right values but no slope", "failing"],
)
def test_a_rough_prediction_does_not_change_the_estimate(rough):
    counts = NOISES["poisson"](np.random.default_rng(0))
    plain, found = estimated(counts), estimated(counts, rough=rough)
    assert np.abs(found.z - plain.z).max() < 0.02 * plain.standard_errors.min()
    assert found.standard_errors == pytest.approx(plain.standard_errors, rel=1e-2)


def test_values_that_cannot_be_simulated_are_avoided():
    found = estimated(MEANS, lambda z: None if z[1] > 2.2 else np.exp(DESIGN @ z))
    assert found.z == pytest.approx(TRUTH, rel=1e-5)
    with pytest.raises(SolveError, match="cannot be simulated"):
        estimated(MEANS, lambda _: None)


def test_an_estimate_next_to_values_that_cannot_be_simulated_has_an_interval():
    found = estimated(MEANS, lambda z: None if z[1] > 2.0005 else np.exp(DESIGN @ z))
    assert found.standard_errors == pytest.approx(estimated(MEANS).standard_errors, rel=0.05)


@pytest.fixture(scope="module")
def counted(epidemic):
    means = epidemic(30)[["hospital_load"]] * 1e6
    return means.apply(np.random.default_rng(1).poisson)


def test_noisy_counts_give_intervals_and_draws_that_agree(fit_city, counted):
    result = fit_city(counted)
    table, draws = result.tables["fit"].set_index("parameter"), result.tables["draws"]
    assert table.loc["r0", "lower"] < 3.1 < table.loc["r0", "upper"] < table.loc["r0", "lower"] + 0.4
    assert draws["r0"].between(*table.loc["r0", ["lower", "upper"]]).mean() == pytest.approx(0.95, abs=0.04)
    # Faster growth needs fewer first cases to reach the same counts.
    assert draws.corr().loc["r0", "initial_infected"] < -0.9
    assert result.warnings == []


def test_parameters_that_cannot_be_told_apart_are_named(fit_city, counted):
    # Early on, the load is in proportion to the product of the two.
    result = fit_city(
        counted.loc[:20], {"parameters.r0": 3.1}, parameters=["initial_infected", "hospitalised_share"]
    )
    assert any("cannot tell initial_infected and hospitalised_share apart" in w for w in result.warnings)
    # The estimate may lie anywhere along that curved ridge, and its interval must still reach the truth.
    table = result.tables["fit"]
    assert (table["lower"] < [2e-4, 0.04]).all() and (table["upper"] > [2e-4, 0.04]).all()


def test_a_parameter_without_effect_keeps_its_guess_and_its_whole_range(fit_city, counted):
    result = fit_city(counted, parameters=["r0", "initial_infected", "hospital_capacity"])
    assert result.warnings == [
        "The data say nothing about hospital_capacity. Its estimate is only the first guess."
    ]
    assert list(result.tables["fit"].iloc[2, 1:]) == pytest.approx([0.002, 0, 1], rel=1e-3)


def test_a_bound_that_holds_the_estimate_back_is_reported(fit_city, counted, estimates):
    result = fit_city(counted, bounds={"r0": [1, 2.8]})
    assert estimates(result)["r0"] == pytest.approx(2.8, rel=1e-3)
    assert any("r0 runs to an end of its range" in warning for warning in result.warnings)
    assert result.tables["draws"]["r0"].max() <= 2.8


def test_a_model_that_misses_the_data_is_reported(fit_city, epidemic):
    frame = epidemic(70, lockdown=lambda day: 0.95 * (day > 30))[["infectious"]]
    warnings = " ".join(fit_city(frame).warnings)
    assert "misses infectious" in warnings
    assert "stays on one side of infectious" in warnings
