"""A scenario's options, as `compare` weighs them, against SciPy."""

import html

import pandas as pd
import pytest
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.cli import make_app

TODAY = 21
PAST = {"controls.lockdown.past": pd.DataFrame({"start": [0, 14], "end": [14, TODAY], "value": [0, 0.2]})}


def option(start, end, level=0.8, then="lift"):
    return {"measures": [{"start": start, "end": end, "lockdown": level}], "then": then}


def read_outcomes(comparison, name):
    return comparison.options.query("option == @name").set_index("quantity")


def read_levels(result):
    return lambda day: result.controls.query("start <= @day < end")["value"].sum()


@pytest.mark.parametrize("unit", ["day", "week"])
def test_an_option_keeps_todays_level_until_its_measures_and_counts_from_today(town, by_scipy, unit):
    days = {"day": 1, "week": 7}[unit]
    past = PAST["controls.lockdown.past"] / [days, days, 1]
    keys = {"parameters.time_unit": unit, "horizon": 112 / days, "aftermath": 28 / days}
    keys |= {"controls.lockdown.past": past, "options.soon": option("2026-02-02", "2026-03-02")}
    found = read_outcomes(ec.compare(town(keys)), "soon")["value"]
    _, ill, dead, effort = by_scipy(lambda day: 0.2 * (14 <= day < 28) + 0.8 * (28 <= day < 56))
    assert found["deaths"] == pytest.approx(dead[-1] - dead[TODAY])
    assert found["deaths_until"] == pytest.approx(dead[TODAY + 56] - dead[TODAY])
    assert found["peak_ill"] == pytest.approx(ill[TODAY:].max(), rel=2e-3)
    assert found["lockdown_time"] * days == pytest.approx(7 * 0.2 + 28 * 0.8)
    assert found["objective"] == pytest.approx(found["deaths"] + 50 * (effort[-1] - effort[TODAY]))
    assert found["chance_over_beds"] == float(ill[TODAY : TODAY + 57].max() > 40_000) == 0


def test_what_follows_is_optimised_and_one_that_is_too_late_does_not_stop_the_others(
    town, by_scipy, tmp_path
):
    options = {"early": option(21, 35, then="optimise"), "<b>late": option(49, 56, 0.1, "optimise")}
    comparison = ec.compare(town(PAST, {"options": options}))
    done = pd.DataFrame({"start": [0, 14, 21], "end": [14, 21, 35], "value": [0, 0.2, 0.8]})
    best = ec.solve(town({"controls.lockdown.past": done}))
    assert comparison.results["early"].objective == pytest.approx(best.objective, rel=1e-4)
    assert by_scipy(read_levels(comparison.results["early"]))[1].max() < 40_040

    ill = by_scipy(read_levels(comparison.results["<b>late"]))[1]
    assert read_outcomes(comparison, "<b>late")["value"]["peak_ill"] == pytest.approx(ill.max(), rel=1e-3)
    assert ill.max() > 50_000 and ill[70:].max() < 40_040
    page = (comparison.save(tmp_path, "none") / "report.html").read_text(encoding="utf-8")
    assert "<b>late" not in page and html.unescape(page).count("Exceeds beds by 23 Mar") == 1
    assert "the strongest measures until" in page
    assert list(pd.read_csv(tmp_path / "options.csv")["value"]) == pytest.approx(
        list(comparison.options["value"])
    )


def test_a_budget_is_kept_even_if_the_cap_then_cannot_be(town):
    keys = {"controls.lockdown.budget": 6, "options.thrifty": option(21, 28, 0.5, "optimise")}
    comparison = ec.compare(town(PAST, keys))
    result, lifted = (
        comparison.results["thrifty"],
        ec.simulate(town(PAST), policy=pd.DataFrame({"start": [21], "end": [28], "value": [0.5]})),
    )
    assert result["lockdown_time"] <= 6.01 and result["time_over_beds"] > 0
    assert result["peak_ill"] < lifted["peak_ill"]
    assert result.run["status"] == "simulated"


def test_levels_hold_after_the_measures(town):
    keys = {"controls.lockdown.levels": [0, 0.2, 0.4, 0.8], "options.short": option(21, 28, then="optimise")}
    result = ec.compare(town(PAST, keys)).results["short"]
    assert set(result.controls["value"]) <= {0, 0.2, 0.4, 0.8} and result["time_over_beds"] == 0


def test_ranges_come_from_uncertainty_which_varies_as_in_an_ensemble(town, by_scipy):
    keys = {
        "uncertainty.r0": {"uniform": [1.8, 2.2]},
        "uncertainty.samples": 100,
        "options.one": option(21, 35),
    }
    row = read_outcomes(ec.compare(town(PAST, keys)), "one").loc["deaths_until"]
    ends = [
        by_scipy(
            lambda day: 0.2 * (14 <= day < 21) + 0.8 * (21 <= day < 35),
            lambda day, r0=r0: r0,
        )[2]
        for r0 in (1.82, 2, 2.18)
    ]
    assert list(row[["lower", "value", "upper"]]) == pytest.approx(
        [each[77] - each[21] for each in ends], rel=0.04
    )


def test_a_measure_may_be_for_one_group():
    measures = [
        {"end": 14, "lockdown": 0.5, "group": "60+"},
        {"start": 7, "end": 21, "lockdown": 0.2, "group": "0-59"},
    ]
    keys = {"options.shield": {"measures": measures, "then": "lift"}}
    result = ec.compare("bonnans2020/test6", overrides=keys).results["shield"]
    assert [result["lockdown_time[60+]"], result["lockdown_time[0-59]"]] == pytest.approx([7, 2.8])


@pytest.mark.parametrize(
    ("measures", "cause"),
    [
        ([{"end": 30, "lockdwon": 1}], r"lockdwon is no control\. Did you mean lockdown"),
        (
            [{"start": "2026-01-25", "end": 30, "lockdown": 1}],
            r"starts on day 20 \(2026-01-25\), in the past",
        ),
        ([{"end": 35, "lockdown": 1}, {"start": 34, "end": 40, "lockdown": 0.5}], "measures 1 and 2 overlap"),
        ([{"start": 40, "end": 40, "lockdown": 1}], "not after its start"),
        ([{"end": 141, "lockdown": 1}], "after the horizon"),
        ([{"end": 1e300, "lockdown": 1}], "after the horizon"),
        ([{"end": 30, "lockdown": 50}], "from 0 to 1, not 50"),
        ([{"end": 30, "lockdown": True}], "from 0 to 1, not True"),
        ([{"end": 30}], "sets no control"),
        ([{"end": 30, "lockdown": 1, "group": "old"}], "no group within old"),
    ],
)
def test_a_wrong_option_is_refused_by_its_name(town, measures, cause):
    with pytest.raises(ec.InputError, match=rf"options\.cabinet: .*{cause}"):
        ec.compare(town(PAST, {"options.fine": option(21, 28), "options.cabinet.measures": measures}))


def test_a_fits_scenario_is_not_fitted_again_and_one_with_data_is(town, by_scipy, tmp_path):
    rows = pd.DataFrame({"time": range(1, 22), "ill": by_scipy(lambda _: 0, lambda _: 2.2)[1, 1:22].round()})
    keys = {"fit.data": rows, "fit.parameters": ["r0"], "options.now": option(21, 49)}
    fitted = ec.fit(town(keys)).save(tmp_path / "fitted", "none")
    for scenario, r0 in ((town(keys), 2.2), (ec.load(fitted, {"parameters.r0": 2.1}), 2.1)):
        dead = by_scipy(lambda day: 0.8 * (21 <= day < 49), lambda _, r0=r0: r0)[2]
        found = read_outcomes(ec.compare(scenario), "now")["value"]
        assert found["deaths_until"] == pytest.approx(dead[77] - dead[21], rel=0.01)


def test_compare_always_writes_a_report(town, tmp_path):
    folders = [
        str(ec.simulate(town({"parameters.r0": r0})).save(tmp_path / str(r0), "none")) for r0 in (2, 3)
    ]
    done = CliRunner().invoke(make_app(), ["compare", *folders, "--out", str(tmp_path / "both")])
    page = (tmp_path / "both" / "report.html").read_text(encoding="utf-8")
    assert done.exit_code == 0 and page.count("<img") == 3
    assert all(f"{ec.read(each)['deaths']:,.0f}" in page for each in folders)
    with pytest.raises(ec.InputError, match=r"or one scenario with \[options\]"):
        ec.compare(town())


def test_an_option_says_what_stays_in_force_and_which_settings_it_breaks(town):
    keys = {"controls.lockdown.budget": 8, "controls.lockdown.upper": 0.7, "options.late": option(28, 42)}
    keys["options.mild"] = {"measures": [{"start": 21, "end": 28, "lockdown": 0.3}], "then": "lift"}
    (late, breaks, _), (mild, keeps, _) = ec.compare(town(PAST, keys))._options.tabulate()[1]
    assert "otherwise as today" in late.below and "otherwise" not in mild.below
    assert "Breaks the bounds of lockdown and the budget of lockdown." in breaks and "Breaks" not in keeps
