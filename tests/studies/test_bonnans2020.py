import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.analysis.reproduce import judge_study
from epicontrol.models.bonnans2020 import reproduce
from epicontrol.models.bonnans2020.calibration import calibrate
from epicontrol.scenario.catalogue import MODELS
from epicontrol.tables.export import read_csv

SHOOTING = {"solver.method": "shooting"}


def parameters(**values):
    return {f"parameters.{name}": value for name, value in values.items()}


def population(shares, infected):
    """Overrides for any number of age groups."""
    shares = np.array(shares)
    return parameters(
        age_groups=[f"group {place}" for place in range(len(shares))],
        population_share=shares,
        initial_infected=infected * shares,
        hospital_fatality=np.linspace(0.58, 0.014, len(shares))[::-1],
        lockdown_cost=shares,
    )


def assert_as_published(case, result):
    table = read_csv(MODELS / "bonnans2020/published.csv", ("case", "quantity", "source", "rule", "note"))
    rows = judge_study("", table[table["case"] == case], iter([(case, reproduce.measured(result))]), print)
    assert rows
    assert [row for row in rows if not row["passed"]] == []


def test_no_lockdown_gives_the_first_row_of_the_table():
    result = ec.simulate("bonnans2020/test1")
    assert_as_published("test 1", result)
    assert result["unweighted_peak"] == pytest.approx(0.2766503841, rel=1e-9)


@pytest.mark.parametrize("number", [3, 7])
def test_default_start_gives_the_rows_with_one_optimum(number, solved):
    assert_as_published(f"test {number}", solved(f"bonnans2020/test{number}"))


@pytest.mark.parametrize("number", reproduce.PAPER_WINDOWS)
def test_rows_are_recovered_in_the_papers_basins(number):
    result = reproduce.from_window(f"bonnans2020/test{number}", *reproduce.PAPER_WINDOWS[number])
    assert_as_published(f"test {number}, paper's basin", result)


@pytest.mark.parametrize("number", [2, 4, 6])
def test_one_start_is_near_the_best_known(number, solved):
    assert_as_published(f"test {number}, one start", solved(f"bonnans2020/test{number}"))


def test_published_calibration_gives_the_printed_coefficients():
    fit = calibrate(ec.load("bonnans2020/test1").parameters)  # (5.9)
    assert list(fit.transmission.values()) == pytest.approx([1.656, 1.656], abs=1e-3)
    assert fit.admission["0-59", 6] == pytest.approx(0.149412, abs=1e-6)
    assert [fit.mortality[a, 7] for a in ("0-59", "60+")] == pytest.approx([0.002012, 0.116557], abs=1e-6)


@pytest.mark.parametrize(("calibration", "growth"), [("text", 0.13), ("published", 0.258)])
def test_early_growth(calibration, growth, series):
    overrides = parameters(calibration=calibration, initial_infected=[7.34e-20, 2.66e-20])
    infected = series(ec.simulate("bonnans2020/test1", overrides), "infected")
    assert np.log(infected[100] / infected[60]) / 40 == pytest.approx(growth, abs=1e-3)


def test_any_policy_follows_the_papers_recurrence(series):
    """(3.4) and (3.5) in NumPy, for three groups and other lengths of infection."""
    overrides = population([0.5, 0.3, 0.2], 1e-3) | parameters(first_infectious_day=4, infection_days=11)
    scenario = ec.load("bonnans2020/test6", overrides | {"horizon": 40})
    p, fit = scenario.parameters, calibrate(scenario.parameters)
    lockdown, day = np.random.default_rng(0).uniform(0, 0.75, (40, 3)), np.arange(1, 12)
    nu = (1 - 0.274 ** (1 / 7)) * ((day >= 4) & (day < 11))
    eta = np.outer(1 - (1 - np.array(p.hospital_fatality)) ** (1 / 6), (day > 4) & (day < 11))
    y, z = np.array(p.population_share), np.reshape(list(fit.first_cohorts.values()), (3, 11))
    h, loads, deaths = np.zeros((3, 11)), [0.0], 0.0
    for u in lockdown:
        new = np.array(list(fit.transmission.values())) * (1 - u) * z[:, 3:].sum() * y
        dying = eta * (1 + max(h.sum() - 0.005, 0) / (h.sum() + 0.005)) * h
        h = np.column_stack([np.zeros(3), (nu * z + h - dying)[:, :-1]])
        y, z = y - new, np.column_stack([new, ((1 - nu) * z)[:, :-1]])
        loads, deaths = [*loads, h.sum()], deaths + dying.sum()
    rows = [(k, k + 1, "lockdown", p.age_groups[a], u) for (k, a), u in np.ndenumerate(lockdown)]
    policy = pd.DataFrame(rows, columns=["start", "end", "control", "group", "value"])
    result = ec.simulate(scenario, policy=policy)
    assert max(loads) > 0.005
    assert list(series(result, "hospital_load")) == pytest.approx(loads, rel=1e-9)
    assert result.objective == pytest.approx(max(loads) + deaths + 5e-4 * (lockdown @ p.lockdown_cost).sum())


@pytest.mark.parametrize(
    ("horizon", "shares", "infected", "method"),
    [
        (60, [1.0], 1e-3, "collocation"),
        (365, [1.0], 1e-7, "shooting"),
        (60, [0.3, 0.25, 0.2, 0.15, 0.1], 1e-5, "shooting"),
    ],
)
def test_solves_other_horizons_groups_and_seeds(horizon, shares, infected, method):
    overrides = population(shares, infected) | {"horizon": horizon, "solver.method": method}
    result = ec.solve("bonnans2020/test6", overrides)
    constant = ec.simulate("bonnans2020/test6", overrides | {"controls.lockdown.fixed": 0.75})
    assert result.objective < min(constant.objective, ec.simulate("bonnans2020/test6", overrides).objective)


def test_france_reads_its_shares_from_the_pyramid():
    first = ec.simulate("bonnans2020/france").states.query("state == 'susceptible' and time == 0")
    assert list(67_063_703 * first["value"]) == pytest.approx([49_213_463, 17_850_240])


def test_a_violent_epidemic_infects_no_more_people_than_there_are(series):
    susceptible = series(ec.simulate("bonnans2020/test6", parameters(transmission=4)), "susceptible")
    assert susceptible.min() == pytest.approx(0, abs=1e-15)


def test_cases_out_of_proportion_are_warned_of():
    def warned(**values):
        result = ec.simulate("bonnans2020/test6", parameters(**values) | {"horizon": 5})
        return any("initial_infected" in warning for warning in result.warnings)

    assert warned(initial_infected=[1e-4, 0])
    assert not warned(initial_infected=[1e-4, 0], transmission=1.0)
    assert not warned()


def test_shorter_steps_converge_at_first_order():
    one, half, quarter = (
        ec.simulate("bonnans2020/test1", parameters(time_step=step, hospital_capacity=1))["deaths"]
        for step in (1, 0.5, 0.25)
    )
    assert (one - half) / (half - quarter) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("step", [0.5, 2])
def test_the_share_admitted_does_not_depend_on_the_step(step):
    fit = calibrate(ec.load("bonnans2020/test1", parameters(time_step=step)).parameters)
    never = np.prod([1 - chance for (group, _), chance in fit.admission.items() if group == "60+"])
    assert 1 - never == pytest.approx(0.726)


def test_a_step_of_two_days_solves_to_much_the_same_optimum(solved):
    result = ec.solve("bonnans2020/test4", parameters(time_step=2) | SHOOTING)
    assert set(result.controls["start"] % 2) == {0}
    assert result.objective == pytest.approx(solved("bonnans2020/test4").objective, rel=0.1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"time_step": 0.3}, "time_step is 0.3, which does not divide"),
        ({"time_step": 7}, "no step between admission and recovery"),
        ({"infection_days": 7}, "infection_days must be at least"),
        ({"overload_mortality_factor": 9}, "at most 7.58"),
        ({"population_share": [0.9, 0.3]}, "sums to 1.2"),
        ({"initial_infected": 0}, "nothing to calibrate on"),
    ],
)
def test_impossible_parameters_are_refused(values, message):
    with pytest.raises(ec.InputError, match=message):
        ec.build("bonnans2020/test4", parameters(**values))


def test_the_overview_shows_the_result_in_people(solved):
    result = solved("bonnans2020/test7")
    lockdown, deaths, hospital, _ = result.plot()["overview"].axes
    assert [line.get_ydata()[:-1].sum() for line in lockdown.lines] == pytest.approx([25, 45], rel=1e-5)
    assert sum(line.get_ydata()[-1] for line in deaths.lines) == pytest.approx(result["deaths"])
    peaks = [line.get_ydata().max() for line in hospital.lines]
    assert peaks == pytest.approx([0.005 * 67_063_703, result["peak_hospital_load"]])


@pytest.mark.parametrize("group", [0, 1])
def test_a_budgets_price_lies_between_the_slopes_on_either_side(solved, group):
    result, slopes = solved("bonnans2020/test7"), []
    for change in (-0.05, 0.05):
        budgets = [days + change * (place == group) for place, days in enumerate((25, 45))]
        moved = {"controls.lockdown.budget": budgets, "solver.method": "shooting"}
        slopes.append(
            (ec.solve("bonnans2020/test7", moved, start=result).objective - result.objective) / change
        )
    price = result.prices.query("limit == 'controls.lockdown.budget'")["price"].iloc[group]
    assert 1.02 * min(slopes) < price < 0.98 * max(slopes)


def test_the_long_term_optimum_is_no_worse_than_the_papers_shape():
    assert ec.solve("bonnans2020/long_term").objective < 0.6527957 * (1 + 1e-4)
