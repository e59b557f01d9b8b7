import functools

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec

SMALL = {
    "parameters.age_groups": ["0-24", "25-49", "50-69", "70+"],
    "parameters.infection_age_step": 2,
    "parameters.control_cost": 1e4,
    "horizon": 100,
}
ALIVE = ("susceptible", "severe", "not_severe", "recovered", "protected", "unprotected")
FRANCE = 67_063_703


def policy(*rows):
    return pd.DataFrame(rows, columns=["start", "end", "control", "group", "value"])


LOCKDOWN = policy((10, 40, "lockdown", "0-49", 0.3), (20, 70, "lockdown", "50+", 0.8))


def simulated(name, chosen=LOCKDOWN, **parameters):
    overrides = SMALL | {f"parameters.{key}": value for key, value in parameters.items()}
    result = ec.simulate(f"richard2020/{name}", overrides, policy=chosen)
    people = result.states[result.states["state"].isin(ALIVE) | result.states["state"].str.startswith("dead")]
    assert people.groupby("time")["value"].sum().to_numpy() == pytest.approx(FRANCE, rel=1e-10)
    assert people["value"].min() > -1e-6
    return result


@functools.cache
def optimum(name):
    return ec.solve(f"richard2020/{name}", SMALL)


def by_group(result, state):
    rows = result.states[result.states["state"] == state]
    return rows.pivot_table("value", "time", "group", sort=False)


@pytest.mark.parametrize(
    ("name", "parameters", "base"),
    [
        ("transmission_by_age", {"susceptibility": 0.5, "infectiousness": 3}, "cost_medium"),
        ("by_sex", {"subgroup_severity": 1}, "cost_medium"),
        ("by_region", {"subgroup_seeding": 1}, "cost_medium"),
        ("vaccination", {}, "cost_medium"),
        ("vaccination_oldest_first", {"daily_doses": 0}, "cost_medium"),
        ("vaccination_pro_rata", {"vaccine_efficacy": 0}, "cost_medium"),
        ("by_setting", {}, "prem_contacts"),
    ],
)
def test_an_extension_switched_off_is_the_base_model(name, parameters, base):
    assert simulated(name, **parameters).objective == pytest.approx(simulated(base).objective, rel=1e-6)


def test_susceptibility_scales_a_band_s_own_risk_and_infectiousness_that_of_others():
    def force(**parameters):
        result = simulated("cost_medium", **parameters)
        return by_group(result, "force_of_infection").iloc[0].to_numpy() / result["transmission_scale"]

    plain = force()
    assert force(susceptibility=[0.5, 1, 1, 2]) == pytest.approx(plain * [0.5, 1, 1, 2])
    young, others = force(infectiousness=[1, 0, 0, 0]), force(infectiousness=[0, 1, 1, 1])
    assert young.min() > 0
    assert young + others == pytest.approx(plain)


def test_men_are_counted_from_the_pyramid_and_fall_severely_ill_more_often():
    result = simulated("by_sex")
    people = sum(by_group(result, state).iloc[0] for state in ALIVE[:3])
    assert people.filter(like="/men").sum() == pytest.approx(32_397_179)
    severe = by_group(result, "severe").loc[30] / people
    assert severe["70+/men"] / severe["70+/women"] == pytest.approx(1.5, rel=1e-3)


def test_a_separate_region_with_no_first_case_is_spared():
    deaths = by_group(simulated("by_region", subgroup_separation=1), "dead_direct").iloc[-1]
    assert deaths.filter(like="elsewhere").sum() == 0
    assert deaths.filter(like="capital").min() > 0


def test_closing_every_setting_leaves_the_contacts_at_home():
    closed = simulated("by_setting", policy((0, 100, "closure", "all", 1)))
    overrides = SMALL | {"data.contacts": "prem2017_france_home.csv"}
    home = ec.simulate("richard2020/cost_medium", overrides)
    forces = [
        by_group(each, "force_of_infection").iloc[0] / each["transmission_scale"] for each in (closed, home)
    ]
    assert forces[0].to_numpy() == pytest.approx(forces[1].to_numpy())
    assert closed["cost_closure"] == pytest.approx(1e4 * 100 * (0.15 + 0.5 + 0.2))


def test_closures_improve_the_optimum():
    assert optimum("by_setting").objective < optimum("prem_contacts").objective


def test_optimised_vaccination_beats_both_rules_which_beat_no_vaccine():
    rules = [optimum(f"vaccination_{rule}").objective for rule in ("oldest_first", "pro_rata")]
    assert optimum("vaccination").objective <= min(rules)
    assert max(rules) < optimum("cost_medium").objective


def test_doses_for_twenty_bands_come_close_to_the_best_of_a_search():
    # That is what `solver.starts = 6` finds.
    assert ec.solve("richard2020/vaccination").objective < 1.03 * 19_117


def test_the_exported_doses_respect_the_supply(tmp_path):
    result = optimum("vaccination")
    rows = pd.read_csv(result.save(tmp_path / "out") / "controls.csv").query("control == 'vaccination'")
    offered = np.array([rows.query("start <= @day < end")["value"].sum() for day in range(100)])
    assert offered.max() == pytest.approx(0.005, rel=1e-3)
    assert result["vaccinated"] <= offered.sum() * FRANCE
    assert (tmp_path / "out" / "vaccine_coverage.png").is_file()


@pytest.mark.parametrize("rule", ["oldest_first", "pro_rata"])
def test_a_rule_gives_each_day_s_supply_from_the_start_day(rule):
    supply = {"start": [0, 20], "value": [0.002, 0.006]}
    result = simulated(f"vaccination_{rule}", daily_doses=supply, vaccination_start=10, r0=0)
    doses, waiting = by_group(result, "doses"), by_group(result, "susceptible")
    expected = np.select([doses.index < 10, doses.index < 20], [0, 0.002], 0.006) * FRANCE
    assert doses.sum(axis=1).to_numpy() == pytest.approx(expected, rel=1e-4)
    first = [0, 0, 0, 1] if rule == "oldest_first" else (waiting.loc[10] / waiting.loc[10].sum()).to_numpy()
    assert (doses.loc[10] / doses.loc[10].sum()).to_numpy() == pytest.approx(first, abs=1e-6)
    protected, unprotected = (by_group(result, state).iloc[-1].sum() for state in ALIVE[-2:])
    assert protected / (protected + unprotected) == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"subgroup_separation": 0.5}, "needs parameters.subgroups"),
        ({"subgroups": ["north", "south"]}, "needs subgroup_share"),
        ({"subgroups": ["north", "south"], "subgroup_share": [0.5, 0.2]}, "sums to 0.7"),
        ({"subgroups": ["men", "women"], "subgroup_seeding": 0}, "subgroup_seeding must be above 0"),
    ],
)
def test_impossible_subgroups_are_refused(parameters, message):
    with pytest.raises(ec.InputError, match=message):
        simulated("cost_medium", **parameters)
