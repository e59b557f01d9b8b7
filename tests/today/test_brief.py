"""From a town's counts to a brief, against SciPy in each of the fit's draws."""

import html
import re
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.cli import make_app
from epicontrol.present.brief import describe_actions, describe_situation

ROOT = Path(__file__).parents[2]
NOW = {"measures": [{"end": "2026-02-16", "lockdown": 0.7}], "then": "lift"}


@pytest.fixture(scope="module")
def counts(by_scipy):
    def count(days, r0=lambda day: 2.0, noise=0.15):
        ill = by_scipy(lambda _: 0, r0, days)[1, 1:] * np.exp(np.random.default_rng(1).normal(0, noise, days))
        rows = pd.DataFrame({"date": pd.date_range("2026-01-06", periods=days), "ill": ill.round()})
        return {"fit.data": rows, "fit.parameters": ["r0", "seed"]}

    return count


@pytest.fixture(scope="module")
def brief(town, counts, tmp_path_factory):
    keys = {"options.now": NOW, "parameters.price": 500, "brief.place": "<i>Town"}
    return ec.brief(town(counts(21), keys), out=tmp_path_factory.mktemp("weeks"))


def replay_draws(brief, name, days=140):
    """The ill and the dead in every draw, by day, with the estimate last."""
    estimate = brief.fit.tables["fit"].set_index("parameter")["estimate"]
    r0, seed = (np.append(brief.fit.tables["draws"][each], estimate[each]) for each in ("r0", "seed"))
    controls = brief.results[name].controls

    def rates(_, y, level):
        s, ill, _ = y.reshape(3, -1)
        new = r0 / 5 * (1 - level) * s * ill / 1e6
        return np.concatenate([-new, new - ill / 5, 0.01 * ill / 5])

    path = [np.concatenate([1e6 - seed, seed, 0 * seed])]
    for day in range(days):
        level = controls["value"][(controls["start"] <= day) & (day < controls["end"])].sum()
        path.append(solve_ivp(rates, (0, 1), path[-1], args=[level], rtol=1e-9, atol=1e-9).y[:, -1])
    return r0, *np.array(path).reshape(days + 1, 3, -1).transpose(1, 0, 2)


def read_first_page(brief):
    page = (brief.folder / "report.html").read_text(encoding="utf-8")
    first = page[page.index('<div class="first">') : page.index("<section")]
    return re.sub(r"\s+", " ", html.unescape(re.sub(r"<[^>]*>", " ", first)))


def expect_range(values):
    return pytest.approx([values[-1], *np.quantile(values[:-1], [0.05, 0.95])], rel=0.01)


def test_the_situation_is_that_of_the_closed_forms(brief):
    r0, susceptible, ill, _ = replay_draws(brief, "unchanged")
    rows, rt = brief.situation.set_index("quantity")[["value", "lower", "upper"]], r0 * susceptible[21] / 1e6
    assert list(rows.loc["Rt"]) == expect_range(rt)
    assert list(rows.loc["growth_rate"]) == expect_range((rt - 1) / 5)
    assert list(rows.loc["doubling_time"]) == expect_range(np.log(2) * 5 / (rt - 1))
    assert list(rows.loc["ill"]) == expect_range(ill[21])
    waits = np.array([np.interp(np.log(40_000), np.log(each[21:38]), range(17)) for each in ill.T])
    assert list(rows.loc["time_until_beds"]) == expect_range(waits)


@pytest.mark.parametrize("name", ["unchanged", "now", "optimised"])
def test_each_option_counts_from_today_in_each_draw(brief, name):
    *_, ill, dead = replay_draws(brief, name)
    rows = brief.options.query("option == @name").set_index("quantity")[["value", "lower", "upper"]]
    assert list(rows.loc["deaths"]) == expect_range(dead[-1] - dead[21])
    assert list(rows.loc["deaths_until"]) == expect_range(dead[77] - dead[21])
    assert list(rows.loc["peak_ill"]) == expect_range(ill[21:].max(axis=0))
    over = (ill[21:78, :-1].max(axis=0) > 40_040).mean()
    assert rows.loc["chance_over_beds", "value"] == pytest.approx(over, abs=0.006)
    if name == "optimised":
        assert 0.02 < over <= 0.1 and ill[:, -1].max() < 40_040


def test_safety_costs_more_than_a_plan_for_the_estimate_alone_but_not_much(brief):
    alone = ec.solve(brief.fit.scenario)
    assert alone.objective < brief.results["optimised"].objective < 1.1 * alone.objective
    assert "Accepting more risk would cost less" in read_first_page(brief)


def test_the_folder_has_its_tables_page_and_workbook(brief):
    assert brief.folder.name == "2026-01-26"
    assert list(pd.read_csv(brief.folder / "situation.csv")) == [
        "quantity",
        "value",
        "lower",
        "upper",
        "unit",
    ]
    written, sheets = (
        pd.read_csv(brief.folder / "options.csv"),
        pd.read_excel(brief.folder / "brief.xlsx", None),
    )
    assert list(written) == ["option", "quantity", "value", "lower", "upper", "unit"]
    assert list(sheets["options"]["value"]) == pytest.approx(list(written["value"]))
    assert sheets["policies"]["start_date"].min() == pd.Timestamp("2026-01-26")
    assert ec.read(brief.folder / "optimised").run["status"] == "verified"
    page = read_first_page(brief)
    assert page.startswith(" <i>Town, 26 Jan 2026")
    assert "26 Jan to 16 Feb: lockdown at 70%; then no measures." in page
    level = brief.results["optimised"].controls.query("start == 28")["value"].item()
    assert f"From 2 Feb to 9 Feb: lockdown at {level:.0%}" in page
    assert "Changing nothing costs less, but exceeds beds" in page


def test_when_it_is_too_late_the_page_says_that_nothing_can_keep_the_cap(town, counts, tmp_path):
    late = ec.brief(town(counts(35), {"controls.lockdown.upper": 0.7}), out=tmp_path, figure_format="none")
    assert "Nothing can keep the chance of exceeding beds" in read_first_page(late)
    assert "The limit is exceeded already" in read_first_page(late)
    ill, controls = replay_draws(late, "optimised")[2], late.results["optimised"].controls
    assert controls.query("start == 35")["value"].item() == 0.7
    assert (ill[56:92, :-1].max(axis=0) > 40_040).mean() <= 0.1


def test_the_measures_in_force_stay_if_nothing_changes(town, by_scipy):
    ill = by_scipy(lambda day: 0.4 * (day >= 14), days=28)[1, 1:]
    keys = {"fit.data": pd.DataFrame({"time": range(1, 29), "ill": ill.round()}), "fit.parameters": ["r0"]}
    keys |= {"fit.periods": [{"control": "lockdown", "start": 14}], "start_date": None}
    found = ec.brief(town(keys))
    susceptible, _, dead, _ = by_scipy(lambda day: 0.4 * (day >= 14))
    assert found.situation.set_index("quantity")["value"]["Rt"] == pytest.approx(
        1.2 * susceptible[28] / 1e6, rel=1e-3
    )
    deaths = found.options.query("option == 'unchanged' and quantity == 'deaths'")["value"].item()
    assert deaths == pytest.approx(dead[-1] - dead[28], rel=0.01) and found.folder is None
    assert "In force today: lockdown at 40%." in describe_situation(found._view)


def test_a_later_week_says_what_changed_and_a_failed_one_leaves_the_others_whole(
    brief, town, counts, tmp_path
):
    weeks = shutil.copytree(brief.folder.parent, tmp_path / "weeks")
    before = {path: path.read_bytes() for path in weeks.rglob("*") if path.is_file()}
    keys = {"parameters.price": 500, "brief.place": "<i>Town"}
    for wrong, error in (
        ({"solver.time_limit": 1e-6}, ec.SolveError),
        ({"options.old.measures": [{"start": "2026-01-26", "lockdown": 1}]}, ec.InputError),
    ):
        with pytest.raises(error):
            ec.brief(town(counts(28), keys, wrong), out=weeks)
    assert {path: path.read_bytes() for path in weeks.rglob("*") if path.is_file()} == before

    slowed = ec.brief(
        town(counts(28, lambda day: 2.0 if day < 21 else 1.0), keys), out=weeks, figure_format="none"
    )
    assert re.match(
        r"ill fell outside the forecast of 2026-01-26: it was .* below the 90% range", slowed.warnings[0]
    )
    assert slowed.warnings[0] in read_first_page(slowed) and "Since the brief of 26 Jan" in read_first_page(
        slowed
    )
    expected = ec.brief(town(counts(28, noise=0.02), keys), out=weeks, figure_format="none")
    assert not any("fell outside" in each for each in expected.warnings)
    rt = [each.situation.set_index("quantity")["value"]["Rt"] for each in (brief, expected)]
    assert list(pd.read_csv(expected.folder / "changes.csv", index_col=0).loc["Rt"]) == pytest.approx(rt)
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"brief.until": "2026-01-26"}, r"brief\.until is day 21 .* must be after today"),
        ({"brief.risk": 1}, r"brief\.risk must be less than 1"),
        ({"options.optimised.then": "lift"}, r"options\.optimised: this name is taken"),
        ({"options.now.then": "relax"}, r"options\.now\.then must be 'optimise' or 'lift'"),
        ({"fit": None}, "fit is missing"),
    ],
)
def test_mistakes_are_refused_and_nothing_is_written(town, counts, keys, cause, tmp_path):
    with pytest.raises(ec.InputError, match=cause):
        ec.brief(town(counts(21)), keys, out=tmp_path / "weeks")
    assert not list(tmp_path.iterdir())


def test_the_command_runs_on_the_starter_model_as_it_is(tmp_path, series):
    truth = ec.simulate(ec.new(tmp_path / "city"), {"parameters.r0": 2.2})
    load = np.random.default_rng(0).poisson(1e6 * series(truth, "hospital_load").loc[1:35])
    pd.DataFrame({"time": range(1, 36), "hospital_load": load}).to_csv(tmp_path / "load.csv", index=False)
    (tmp_path / "ours.toml").write_text(
        'extends = "city/scenario.toml"\nhorizon = 182\nfit = { data = "load.csv", parameters = ["r0"] }\n'
    )
    arguments = ["brief", str(tmp_path / "ours.toml"), "--out", str(tmp_path / "weeks"), "--figures", "none"]
    done = CliRunner().invoke(make_app(), arguments)
    assert done.exit_code == 0 and "Infections to day 91" in done.output
    rt = pd.read_csv(tmp_path / "weeks" / "day-35" / "situation.csv", index_col=0).loc["Rt"]
    assert rt["lower"] < series(truth, "rt")[35] < rt["upper"] < 1.02 * rt["lower"]


@pytest.fixture
def run_week(tmp_path):
    """Run the weekly script for a town of two districts, whose first week is in rows.csv already."""
    shutil.copy(Path(__file__).with_name("town.py"), tmp_path)

    def run(first, new, data):
        (tmp_path / "weeks").mkdir()
        first.to_csv(tmp_path / "weeks" / "rows.csv", index=False)
        new.to_csv(tmp_path / "new.csv", index=False)
        (tmp_path / "ours.toml").write_text(
            f'model = "town.py"\nhorizon = 70\nstart_date = 2026-01-05\nsolver.method = "shooting"\n'
            f'fit = {{ data = {data}, parameters = ["r0", "seed"] }}\n'
        )
        main = runpy.run_path(str(ROOT / "scripts" / "weekly.py"))["main"]
        main(str(tmp_path / "ours.toml"), tmp_path / "weeks", tmp_path / "new.csv")
        return pd.read_csv(tmp_path / "weeks" / "rows.csv")

    return run


def split_by_region(rows):
    return pd.concat(
        [rows.assign(region=11), rows.assign(region=24, ill=rows["ill"] // 3)], ignore_index=True
    )


def test_the_weekly_script_reads_new_rows_with_the_options_of_the_data(run_week, counts):
    rows = counts(21)["fit.data"]
    kept = run_week(rows[:14], split_by_region(rows[14:]), '{ file = "new.csv", where = { region = "11" } }')
    assert list(kept["ill"]) == list(rows["ill"])


def test_the_weekly_script_warns_of_a_region_that_is_late(run_week, counts, capsys, tmp_path):
    rows = counts(21)["fit.data"]
    run_week(rows[:14], split_by_region(rows[14:])[:-2], '"new.csv"')
    assert "incomplete" in capsys.readouterr().out
    assert "incomplete" in (tmp_path / "weeks" / "2026-01-26" / "report.html").read_text(encoding="utf-8")


def test_a_cap_that_a_slow_ramp_cannot_keep_gets_the_fastest_ramp(town, counts, tmp_path):
    keys = {"controls.lockdown.max_change": 0.02, "parameters.beds": {"start": [0, 100], "value": [2e4, 3e4]}}
    keys["options.jump"] = {"measures": [{"end": "2026-03-02", "lockdown": 1}], "then": "lift"}
    found = ec.brief(town(counts(21), keys), out=tmp_path, figure_format="none")
    levels = found.results["optimised"].controls.query("21 <= start < 42")["value"]
    assert list(levels) == pytest.approx([0.14, 0.28, 0.42])
    page = read_first_page(found)
    assert "Nothing can keep" in page and "against a limit of 20,000, which changes later" in page
    assert page.count("Breaks the largest change of lockdown") == 1


def test_the_page_says_if_the_plan_fills_the_beds_only_after_the_near_term(brief):
    ill = replay_draws(brief, "optimised")[2][:, -1]
    assert ill[21 + 57 :].max() < ill[: 21 + 57].max()
    assert "no margin for error" not in read_first_page(brief)
    # The same plan is described again, as if its peak had come after the near term.
    view, table = brief._view, brief.options.copy()
    peaks = table["quantity"].str.fullmatch("peak_ill.*") & (table["option"] == "optimised")
    limit = view.options.view.sum_series("beds").iloc[-1]
    table.loc[peaks, "value"] = np.where(table["quantity"][peaks].str.endswith("_until"), 0.5, 1) * limit
    later = replace(view, options=replace(view.options, tables=view.options.tables | {"options": table}))
    assert any("rise to the limit, with no margin for error" in each for each in describe_actions(later))


def test_the_page_gives_the_reported_count_and_no_chance_of_zero(brief, counts):
    assert f"by the model ({counts(21)['fit.data']['ill'].iloc[-1]:,.0f} reported)" in read_first_page(brief)
    written = map(brief._view.options.format_chance, (0, 0.005, 0.01, 0.995))
    assert list(written) == ["under 1%", "under 1%", "1%", "over 99%"]
