"""The general model, against its equations written out for SciPy, and against closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec
from epicontrol.models.general import model
from epicontrol.problem.family import ModelFamily
from epicontrol.scenario.catalogue import DATA

LOCKDOWN, AGES = "general/lockdown", ["0-39", "40+"]
PEOPLE = np.array([6e5, 4e5])
CONTACTS = {
    "home": [[3, 1], [1.5, 2]],
    "school": [[4, 0.2], [0.3, 0]],
    "work": [[2, 2], [3, 3]],
    "other": [[3, 1], [1.5, 2]],
}
HOSPITALISED, ICU, FATALITY, YEARS = np.array([[0.01, 0.1], [0.1, 0.3], [0.001, 0.02], [50, 12]])


@pytest.fixture
def town(tmp_path):
    """Two age groups, whose contacts are already reciprocal."""
    files = {"population": pd.DataFrame({"population": PEOPLE}, AGES)}
    files |= {f"{name}_contacts": pd.DataFrame(each, AGES, AGES) for name, each in CONTACTS.items()}
    for name, frame in files.items():
        frame.to_csv(tmp_path / f"{name}.csv", index_label="age")
    values = {"hospitalised_share": HOSPITALISED, "icu_share": ICU, "fatality": FATALITY, "years_lost": YEARS}
    return {
        "horizon": 140,
        "aftermath": 0,
        "parameters.age_groups": AGES,
        **{f"data.{name}": str(tmp_path / f"{name}.csv") for name in files},
        **{f"parameters.{name}": each.tolist() for name, each in values.items()},
    }


def curve(result, name):
    return result.states.query("state == @name").pivot(index="time", columns="group", values="value")


def by_scipy(school, work, other):
    """Doses go to the unvaccinated of every state, and those whom they fail have a state of their own."""
    full = {name: np.array(each, dtype=float) for name, each in CONTACTS.items()}
    kept = {"home": 1 - 0.3 * other, "school": 1 - school, "work": 1 - 0.8 * work, "other": 1 - 0.9 * other}
    contacts = sum(kept[name] * each for name, each in full.items())
    per_contact = 3 / 2.1 / np.abs(np.linalg.eigvals(sum(full.values()))).max()

    def rates(t, x):
        s, failed, e, i, severe, ward, icu, _ = x.reshape(8, 2)
        force = per_contact * contacts @ (i / PEOPLE) + 5e-6
        dosed = s * 0.01 / (1 - 0.01 * (t - 20)) if 20 <= t < 100 else 0 * s
        return np.concatenate(
            [
                -force * s - dosed,
                0.1 * dosed - force * failed,
                force * (s + failed) - e / 4.6,
                e / 4.6 - i / 2.1,
                HOSPITALISED * i / 2.1 - severe / 2.4,
                (1 - ICU) * severe / 2.4 - ward / 9,
                ICU * severe / 2.4 - icu / 13.3,
                FATALITY / HOSPITALISED * (ward / 9 + icu / 13.3),
            ]
        )

    first = np.outer([0.9999, 0, 1e-4, 0, 0, 0, 0, 0], PEOPLE).ravel()
    found = solve_ivp(rates, (0, 140), first, t_eval=range(141), rtol=1e-10, atol=1e-8, max_step=0.5)
    return found.y.reshape(8, 2, -1)


def test_the_flows_levers_vaccine_and_costs_match_scipy(town):
    levels = dict(zip(model.LEVERS.values(), (0.5, 0.2, 0.4), strict=True))
    fixed = {f"controls.{name}.fixed": level for name, level in levels.items()}
    result = ec.simulate(
        LOCKDOWN, town | fixed | {"parameters.vaccine_day": 20, "parameters.rollout_days": 80}
    )
    s, failed, *_, ward, icu, dead = by_scipy(*levels.values())
    for name, expected in {"susceptible": s + failed, "in_hospital": ward + icu, "in_icu": icu}.items():
        assert np.allclose(curve(result, name).loc[range(141), AGES].T, expected, 1e-4, 1e-4), name
    days = 140 * (0.3 * 0.5**2 + 0.4 * 0.2**2 + 0.3 * 0.4**2)
    assert result["days_of_restriction"] == pytest.approx(days)
    assert result.objective == pytest.approx(YEARS @ dead[:, -1] + 0.25 * 1e6 * days / 365.25, rel=1e-6)


def test_with_uniform_mixing_the_final_size_is_that_of_r0(town, tmp_path):
    pd.DataFrame([[6, 4], [6, 4]], AGES, AGES).to_csv(tmp_path / "uniform.csv", index_label="age")
    uniform = {f"data.{name}_contacts": str(tmp_path / "uniform.csv") for name in CONTACTS}
    closed = {"importation": 0, "uptake": 0, "initial_infected": 1e-7, "initial_immune": 0.2}
    result = ec.simulate(LOCKDOWN, town | uniform | {"horizon": 560, "parameters": closed})
    attack = result["infections"] / 8e5
    assert attack == pytest.approx(1 - np.exp(-3 * 0.8 * attack), rel=1e-5)
    assert result["deaths"] == pytest.approx(0.8 * attack * PEOPLE @ FATALITY, rel=1e-5)


@pytest.mark.parametrize("country", ["JPN", "TON"])
def test_a_group_takes_its_risks_from_its_patients_and_its_years_from_its_dead(country):
    """Tonga has nobody aged 100 or more."""
    people = (
        pd.read_csv(DATA / "world_population_2020.csv", index_col=0).loc[country].iloc[14:].to_numpy(float)
    )
    life = pd.read_csv(DATA / "world_life_table_2015_2020.csv").query("iso3 == @country")["life_expectancy"]
    risks = pd.read_csv(DATA / "general_covid19_severity.csv").iloc[[13, 14, 15, *[16] * 5], 1:]
    hospitalised, icu, fatality = risks.to_numpy().T
    starts = life.to_numpy()[13:]
    years = (starts + np.append(starts[1:], starts[-1])) / 2

    result = ec.simulate(LOCKDOWN, {"country": country, "horizon": 420, "aftermath": 0})
    admitted, critical = (
        curve(result, name)["65+"].sum() for name in ("hospital_admissions", "icu_admissions")
    )
    assert critical / admitted == pytest.approx(np.average(icu, weights=people * hospitalised))
    assert result["deaths[65+]"] / admitted == pytest.approx(
        people @ fatality / (people @ hospitalised), 1e-3
    )
    m = ec.build(LOCKDOWN, {"country": country, "parameters.age_groups": ["65+", "0-64"]})
    for a in m.age:
        m.in_ward[0, a].fix(9.0 * (a == "65+"))
    (lost,) = (cost.term(m, 0) for cost in m._epicontrol.costs if cost.name == "years_of_life_lost")
    per_death = pyo.value(lost) / pyo.value(m.new_deaths[0, "65+"])
    assert per_death == pytest.approx(np.average(years, weights=people * fatality))


@pytest.fixture(scope="module")
def nepal():
    """It has the fewest beds of the bundled countries."""
    return ec.solve(LOCKDOWN, {"country": "NPL"})


def test_the_plan_keeps_the_fewest_beds_and_is_not_undone_afterwards(nepal):
    beds = 0.1 * 0.29 * 29_136.808
    assert (nepal.run["status"], nepal.warnings, nepal["population"]) == ("verified", [], 29_136_808)
    assert nepal["peak_in_hospital"] == pytest.approx(beds, rel=1e-3)
    assert nepal["peak_in_hospital_after_aftermath"] < beds / 5
    assert nepal.tables["aftermath"].query("series == 'infected'")["value"].min() > 1


def test_twice_the_people_with_twice_the_beds_have_the_same_policy(nepal):
    doubled = {"population": 2 * 29_136_808, "hospital_capacity": 2 * 0.1 * 0.29 * 29_136.808}
    twice = ec.solve(LOCKDOWN, {"country": "NPL", "parameters": doubled})
    assert twice.controls["value"].to_numpy() == pytest.approx(nepal.controls["value"].to_numpy(), abs=1e-4)
    assert twice["deaths"] == pytest.approx(2 * nepal["deaths"], rel=1e-5)


def test_without_its_vaccine_the_same_plan_is_said_to_be_undone(nepal):
    result = ec.simulate(LOCKDOWN, {"country": "NPL", "parameters.uptake": 0, "aftermath": 0}, policy=nepal)
    assert result["peak_in_hospital_after_horizon"] > 2 * nepal["peak_in_hospital"]
    assert any("after the horizon" in each for each in result.warnings)


def test_doses_keep_within_the_deliveries_and_do_better_than_pro_rata(town):
    deliveries = {"start": [28, 56], "value": [0.05, 0.2]}
    given = town | {"parameters.deliveries": deliveries, "parameters.hospital_capacity": 1e6}
    given |= {f"controls.{name}.fixed": 0.5 for name in model.LEVERS.values()}
    best, even = (
        ec.solve("general/vaccination", given | {"controls.vaccination.groups": each})
        for each in ("each", "all")
    )
    vaccinated = curve(best, "vaccinated").sum(axis=1)
    assert vaccinated[[28, 56, 140]].tolist() == pytest.approx([0, 5e4, 2e5], rel=5e-3, abs=1)
    assert vaccinated.diff().max() <= 6000 * 1.001
    assert best["years_of_life_lost"] < 0.98 * even["years_of_life_lost"]


def test_no_more_are_vaccinated_than_are_willing(town):
    quiet = {"initial_infected": 0, "importation": 0}
    result = ec.simulate(
        "general/vaccination", town | {"parameters": quiet, "controls.vaccination.fixed": 0.03}
    )
    assert curve(result, "protected").iloc[-1][AGES].to_numpy() == pytest.approx(0.9 * 0.8 * PEOPLE, rel=1e-5)


def test_influenza_grows_at_the_rate_of_its_own_values():
    seeded = {"initial_infected": 1e-12, "importation": 0}
    result = ec.simulate("general/influenza", {"parameters": seeded, "horizon": 56, "aftermath": 0})
    infectious = curve(result, "infectious").sum(axis=1)
    assert np.log(infectious[50] / infectious[40]) / 10 == pytest.approx((1.8**0.5 - 1) / 1.4, rel=1e-3)


def test_r0_and_the_durations_may_vary_in_time_or_be_symbols(town):
    usual = {"r0": 3, "latent_days": 4.6, "infectious_days": 2.1, "ward_days": 9, "icu_days": 13.3}
    tables = {name: {"start": [0, 50], "value": [value, value / 2]} for name, value in usual.items()}
    steady, changed = (
        curve(ec.simulate(LOCKDOWN, town | {"parameters": each}), "in_icu").sum(axis=1)
        for each in ({}, tables)
    )
    assert changed[50] == pytest.approx(steady[50], rel=1e-5)
    assert changed[90] < steady[90] / 2
    names = [*usual, "days_to_admission", "initial_infected", "severity_factor"]
    assert ModelFamily(ec.load(LOCKDOWN, town), names)._compiled is not None


def test_the_equations_take_a_region(town, tmp_path):
    (tmp_path / "halves.py").write_text(
        """
from dataclasses import replace
import epicontrol as ec
from epicontrol.models.general import inputs, model

PARAMETERS, DATA, DEFAULTS = model.PARAMETERS, model.DATA, model.DEFAULTS

def build(p):
    halves = {a: replace(each, people=each.people / 2) for a, each in inputs.age_groups(p).items()}
    groups = {(a, r): each for a, each in halves.items() for r in ("north", "south")}
    m, people = model.states_and_levers(p, groups), [each.people for each in halves.values()]
    m._force = ec.force_of_infection(
        m.infectious, inputs.contacts(p), people, p.r0 / p.infectious_days, cut=model.cuts(p)
    )
    model.disease(m, p, groups)
    model.costs(m, p, groups)
    model.steady_rollout(m, p)
    return m
"""
    )
    (tmp_path / "halves.toml").write_text('model = "halves.py"')
    given = town | {"controls.work_restriction.fixed": 0.5, "parameters.vaccine_day": 30}
    whole, halves = (ec.simulate(each, given) for each in (LOCKDOWN, tmp_path / "halves.toml"))
    assert halves.objective == pytest.approx(whole.objective, rel=1e-6)


def test_every_source_is_named():
    for path in DATA.glob("general.*csv"):
        rows = pd.read_csv(path).dropna(subset="value")
        assert rows[["meaning", "source"]].notna().all(axis=None), path.name


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"age_groups": ["20-59", "60+"]}, "must cover every age"),
        ({"age_groups": ["0-99", "100+"]}, "has nobody in 100"),
        ({"age_groups": ["<65", "65+"]}, "Write each as"),
        ({"fatality": 0.5}, "above the hospitalised_share"),
        ({"severity_factor": 20}, "above 1 at age 65"),
        ({"school_weight": 0, "work_weight": 0, "other_weight": 0}, "cannot all be 0"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(given, words):
    with pytest.raises(ec.InputError, match=words):
        ec.build(LOCKDOWN, {"country": "TON", "parameters": given})


def test_a_pyramid_too_coarse_for_the_tables_is_refused(town):
    with pytest.raises(ec.InputError, match=r"too coarse.*parameters years_lost"):
        ec.build(LOCKDOWN, town | {"parameters.years_lost": "data"})
