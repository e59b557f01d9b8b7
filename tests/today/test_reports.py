"""With a past, what is shown counts from today, and what is varied changes only the future."""

import html
import re
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.cli import make_app
from epicontrol.futures.draws import choose_ensemble_members
from epicontrol.present.advice import compose_advice
from epicontrol.present.view import ResultView, format_count

TODAY = 49
PAST = {"controls.lockdown.past": pd.DataFrame({"start": [0, 35], "end": [35, TODAY], "value": [0, 0.9]})}
PLAN = pd.DataFrame({"start": [TODAY], "end": [140], "value": [0.3]})


def follow(level):
    return lambda day: 0 if day < 35 else 0.9 if day < TODAY else level


def read_table(result, name):
    return result.tables[name].set_index("quantity")["value"]


@pytest.fixture(scope="module")
def saved(town, tmp_path_factory):
    """The beds were overrun before today, and are not again."""
    result = ec.simulate(town(PAST, {"parameters.beds": 60_000}), policy=PLAN)
    return result.save(tmp_path_factory.mktemp("past"))


def test_twin_tables_count_from_today_and_the_usual_ones_from_the_start(saved, by_scipy):
    result, (planned, lifted, never) = ec.read(saved), map(by_scipy, (follow(0.3), follow(0), lambda _: 0))
    ahead, further = (read_table(result, f"{name}_from_today") for name in ("summary", "baseline_summary"))
    _, ill, dead, effort = planned
    assert result["deaths"] == pytest.approx(dead[-1])
    assert result["deaths_from_today"] == ahead["deaths"] == pytest.approx(dead[-1] - dead[TODAY])
    assert ahead["objective"] == pytest.approx(ahead["deaths"] + 50 * (effort[-1] - effort[TODAY]))
    assert ahead["peak_ill"] == pytest.approx(ill[TODAY:].max(), rel=1e-3)
    assert ahead["lockdown_time"] == pytest.approx(0.3 * (140 - TODAY))
    assert ahead["time_over_beds"] == 0 < result["time_over_beds"]
    assert further["deaths"] == pytest.approx(lifted[2, -1] - lifted[2, TODAY])
    assert result.baseline_summary.set_index("quantity")["value"]["deaths"] == pytest.approx(never[2, -1])


def test_no_figure_from_the_past_stands_as_the_plans(saved):
    result = ec.read(saved)
    page = html.unescape((saved / "report.html").read_text(encoding="utf-8"))
    advice, ahead = " ".join(compose_advice(ResultView(result))), read_table(result, "summary_from_today")
    assert (
        "from day 49 (23 Feb 2026) to day 140" in advice and "over the limit" not in advice.split("After")[0]
    )
    assert f"peak of ill is about {format_count(ahead['peak_ill'])}" in advice
    assert "No further measures" in page and "No intervention" not in page
    assert f"{ahead['deaths']:,.0f}" in page
    assert f"{result['deaths']:,.0f}" not in page and f"{result['peak_ill']:,.0f}" not in page
    assert "days before today" in next(each for each in result.warnings if "exceeds beds" in each)
    for name in ("policy", "capacity", "compartments"):
        assert "Today" in [text.get_text() for text in result.plot()[name].axes[0].texts]


def test_a_what_if_changes_only_the_future(saved, by_scipy):
    tables = ec.read(saved).tables
    dead = by_scipy(follow(0.3), lambda day: 2.0 if day < TODAY else 2.2)[2]
    assert list(tables["what_if"]["parameter"]) == ["r0"]
    assert tables["what_if"]["deaths"][0] == pytest.approx(dead[-1])
    assert tables["what_if_from_today"]["deaths"][0] == pytest.approx(dead[-1] - dead[TODAY])


def test_transmission_is_tried_even_as_a_path_that_uncertainty_leaves_out(town, by_scipy):
    path = {"parameters.r0": {"time": [0, 10], "value": [2.0, 2.0]}}
    result = ec.simulate(town(PAST, path), policy=PLAN)
    tested = ec.stress(
        result, {"uncertainty.seed": 1, "uncertainty.price": [40, 60], "uncertainty.samples": 2}
    )
    rows = tested.tables["stress_ranking_from_today"].query("factor == 'r0'")
    ends = [by_scipy(follow(0.3), lambda day, r0=r0: 2.0 if day < TODAY else r0)[2] for r0 in (1.8, 2.2)]
    assert list(rows["deaths"]) == pytest.approx([dead[-1] - dead[TODAY] for dead in ends])


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_stress_test_leaves_the_past_alone(saved, by_scipy, stochastic):
    varied = {"uncertainty.r0": [1.8, 2.2], "uncertainty.samples": 12}
    tested = ec.stress(ec.read(saved), varied, stochastic=stochastic)
    fan, (_, ill, dead, _) = tested.tables["stress_fan"].query("series == 'ill'"), by_scipy(follow(0.3))
    for column in ("p05", "p95"):
        assert list(fan[column][: TODAY + 1]) == pytest.approx(list(ill[: TODAY + 1]), rel=1e-3)
    assert fan["p95"].iloc[90] > 1.5 * fan["p05"].iloc[90]
    name, column = ("stress_outcomes", "mean") if stochastic else ("stress", "mean_deaths")
    whole, ahead = (tested.tables[each] for each in (name, f"{name}_from_today"))
    rows = whole["quantity"] == "deaths" if stochastic else slice(None)
    assert list((whole[column] - ahead[column])[rows]) == pytest.approx([dead[TODAY]] * len(whole[rows]))


def test_an_ensembles_costs_from_today_are_means_too(town, by_scipy):
    result = ec.simulate(town(PAST, {"uncertainty.r0": [1.9, 2.1]}), policy=PLAN)
    courses = [by_scipy(follow(0.3), lambda day, r0=r0: r0) for r0 in (1.9, 2.1)]
    deaths = [each[2, -1] - each[2, TODAY] for each in courses]
    assert read_table(result, "summary_from_today")["cost_deaths"] == pytest.approx(np.mean(deaths))
    assert list(result.tables["members_from_today"]["deaths"]) == pytest.approx(deaths)


def test_a_sweeps_report_counts_from_today(town, tmp_path):
    table = ec.sweep(town(PAST), {"parameters.beds": [50_000, 60_000]}, out=tmp_path, workers=1)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "No further measures" in page
    assert f"{table['deaths_from_today'][0]:,.0f}" in page and f"{table['deaths'][0]:,.0f}" not in page


def test_the_members_span_the_transmission_that_lasts(town):
    """These draws are in the order of a forecast that says little of R0 later on."""
    generator = np.random.default_rng(0)
    early = np.sort(generator.normal(2, 0.05, 200))
    late = early + generator.normal(0, 0.3, 200)
    paths = [f'{{"time": [0, 28], "value": [{a}, {b}]}}' for a, b in zip(early, late, strict=True)]
    scenario = town({"uncertainty.draws": pd.DataFrame({"r0": paths})})
    members = choose_ensemble_members(scenario._loaded.uncertainty)
    places = [(late < each["r0"]["value"][-1]).mean() for each in members]
    assert sorted(places) == pytest.approx([0.1, 0.3, 0.5, 0.7, 0.9], abs=0.06)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            {"parameters.price": 5000},
            r"times as high as with no measures: it adds more in lockdown .* price of keeping within beds",
        ),
        (
            {"parameters.price": 5},
            r"% lower than with no measures: it saves more in deaths than it adds in lockdown",
        ),
    ],
)
def test_the_advice_compares_total_costs_whichever_wins(town, changes, expected):
    result = ec.solve(town(changes))
    ratio = result.objective / result.baseline_summary["value"][0]
    (sentence,) = [each for each in compose_advice(ResultView(result)) if "own weights" in each]
    assert re.search(expected, sentence)
    assert (
        f"are {ratio:.2g} times" in sentence
        if ratio > 1
        else f"are {100 * (1 - ratio):.2g}% lower" in sentence
    )


@pytest.mark.parametrize(
    ("value", "text"), [(72_083, "72,000"), (12_224, "12,200"), (193, "190"), (0.4, "0")]
)
def test_counts_are_rounded_to_what_is_known(value, text):
    assert format_count(value) == text


def test_a_supply_is_priced_by_the_dose(series):
    result = ec.solve("general/vaccination", {"country": "ISL", "horizon": 84, "aftermath": 0})
    prices = ec.prices(result).set_index("limit")
    assert prices["meaning"]["parameters.daily_doses"].startswith("One more dose a day")
    doses = result["population"] * series(result, "deliveries").max()
    said = re.match(
        r"One more dose .* about ([\d.,]+) years of life lost", prices["meaning"]["parameters.deliveries"]
    )
    assert float(said[1]) == pytest.approx(-prices["price"]["parameters.deliveries"] / doses, rel=0.05)


def test_the_terminal_has_three_notes_and_the_folder_all(tmp_path):
    arguments = [
        "simulate",
        "general/lockdown",
        "--set",
        "horizon=28",
        "--figures",
        "none",
        "--out",
        str(tmp_path),
    ]
    printed = CliRunner().invoke(make_app(), arguments).output
    assert printed.count("Note: ") == 3
    assert f"({len(ec.read(tmp_path).run['notes']) - 3} more in {tmp_path / 'run.json'}.)" in printed


def test_a_result_saves_as_a_workbook_with_dates_and_no_formulas(saved, tmp_path):
    result, path = ec.read(saved), tmp_path / "deep" / "plan.xlsx"
    result.controls.loc[0, "group"] = "=1+1"
    result.save(path)
    sheets = pd.read_excel(result.save(path), sheet_name=None)
    assert list(sheets["summary"]["value"]) == pytest.approx(list(result.summary["value"]), rel=1e-12)
    assert list(sheets["states"]["date"]) == list(
        datetime(2026, 1, 5) + pd.to_timedelta(result.states["time"], "D")
    )
    assert sheets["controls"]["end_date"].iloc[-1] == datetime(2026, 5, 25)
    book = openpyxl.load_workbook(path)
    assert [cell.data_type for cell in book["controls"][2] if cell.value == "=1+1"] == ["s"]
    book.save(path)
    edited = path.read_bytes()
    with pytest.raises(ec.InputError, match="was changed since"):
        result.save(path)
    assert path.read_bytes() == edited
