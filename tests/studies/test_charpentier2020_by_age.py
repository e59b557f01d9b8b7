import numpy as np
import pytest

import epicontrol as ec
from epicontrol.models.charpentier2020 import figures

BY_AGE = "charpentier2020/by_age"
STATES = ["susceptible", "infected_undetected", "infected_detected", "recovered_undetected"]
STATES += ["recovered_detected", "hospital", "icu", "dead"]
POLICY = {
    "horizon": 150,
    "controls.lockdown.fixed": 0.2,
    "controls.virologic_tests.fixed": 0.03,
    "controls.antibody_tests.fixed": 0.02,
    "parameters.virologic_sensitivity": 0.7,
}
UNEVEN = POLICY | {"controls.lockdown.fixed": [0, 0.2, 0.4]}


@pytest.mark.parametrize("groups", [["0+"], ["0-19", "20-59", "60+"], ["0-4", "5-29", "30-74", "75+"]])
def test_identical_groups_give_the_papers_model(groups):
    by_age = ec.simulate("charpentier2020/by_age_identical", POLICY | {"parameters.age_groups": groups})
    base = ec.simulate("charpentier2020/all_levers", POLICY)
    assert base["unweighted_icu_overflow"] > 0
    assert by_age.objective == pytest.approx(base.objective, rel=1e-6)


def test_people_of_each_age_are_conserved():
    states = ec.simulate(BY_AGE, UNEVEN).states.query("state in @STATES")
    totals = states.groupby(["time", "group"])["value"].sum().unstack()
    assert np.ptp(totals, axis=0).max() < 1e-9
    assert totals["60+"].iloc[0] == pytest.approx(17_850_240 / 67_063_703)


def test_early_growth_follows_r0(series):
    same_rates = {"parameters.hospitalised_share": 0.17, "parameters.initial_infected": 1e-12}
    infected = series(ec.simulate(BY_AGE, {"horizon": 50, **same_rates}), "infected_undetected")
    removal = 0.9745 / 7.5 + 0.0255 / 11
    assert np.log(infected[50] / infected[40]) / 10 == pytest.approx((3.3 - 1) * removal, rel=1e-3)


def test_severity_is_averaged_over_people_then_patients(tmp_path):
    (tmp_path / "people.csv").write_text("age,population\n0-49,3000\n50+,1000\n")
    (tmp_path / "severity.csv").write_text(
        "age,symptomatic_hospitalised,hospitalised_critical\n0-49,0.1,0.2\n50+,0.5,0.6\n"
    )
    own = POLICY | {"parameters.age_groups": ["0+"], "parameters.mixing": "uniform"}
    own |= {"data.population": str(tmp_path / "people.csv")}
    read = ec.simulate(BY_AGE, own | {"data.severity": str(tmp_path / "severity.csv")})
    # 300 and 500 patients, of whom 60 and 300 are critical.
    given = ec.simulate(BY_AGE, own | {"parameters.hospitalised_share": 0.2, "parameters.icu_share": 0.45})
    assert read["deaths"] == pytest.approx(given["deaths"], rel=1e-9)
    assert read["deaths"] < 4000 * 0.15 * 0.2


def test_a_test_that_finds_nobody_changes_no_state():
    blind = POLICY | {"parameters.virologic_sensitivity": 0, "parameters.antibody_sensitivity": 0}
    untested = POLICY | {"controls.virologic_tests.fixed": 0, "controls.antibody_tests.fixed": 0}
    with_tests, without = (ec.simulate(BY_AGE, each) for each in (blind, untested))
    assert with_tests["deaths"] == pytest.approx(without["deaths"], rel=1e-6)
    assert with_tests["cost_virologic_tests"] > 100 * without["cost_virologic_tests"]


def test_lockdown_by_age_beats_one_for_all():
    short = {"horizon": 84, "parameters.age_groups": ["0-59", "60+"]}
    targeted, shared = (
        ec.solve("charpentier2020/by_age_lockdown", short | {"controls.lockdown.groups": groups})
        for groups in ("each", "all")
    )
    assert targeted.objective < 0.99 * shared.objective
    for result, policies in ((targeted, 2), (shared, 1)):
        assert len(figures.figures(result)["by_age"].axes[0].patches) == policies


@pytest.mark.parametrize("key", ["r0", "icu_capacity", "days_to_icu"])
def test_identical_groups_follow_a_parameter_that_varies(key):
    value = ec.load(BY_AGE).parameters[key]
    varying = POLICY | {f"parameters.{key}": {"time": [0, 50], "value": [value, 1.2 * value]}}
    by_age, base = (
        ec.simulate(f"charpentier2020/{name}", varying) for name in ("by_age_identical", "all_levers")
    )
    assert by_age.objective == pytest.approx(base.objective, rel=1e-6)
