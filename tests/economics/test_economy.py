"""general/economy, against the general model and against its page of the manual written out for SciPy."""

import runpy
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec

ECONOMY, LEVERS = "general/economy", ("school_closure", "work_restriction", "social_distancing")
AGES = ["0-19", "20-64", "65+"]
SMALL = {"parameters.age_groups": AGES, "horizon": 182, "aftermath": 0}
by_scipy = runpy.run_path(str(Path(__file__).with_name("economy_by_scipy.py")))["simulate"]


def levers(day):
    return [0.9 * (day < 56), 0.6 * (28 <= day < 140), 0.2 + 0.3 * (day % 28 == 0)]


POLICY = pd.DataFrame(
    [
        (day, day + 14, name, value)
        for day in range(0, 546, 14)
        for name, value in zip(LEVERS, levers(day), strict=True)
    ],
    columns=["start", "end", "control", "value"],
)


def as_keys(parameters):
    return {f"parameters.{name}": value for name, value in parameters.items()}


@pytest.mark.parametrize(
    ("country", "pathogen", "changes"),
    [
        ("KEN", "COVID-19", {}),
        ("FRA", "Influenza 1918", {"icu_capacity": 5000, "restriction_cost": 0.1, "incomes_per_year": 3}),
        ("BRA", "SARS-CoV-2 delta", {"discount_rate": 0, "initial_immune": 0.2, "severity_factor": 0.7}),
    ],
)
def test_the_costs_are_those_of_the_manual(country, pathogen, changes):
    keys = {"country": country, "parameters.pathogen": pathogen} | as_keys(changes)
    result, (costs, deaths) = (
        ec.simulate(ECONOMY, keys, policy=POLICY),
        by_scipy(country, pathogen, levers, changes),
    )
    assert {part: result[f"cost_{part}"] for part in costs} == pytest.approx(costs, rel=1e-6)
    assert [result.objective, result["deaths"]] == pytest.approx([sum(costs.values()), deaths], rel=1e-6)
    assert result["time_over_hospital_capacity"] > 0


def test_without_overflow_and_behaviour_the_epidemic_is_the_general_models():
    keys = {"country": "KEN", "parameters.age_groups": AGES}
    off = as_keys({"overflow_odds": 1, "caution_cut": 0, "discount_rate": 0})
    general, economy = (
        ec.simulate(name, changes, policy=POLICY).states.set_index(["state", "group", "time"])["value"]
        for name, changes in (("general/lockdown", keys), (ECONOMY, keys | off))
    )
    gaps = (economy[general.index] - general).abs().groupby("state").max()
    assert (gaps <= 1e-8 * general.abs().groupby("state").max()).all()


def test_more_beds_mean_fewer_deaths_until_there_are_enough():
    keys = SMALL | {"country": "KEN", "parameters.caution_cut": 0}
    deaths = [
        ec.simulate(ECONOMY, keys | {"parameters.hospital_capacity": beds})["deaths"]
        for beds in (1, 7152, 14_304, 1e6)
    ]
    assert all(few > many for few, many in pairwise(deaths))
    assert deaths[-1] == pytest.approx(ec.simulate(ECONOMY, keys | {"parameters.overflow_odds": 1})["deaths"])


def test_the_plan_beats_doing_nothing_and_a_bed_has_the_price_of_the_lives_that_it_saves():
    keys = SMALL | {"country": "KEN", "parameters.hospital_capacity": 7000}
    plan = ec.solve(ECONOMY, keys)
    assert plan.objective < ec.simulate(ECONOMY, keys).objective and plan["time_over_hospital_capacity"]
    assert (
        plan["value_of_year"]
        == 4570
        == pytest.approx(plan["cost_health_lost"] / plan["unweighted_health_lost"])
    )
    more = ec.simulate(ECONOMY, keys | {"parameters.hospital_capacity": 7010}, policy=plan)
    assert plan.prices["price"].item() == pytest.approx((more.objective - plan.objective) / 10, rel=0.01)


def test_a_hard_cap_is_kept_if_it_is_asked_for():
    keys = SMALL | {"country": "KEN", "parameters.hospital_capacity": 7000}
    capped = ec.solve(ECONOMY, keys | {"parameters.hard_caps": True})
    assert capped["peak_in_hospital"] <= 7004 and capped.objective > ec.solve(ECONOMY, keys).objective


def test_a_pathogen_fills_what_the_user_has_not_set_in_a_stored_scenario_too(tmp_path):
    ec.simulate(ECONOMY, SMALL | {"parameters.latent_days": 2}).save(tmp_path, "none")
    flu = ec.load(tmp_path, {"parameters.pathogen": "Influenza 1957"})
    assert [flu.parameters[name] for name in ("r0", "latent_days", "ward_days")] == [1.8, 2, 5]
    sources = ec.simulate(flu).assumptions.set_index("name")["source"]
    assert "Influenza 1957" in sources["r0"] and "Illustrative" in sources["days_to_admission"]
    assert ec.simulate(flu, {"parameters.pathogen": None}).objective == ec.read(tmp_path).objective
    with pytest.raises(ec.InputError, match=r"parameters\.pathogen is 'Influenza 1958'.*Influenza 19"):
        ec.load(ECONOMY, {"parameters.pathogen": "Influenza 1958"})


def test_a_country_with_no_income_is_warned_of_unless_it_is_given():
    keys = SMALL | {"country": "Taiwan", "parameters.beds_per_1000": 5}
    assert any("no figure for the income" in each for each in ec.simulate(ECONOMY, keys).warnings)
    given = ec.simulate(ECONOMY, keys | {"parameters.income_per_person": 55_000})
    assert given["value_of_year"] == 55_000 and not any("income" in each for each in given.warnings)


def test_the_report_tells_the_doses_savings_from_the_restrictions(tmp_path):
    keys = {"parameters.age_groups": AGES, "horizon": 182, "parameters.deliveries": 0.8}
    both = pd.DataFrame(
        {"start": 28, "end": 182, "control": ["vaccination", LEVERS[2]], "value": [0.005, 0.6]}
    )
    result = ec.simulate("general/vaccination", keys, policy=both)
    expected = []
    for policy in (both, both[1:], both[:1], None):
        summary = ec.simulate("general/vaccination", keys, policy=policy).summary
        expected.append(summary["value"][summary["quantity"].str.fullmatch("deaths(_after_.*)?")].sum())
    assert list(result.tables["savings"]["deaths"]) == pytest.approx(expected)
    page = (result.save(tmp_path) / "report.html").read_text(encoding="utf-8")
    assert f"the doses save about {np.round(expected[1] - expected[0], -3):,.0f} lives" in page


def test_the_search_keeps_a_better_optimum_into_which_its_first_answer_slides():
    plan = ec.solve(ECONOMY, {"parameters.incomes_per_year": 28.4})
    assert plan["infections"] < 0.1 * plan["population"] and plan.objective < 1.535e12


def test_the_default_cost_and_effect_make_up_the_whole_objective():
    keys = SMALL | {"parameters.restriction_cost": 0.25, "parameters.value_of_year": 30_000}
    plans = [ec.simulate(ECONOMY, keys, policy=policy) for policy in (None, POLICY.query("end <= 182"))]
    table = ec.compare(*plans).cost_effectiveness
    assert list(table["cost"] + 30_000 * table["effect"]) == pytest.approx(list(table["objective"]))
    with pytest.raises(ec.InputError, match="both give the value of a year"):
        ec.simulate(ECONOMY, keys | {"parameters.incomes_per_year": 2})
