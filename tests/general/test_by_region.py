"""The general model by region, against one population, its equations in SciPy, and simple allocations."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec
from epicontrol.models.general.figures import figures
from epicontrol.problem.problem import prepare_problem
from epicontrol.solvers.job import scale_controls_to_supply

REGIONS, AGES = "general/french_regions", ["0-39", "40+"]
NATIONAL, CONTACTS = np.array([6e5, 4e5]), np.array([[3, 1], [1.5, 2]])
SETTINGS = ("home", "school", "work", "other")
PEOPLE, COUPLING = np.array([[5e5, 2e5], [1e5, 2e5]]), np.array([[0.95, 0.05], [0.2, 0.8]])


def country(folder):
    pd.DataFrame({"population": NATIONAL}, AGES).to_csv(folder / "population.csv", index_label="age")
    pd.DataFrame(CONTACTS, AGES, AGES).to_csv(folder / "contacts.csv", index_label="age")
    values = {"hospitalised_share": [0.01, 0.1], "icu_share": [0.1, 0.3], "fatality": [0.001, 0.02]}
    values |= {"years_lost": [50, 12], "age_groups": AGES, "vaccine_day": 0, "hospital_capacity": 5000}
    values |= {"r0": 2, "initial_infected": 0.006, "initial_immune": 0.1, "deliveries": 0.8}
    return {
        "horizon": 56,
        "aftermath": 28,
        "data.population": str(folder / "population.csv"),
        **{f"data.{name}_contacts": str(folder / "contacts.csv") for name in SETTINGS},
        **{f"parameters.{name}": each for name, each in values.items()},
    }


def regions(folder, people, coupling, **cases):
    names = list("ABC")[: len(people)]
    pd.DataFrame(people, names, AGES).assign(**cases).to_csv(folder / "regions.csv", index_label="region")
    pd.DataFrame(coupling, names, names).to_csv(folder / "coupling.csv")
    files = {f"data.{name}": str(folder / f"{name}.csv") for name in ("regions", "coupling")}
    return ec.load(REGIONS, country(folder) | files)


@pytest.fixture(scope="module")
def unlike(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unlike")
    return regions(folder, PEOPLE, COUPLING, recent_cases=[1, 9], past_cases=[3, 1])


def course(result, name):
    rows = result.states[result.states["state"] == name].drop_duplicates(["time", "group"])
    return rows.pivot(index="time", columns="group", values="value")


def policy(*rows):
    return pd.DataFrame(
        [(0, 56, *row) for row in rows], columns=["start", "end", "control", "group", "value"]
    )


def test_infection_between_regions_follows_the_equations(unlike):
    p, sizes = unlike.parameters, PEOPLE.sum(axis=1, keepdims=True)
    kept = np.array([[1], [1 - p.school_cut / 4]])  # The settings are alike, and B closes its schools.
    per_contact = p.r0 / p.infectious_days / np.linalg.eigvals(CONTACTS).max()

    def rates(_, x):
        s, e, i = x.reshape(3, 2, 2)
        prevalence = COUPLING.T @ i / (COUPLING.T @ PEOPLE)
        new = s * (COUPLING @ (per_contact * kept * (prevalence @ CONTACTS.T)) + p.importation)
        return np.ravel([-new, new - e / p.latent_days, e / p.latent_days - i / p.infectious_days])

    exposed = 6000 * np.array([[0.1], [0.9]]) * PEOPLE / sizes
    immune = 1e5 * np.array([[0.75], [0.25]]) / sizes
    start = np.ravel([(PEOPLE - exposed) * (1 - immune), exposed, 0 * exposed])
    expected = solve_ivp(rates, (0, 56), start, rtol=1e-10, atol=1e-8).y[:4, -1]
    result = ec.simulate(unlike, policy=policy(("school_closure", "B", 1)))
    found = course(result, "susceptible").loc[56, ["0-39/A", "40+/A", "0-39/B", "40+/B"]]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_identical_regions_have_the_answer_of_one(tmp_path):
    one = ec.solve(ec.load("general/vaccination", country(tmp_path)))
    coupling = [[0.8, 0.2, 0], [0, 0.8, 0.2], [0.2, 0, 0.8]]
    three = ec.solve(regions(tmp_path, [NATIONAL / 3] * 3, coupling))
    assert three.objective == pytest.approx(one.objective, rel=2e-4)
    assert three["deaths"] == pytest.approx(one["deaths"], rel=3e-3)
    shared = three.controls.assign(group=three.controls["group"].str.replace(r"/?[ABC]$", "", regex=True))
    pairs = shared.replace({"group": {"": "all"}}).merge(one.controls, on=["start", "control", "group"])
    assert len(pairs) == len(shared) == 3 * len(one.controls)
    ranges = np.where(pairs["control"] == "vaccination", 0.03, 1)
    assert (abs(pairs["value_x"] - pairs["value_y"]) / ranges).max() < 0.02


@pytest.fixture(scope="module")
def best(unlike):
    return ec.solve(unlike)


@pytest.mark.parametrize("name", ["uniform", "by_population", "by_incidence"])
def test_the_optimum_beats_each_simple_allocation(unlike, best, name):
    given = ec.load(f"{REGIONS}_{name}")
    changes = {
        f"controls.{name}.groups": each.groups for name, each in given._loaded.settings.controls.items()
    }
    changes |= {"controls.vaccination.groups": AGES} if changes else {}
    simple = ec.solve(ec.load(unlike, {**changes, "parameters.allocation": given.parameters.allocation}))
    assert best.objective < 0.995 * simple.objective


@pytest.mark.parametrize("rule", ["population", "incidence"])
def test_a_rule_shares_the_doses_as_it_says_and_serves_the_oldest_first(unlike, rule):
    scenario = ec.load(unlike, {"parameters.allocation": rule})
    result = ec.simulate(scenario, policy=policy(("vaccination", "all", 0.002)))
    doses, new = (course(result, name).loc[10] for name in ("doses", "new_infections"))
    share = 0.3 if rule == "population" else new.filter(like="/B").sum() / new.sum()
    assert doses["40+/B"] == pytest.approx(2000 * share, rel=1e-3)
    assert doses["40+/A"] == pytest.approx(2000 * (1 - share), rel=1e-3)


def test_doses_that_a_region_cannot_use_go_to_the_others(unlike):
    changes = {"parameters.allocation": "incidence", "parameters.fastest_pace": 0.01}
    result = ec.simulate(ec.load(unlike, changes), policy=policy(("vaccination", "all", 0.006)))
    doses = course(result, "doses").loc[1]
    assert doses.filter(like="/B").sum() == pytest.approx(3000, rel=0.05)
    assert 5900 < doses.sum() <= 6000


def test_each_region_keeps_within_its_own_beds(unlike, best):
    def peak(result):
        return course(result, "in_hospital").filter(like="/B").sum(axis=1).max()

    capacity = 0.9 * peak(best) / 0.3
    result = ec.solve(ec.load(unlike, {"parameters.hospital_capacity": capacity}))
    assert peak(result) == pytest.approx(0.3 * capacity, rel=3e-3)
    assert result["peak_in_hospital"] < 0.9 * capacity


def test_the_figure_has_a_row_for_each_region(best):
    (figure,) = figures(best).values()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["A", "B"]
    assert [bar.get_width() for bar in figure.axes[0].patches] == pytest.approx([600 / 7000, 5400 / 3000])


def test_a_start_is_scaled_down_to_the_supply(unlike):
    plan = prepare_problem(unlike).plan
    values = scale_controls_to_supply(plan, plan.upper)
    doses = np.array([lever.name == "vaccination" for lever in plan.levers])
    np.testing.assert_allclose(values[doses, 0], unlike.parameters.daily_doses)
    np.testing.assert_array_equal(values[~doses], plan.upper[~doses])


def test_cases_cannot_infect_more_than_a_whole_region(unlike):
    with pytest.raises(ec.InputError, match=r"more than everyone in B\. The most is 0\.333"):
        ec.build(unlike, {"parameters.initial_infected": 0.5})


def test_the_french_result_says_that_its_coupling_is_not_commuting():
    result = ec.simulate(ec.load(REGIONS, {"horizon": 14, "aftermath": 0}))
    assert any("overnight stays and not commuting" in note for note in result.run["notes"])
    assert result["population"] == pytest.approx(64_553_275)


def test_a_limit_that_is_just_met_and_cannot_move_does_not_stall_the_penalties(unlike):
    """Before the first dose nobody is protected, so the limit that keeps them above zero is just met."""
    supply = {"start": [0, 28], "value": [0.003, 0.006]}
    changes = {"allocation": "incidence", "vaccine_day": 14, "daily_doses": supply}
    scenario = ec.load(unlike, {"solver.name": "lbfgsb", "parameters": changes})
    doses = ec.solve(scenario).controls.query("control == 'vaccination'").set_index("start")["value"]
    assert doses[[0, 14, 28]].tolist() == pytest.approx([0, 0.003, 0.006], rel=1e-3)


def test_rounding_in_a_nearly_empty_group_does_not_stop_the_solver():
    scenario = "general/french_departments_by_population"
    # Every dose is sent out as early as it can be, until the supply of 0.8 a person is nearly used.
    early = pd.DataFrame({"start": [14], "end": [140], "control": "vaccination", "value": 0.006})
    assert ec.solve(scenario).objective <= ec.simulate(scenario, policy=early).objective
