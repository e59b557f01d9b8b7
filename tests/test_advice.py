"""The sentences that open a report."""

import re

import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet

import epicontrol as ec
from epicontrol.present import words
from epicontrol.present.advice import compose_advice
from epicontrol.present.view import ResultView, format_count


def said(scenario, rows, overrides=None):
    policy = pd.DataFrame(rows, columns=["start", "end", "control", "group", "value"])
    return compose_advice(ResultView(ec.simulate(scenario, overrides, policy=policy)))


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([], "No measures are taken."),
        (
            [(10, 40, "lockdown", "all", 0.5)],
            "from day 10 (25 Mar 2020) to day 40 (24 Apr 2020), at 50% of full strength, about alike for all",
        ),
        ([(10, 40, "lockdown", "60+", 0.5)], "most for ages 60+; hardly at all for ages 0-59."),
        (
            [(0, 10, "lockdown", "all", 0.6), (50, 100, "lockdown", "all", 0.2)],
            "in 2 spells between day 0 (15 Mar 2020) and day 100 (23 Jun 2020), at up to 60% of full "
            "strength, strongest from day 0 to 10",
        ),
        (
            [(day, day + 1, "lockdown", "all", 0.5) for day in range(10, 20, 2)],
            "on and off between day 10 (25 Mar 2020) and day 19 (3 Apr 2020), for 5 days in all, at 50%",
        ),
    ],
)
def test_the_first_sentence_says_what_is_done_when_and_for_whom(rows, expected):
    assert (
        expected
        in (
            said("bonnans2020/test6", rows)
            if rows
            else compose_advice(ResultView(ec.simulate("bonnans2020/test6")))
        )[0]
    )


def test_a_control_that_is_idle_at_its_top_is_a_cut():
    first = said(
        "miclo2020/example", [(2, 6, "transmission", "all", 0.25)], {"parameters.free_transmission": 1.0}
    )[0]
    assert first.endswith("cut transmission from day 2 to day 6, by 75%.")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    result = ec.solve("bonnans2020/test7", {"solver.method": "shooting", "horizon": 100})
    return result.save(tmp_path_factory.mktemp("advice"))


def test_the_report_opens_with_numbers_from_its_own_tables(saved):
    result = ec.read(saved)
    sentences, page = compose_advice(ResultView(result)), (saved / "report.html").read_text(encoding="utf-8")
    assert len(sentences) == 6
    assert page.index("<h2>Advice") == page.index("<h2>")
    idle = result.baseline_summary.set_index("quantity")["value"]
    deaths = result["deaths"] + result["deaths_after_horizon"]
    spared = format_count(idle["deaths"] + idle["deaths_after_horizon"] - deaths)
    assert f"deaths come to about {format_count(deaths)}, which is about {spared} fewer" in sentences[1]
    assert f"about {format_count(result['deaths_after_horizon'])} more die" in sentences[4]
    assert not re.search(r"\d\.\d+ (fewer |more )?deaths", page)


def test_the_most_sensitive_assumption_is_that_of_separate_simulations(saved):
    result = ec.read(saved)
    table = result.tables["what_if"]
    assert table["deaths"].is_monotonic_decreasing
    assert not table["parameter"].str.contains("weight|population|capacity").any()
    for row in table.itertuples():
        value = [float(each) for each in re.findall(r"[\d.e-]+", row.value)]
        changed = {f"parameters.{row.parameter}": value if "[" in row.value else value[0]}
        assert ec.simulate(result.scenario, changed, policy=result)["deaths"] == pytest.approx(row.deaths)
    assert (
        f"would be about {format_count(table['deaths'][0])}, not {format_count(result['deaths'])}"
        in compose_advice(ResultView(result))[5]
    )


def test_rows_that_no_policy_can_change_are_no_part_of_the_outcome():
    view = ResultView(ec.simulate("richard2020/cost_medium", {"horizon": 20}))
    assert not {"Transmission scale", "Population"} & {row.label for row in words.tabulate_outcome(view)[0]}
    assert "Population: 67,063,703 people." in words.describe_constant_quantities(view)


@pytest.mark.parametrize(("upper", "is_warned"), [(1.0, True), (0.9, False)])
def test_a_plan_that_leans_on_a_perfect_measure_is_warned_of(upper, is_warned):
    policy = pd.DataFrame({"start": [0], "end": [70], "control": "lockdown", "group": "60+", "value": upper})
    found = ec.simulate("charpentier2020/by_age_lockdown", {"horizon": 140}, policy=policy).warnings
    assert any("removes all infection of 60+, for up to 70 days" in each for each in found) == is_warned


def make_two_towns(unit):
    m = pyo.ConcreteModel()
    m.t, m.town = ContinuousSet(bounds=(0, 100)), pyo.Set(initialize=["a", "b"])
    m.S, m.V, m.shots = (pyo.Var(m.t, m.town, bounds=(0, None)) for _ in range(3))
    for town, people in {"a": 3000, "b": 1000}.items():
        m.S[0, town].fix(people)
    ec.people(m.S, m.V)
    ec.flow("vaccination", m.S, m.V, total=m.shots)
    ec.control(m.shots)
    ec.unit(unit, m.shots)
    return m


@pytest.mark.parametrize(
    ("unit", "total"),
    [("doses per day", 300), ("doses/day", 300), ("doses per person per day", 125), ("per day", 125)],
)
def test_amounts_are_added_over_groups_and_rates_are_averaged(unit, total):
    result = ec.simulate(make_two_towns(unit), {"controls.shots.fixed": [1, 2]})
    assert result["shots_total"] == pytest.approx(total)


def test_a_model_with_no_cost_gets_a_report(tmp_path):
    ec.simulate(make_two_towns("doses per day"), {"controls.shots.fixed": [1, 2]}).save(tmp_path / "out")
    assert "300 doses" in (tmp_path / "out" / "report.html").read_text()
