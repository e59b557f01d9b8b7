import numpy as np
import pandas as pd
import pytest

import epicontrol as ec

COLUMNS = ["start", "end", "control", "group", "value"]
GROUPS = ("0-59", "60+")
COMPARTMENTS = ["susceptible", "unprotected", "infected", "confirmed", "hospitalised", "immune", "dead"]
SHORT = {"horizon": 60, "solver.method": "shooting"}


def parameters(**values):
    return {f"parameters.{name}": value for name, value in values.items()}


def random_policy(**uppers):
    generator = np.random.default_rng(1)
    rows = [
        (start, start + 10, control, group, generator.uniform(0, upper))
        for control, upper in uppers.items()
        for group in GROUPS
        for start in range(0, 140, 10)
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def by_group(result, state):
    return result.states.query("state == @state").pivot(index="time", columns="group", values="value")


@pytest.mark.parametrize(
    ("extension", "values", "base"),
    [
        ("vaccination", {}, "test6"),
        ("vaccination_oldest_first", {"daily_doses": 0}, "test6"),
        ("vaccination_pro_rata", {"vaccine_efficacy": 0}, "test6"),
        ("detection", {}, "test6"),
        ("combined", {"hospital_age": False}, "test6"),
        ("combined", {}, "hospital_age"),
    ],
)
def test_with_its_lever_off_an_extension_is_its_base(extension, values, base):
    policy = random_policy(lockdown=0.75)
    extended = ec.simulate(f"bonnans2020/{extension}", parameters(**values), policy=policy)
    assert extended.objective == pytest.approx(
        ec.simulate(f"bonnans2020/{base}", policy=policy).objective, 1e-9
    )


@pytest.mark.parametrize(
    ("extension", "levers", "step"),
    [
        ("vaccination", {"vaccination": 0.02}, 1),
        ("detection", {"detection": 0.1}, 1),
        ("hospital_age", {}, 1),
        ("combined", {"vaccination": 0.02, "detection": 0.1}, 0.5),
        ("combined", {"vaccination": 0.5, "detection": 0.5}, 2),
    ],
)
def test_people_are_conserved(extension, levers, step):
    policy = random_policy(lockdown=0.75, **levers)
    states = ec.simulate(f"bonnans2020/{extension}", parameters(time_step=step), policy=policy).states
    people = states[states["state"].isin(COMPARTMENTS)]
    totals = people.groupby(["group", "time"])["value"].sum().unstack().to_numpy()
    assert np.ptp(totals, axis=1).max() < 1e-12
    assert people["value"].min() > -1e-15


def test_a_cohort_in_hospital_follows_a_calculation_by_hand(series):
    """With no transmission, the only patients are those who begin on day 1 or 2 of their infection."""
    values = parameters(
        age_groups=["all"],
        population_share=0.9,
        initial_infected=0.1,
        transmission=0,
        first_infectious_day=1,
        infection_days=3,
        hospitalised_share=0.75,  # a half on each of two days
        hospital_fatality=1 - 0.9**3,  # 10% on the first day, and 19% on the second
        hospital_capacity=0.02,
        lockdown_cost=1,
        hospital_days=3,
        relative_mortality=[1, 2, 0],
        discharge_chance=[0.25, 0.5, 0],
        calibration="text",
        growth_rate=0,
    )
    result = ec.simulate("bonnans2020/hospital_age", values | {"horizon": 6})
    first, second = 0.1 * 4 / 7, 0.1 * 2 / 7
    beds, loads, deaths = np.zeros(3), [], []
    for admitted in [(first + second) / 2, first / 4, 0, 0, 0, 0]:
        dying = beds * [0.1, 0.19, 0] * (1 + max(beds.sum() - 0.02, 0) / (beds.sum() + 0.02))
        beds = np.array([admitted, *((beds - dying)[:2] * [0.75, 0.5])])
        loads.append(beds.sum())
        deaths.append(dying.sum())
    assert list(series(result, "hospital_load")) == pytest.approx([0, *loads], abs=1e-15)
    assert list(series(result, "dead")) == pytest.approx([0, *np.cumsum(deaths)], abs=1e-15)


def test_confirmed_cases_stop_transmitting_but_still_go_to_hospital(series):
    values = parameters(transmission=0) | {"horizon": 20}
    unseen = ec.simulate("bonnans2020/detection", values)
    found = ec.simulate("bonnans2020/detection", values | {"controls.detection.fixed": 0.1})
    kept = 0.9 ** np.arange(21)
    assert list(series(found, "infectious")) == pytest.approx(list(kept * series(unseen, "infectious")))
    assert found["deaths"] == pytest.approx(unseen["deaths"])
    tested = 0.01 * series(found, "infected") + 0.002 * series(found, "susceptible")  # (6.4)
    assert found["cost_detection"] == pytest.approx(0.1 * tested.iloc[:-1].sum())


def test_oldest_first_finishes_the_old_before_it_begins_the_young():
    values = parameters(transmission=0, daily_doses=0.01, vaccination_start=10, vaccine_efficacy=0.8)
    result = ec.simulate("bonnans2020/vaccination_oldest_first", values)
    doses = by_group(result, "doses")
    assert list(doses["60+"].iloc[:40]) == pytest.approx([0] * 10 + [0.01] * 26 + [0.006, 0, 0, 0], abs=1e-12)
    assert list(doses["0-59"].iloc[35:38]) == pytest.approx([0, 0.004, 0.01], abs=1e-12)
    assert list(by_group(result, "unprotected").iloc[-1]) == pytest.approx([0.2 * 0.734, 0.2 * 0.266])


def test_pro_rata_shares_doses_as_the_population():
    result = ec.simulate("bonnans2020/vaccination_pro_rata", parameters(transmission=0))
    assert list(by_group(result, "doses").loc[50]) == pytest.approx([0.005 * 0.734, 0.005 * 0.266])


@pytest.mark.parametrize(
    ("values", "supply"),
    [
        ({"daily_doses": 0}, [0] * 60),
        ({"vaccination_start": 20, "vaccine_efficacy": 0.6}, [0] * 20 + [0.005] * 40),
        (
            {"daily_doses": {"start": [0, 10, 25], "value": [0.002, 0, 0.02]}},
            [0.002] * 10 + [0] * 15 + [0.02] * 35,
        ),
    ],
)
def test_doses_recomputed_from_the_exported_files_respect_the_supply(values, supply, tmp_path):
    solved = ec.solve("bonnans2020/vaccination", parameters(**values) | SHORT)
    result = ec.read(solved.save(tmp_path / "out"))
    rates = result.controls.query("control == 'vaccination'").pivot(
        index="start", columns="group", values="value"
    )
    doses = (rates.reindex(range(60)).ffill() * by_group(result, "susceptible").iloc[:-1]).sum(axis=1)
    assert (doses - supply).max() < 1e-8
    assert list(doses.iloc[:35]) == pytest.approx(supply[:35], abs=1e-5)


def test_new_levers_and_free_allocation_never_make_the_optimum_worse():
    cost = {
        name: ec.solve(f"bonnans2020/{name}", SHORT).objective
        for name in ("test6", "vaccination", "vaccination_oldest_first", "vaccination_pro_rata", "detection")
    }
    assert cost["vaccination"] <= cost["vaccination_oldest_first"] * (1 + 1e-6)
    assert cost["vaccination"] < cost["vaccination_pro_rata"] < cost["test6"]
    assert cost["detection"] < cost["test6"]


def test_the_three_combine():
    combined = ec.solve("bonnans2020/combined", SHORT | parameters(time_step=2))
    assert (
        combined.objective < ec.solve("bonnans2020/hospital_age", SHORT | parameters(time_step=2)).objective
    )
    assert min(combined["vaccinated"], combined["confirmed_cases"]) > 0
    assert len(combined.plot()["overview"].axes) == 8
