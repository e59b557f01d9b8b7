"""However exact figures are published, a fit finds the values that made them."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec

SUNDAYS = slice(14, 71, 7)
DRIFT = {"fit.drift": ["r0"], "fit.priors.r0.step": 0.002}
MODELS = {
    "people": {},
    "shares": {"parameters.in_shares": True},
    "weeks": {"parameters.in_weeks": True, "horizon": 20},
    "drift": DRIFT,
    "aftermath and uncertainty": {"aftermath": 28, "uncertainty.beds": [1e9, 2e9]},
}


def require_truth(result, tolerance=2e-3):
    found = result.tables["fit"].set_index("parameter")["estimate"]
    assert found["r0"] == pytest.approx(1.8, rel=tolerance)
    assert found["seed"] == pytest.approx(3e-4, rel=10 * tolerance)


def weekly(truth, title="weekly_admissions", factor=1.0):
    return (factor * truth["admitted"].diff(7).iloc[SUNDAYS]).to_frame(title)


def by_label(frame, title, form):
    return frame.set_axis(frame.index.strftime(form).rename(title))


def moved(frame, days, title):
    return frame.set_axis((frame.index + pd.Timedelta(days=days)).rename(title))


FILES = {
    "a weekly title": lambda t: (weekly(t), {}),
    "a key": lambda t: (weekly(t, "n"), {"observations.n": {"series": "admissions", "period": "week"}}),
    "iso weeks": lambda t: (by_label(weekly(t, "admissions"), "week", "%G-W%V"), {}),
    "week endings": lambda t: (moved(weekly(t, "admissions"), 0, "week_ending"), {}),
    "week beginnings": lambda t: (moved(weekly(t, "admissions"), -6, "week_start"), {}),
    "first and last days": lambda t: (
        moved(weekly(t, "admissions"), -6, "start_date").assign(end_date=t.index[SUNDAYS]),
        {},
    ),
    "periods that touch": lambda t: (
        moved(weekly(t, "admissions"), -6, "start_date").assign(end_date=t.index[15:72:7]),
        {},
    ),
    "a weekly rate": lambda t: (weekly(t, "weekly_admissions_per_100k", 1e5 / 5e6), {}),
    "a rate of the old": lambda t: (weekly(t, "weekly_admissions[60+] (per million)", 0.75 / 1.5), {}),
    "bands": lambda t: (
        pd.DataFrame(
            {"in_hospital[<60]": t["in_hospital"] / 4, "in_hospital (60+)": t["in_hospital"] * 0.75}
        )[14:57],
        {},
    ),
    "patients beside a flow, by first days": lambda t: (
        moved(weekly(t, "admissions"), -6, "week_start").assign(
            in_hospital=t["in_hospital"].iloc[8:65:7].values
        ),
        {},
    ),
    "rows of the old alone": lambda t: (weekly(t, factor=0.75).assign(age="60+"), {}),
    "a title mapped to an observation": lambda t: (
        weekly(t, "wk inc hosp"),
        {
            "observations.totals": {"series": "admissions", "period": 7},
            "fit.columns": {"wk inc hosp": "totals"},
        },
    ),
    "a weekly running total": lambda t: (
        t["admitted"].iloc[SUNDAYS].round().to_frame("cumulative_admissions"),
        {},
    ),
    "a running total that rests at weekends": lambda t: (
        t["admitted"][15:71]
        .where(lambda each: each.index.day_of_week < 5)
        .ffill()
        .round()
        .to_frame("cumulative_admissions"),
        {},
    ),
    "thousands": lambda t: ((t["in_hospital"][14:57] / 1000).to_frame("in_hospital (thousands)"), {}),
    "a rolling average": lambda t: (
        (t["admitted"].diff(7)[14:57] / 7).to_frame("admissions (7-day average)"),
        {},
    ),
    "months": lambda t: (
        by_label(t["admitted"].resample("ME").last().diff()[1:4].to_frame("admissions"), "month", "%Y-%m"),
        {},
    ),
    "weekly deaths": lambda t: (
        t["dead"].diff(7).iloc[21:85:7].to_frame("weekly_deaths"),
        {"fit.columns.weekly_deaths": "dead"},
    ),
    "a running total of a flow": lambda t: (t["admitted"][14:57].to_frame("cumulative_admissions"), {}),
    "a total that begins high": lambda t: (t[["dead"]][21:71] + 600, {}),
    "a total that begins high by a third": lambda t: (t[["dead"]][56:99] + t["dead"].iloc[56] / 3, {}),
    "a total that begins low": lambda t: (t[["dead"]][42:85] - t["dead"].iloc[42], {}),
    "a total of a flow that begins high": lambda t: (
        (t["admitted"][14:57] + 9000).to_frame("cumulative_admissions"),
        {},
    ),
    "late": lambda t: (
        moved(weekly(t), 7, "date"),
        {"observations.weekly_admissions": {"series": "admissions", "delay": 7}},
    ),
    "incomplete": lambda t: (
        weekly(t).mul([1] * 7 + [0.9, 0.6], axis=0),
        {"observations.weekly_admissions.incomplete": [0.6, 0.9]},
    ),
    "irregular reports": lambda t: (
        t["admitted"].iloc[[10, 14, 17, 24, 26, 33, 40, 43, 52]].diff().fillna(5).to_frame("admissions"),
        {"observations.admissions.batches": True},
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_each_kind_of_figure_gives_the_truth(fit_towns, truth, kind):
    result = fit_towns(*FILES[kind](truth))
    require_truth(result)
    assert len(result.warnings) == ("that begins" in kind)


@pytest.mark.parametrize("model", list(MODELS)[1:])
@pytest.mark.parametrize(
    "kind", ["iso weeks", "a rate of the old", "a rolling average", "a total that begins high"]
)
def test_that_holds_in_other_units_and_with_drift(fit_towns, truth, kind, model):
    frame, keys = FILES[kind](truth)
    require_truth(fit_towns(frame, keys | MODELS[model]), 1e-2 if model == "drift" else 2e-3)


def test_totals_of_a_stepped_model_and_across_a_lockdown(fit_towns, course):
    for stepped in (False, True):
        truth = course(lockdown=lambda day: 0.5 * (day >= 38), stepped=stepped)
        frame = truth["infected"].diff(7).iloc[SUNDAYS].to_frame("weekly_infections")
        result = fit_towns(
            frame, {"parameters.stepped": stepped, "fit.periods": [{"control": "lockdown", "start": 38}]}
        )
        require_truth(result)
        assert result.tables["fit"]["estimate"].iloc[-1] == pytest.approx(0.5, rel=2e-3)
        later = truth["infected"].diff(7).iloc[77:99:7]
        medians = result.tables["fit_quantiles"].query("output_type_id == 0.5").set_index("target_end_date")
        assert medians["value"].to_dict() == pytest.approx(
            later.set_axis(later.index.astype(str)).to_dict(), rel=5e-3
        )


@pytest.mark.parametrize("gaps", ["zeros", "missing"])
def test_a_backlog_after_each_weekend_is_found(fit_towns, truth, gaps):
    reported = truth["admitted"][14:71][lambda each: each.index.day_of_week < 5].round().diff().dropna()
    frame = (reported.asfreq("D", fill_value=0) if gaps == "zeros" else reported).to_frame("admissions")
    require_truth(fit_towns(frame))
    denied = fit_towns(frame, {"observations.admissions.batches": False})
    assert not any("batches" in each for each in denied.warnings)
    scores = fit_towns(frame, analysis=partial(ec.backtest, every=7)).tables["backtest_scores"]
    assert scores["error"].max() < 0.1


def test_weekends_that_are_lost_are_no_backlog(fit_towns, truth):
    daily = truth["admitted"].diff(2).shift(-1)[14:71] / 2
    result = fit_towns(daily[daily.index.day_of_week < 5].round().to_frame("admissions"))
    require_truth(result)
    assert not result.warnings


@pytest.mark.parametrize("keys", [{}, DRIFT])
def test_counts_far_below_a_threshold_do_not_pull_the_fit_up(fit_towns, course, keys):
    counts = np.random.default_rng(3).poisson(course(seed=3e-7)["in_hospital"][1:64])
    frame = pd.DataFrame({"time": range(1, 64), "in_hospital": np.where(counts < 10, "<10", counts)})
    assert (counts < 10).sum() > 30
    found = fit_towns(frame, keys | {"parameters.seed": 1e-6}).tables["fit"].set_index("parameter")
    assert found.loc["r0", "lower"] < 1.8 < found.loc["r0", "upper"] < found.loc["r0", "lower"] + 0.4


@pytest.mark.parametrize(
    ("make", "keys", "message"),
    [
        (lambda t: weekly(t, "admissions").round(), {}, r"observations.admissions.period = 7 for a total"),
        (lambda t: moved(weekly(t), 0, "week"), {}, 'dated = "last day"'),
        (lambda t: moved(weekly(t), -6, "collection_week"), {}, 'dated = "last day"'),
        (lambda t: weekly(t, "Weekly new hospital admissions"), {}, 'hospital admissions" = "admissions"'),
        (
            lambda t: weekly(t, "n (14-day total)"),
            {"observations.n": {"series": "admissions", "period": 7}},
            "period is 7",
        ),
        (
            lambda t: weekly(t).assign(age="0-59"),
            {"observations.weekly_admissions.series": "admissions[60+]"},
            "rows are of the ages 0-59",
        ),
        (lambda t: weekly(t, "admissions_7d"), {}, "could be a total or an average"),
        (lambda t: weekly(t, "in_hospital[0-49]"), {}, "0-49 cuts through the model's group 20-59"),
        (lambda t: weekly(t, "in_hospital"), {"observations.in_hospital.period": 7}, "which is no flow"),
        (lambda t: weekly(t, "in_hospital (rate)"), {"fit.unit": "people"}, "does not say of whom"),
        (
            weekly,
            {"observations.weekly_admision.delay": 1},
            "weekly_admision is no column.*weekly_admissions",
        ),
        (weekly, {"observations.weekly_admissions.unit": "per head"}, 'must be "people"'),
        (weekly, {"observations.weekly_admissions.series": "admitted"}, "admitted is not in states.csv"),
        (weekly, {"fit.priors.beds.spread": 1}, "fit.priors.beds is not being fitted"),
        (weekly, {"fit.priors.r0.step": 1}, "must be in fit.drift"),
    ],
)
def test_what_is_open_or_wrong_is_refused_by_its_key(fit_towns, truth, make, keys, message):
    with pytest.raises(ec.InputError, match=message):
        fit_towns(make(truth), keys)


def test_a_prior_holds_what_the_data_do_not_tell(fit_towns, truth):
    keys = {"fit.parameters": ["r0", "seed", "beds"], "fit.priors.beds.spread": 0.2}
    beds = fit_towns(weekly(truth), keys).tables["fit"].set_index("parameter").loc["beds"]
    assert list(np.log(beds / 1e9)) == pytest.approx([0, -0.392, 0.392], abs=1e-3)


def publish(truth, shares=(0.7, 0.95)):
    """Each Wednesday's release of the weeks to Sunday, in which the newest two are incomplete."""
    totals = truth["admitted"].diff(7).iloc[14:106:7]
    rows = [
        (last + pd.Timedelta(days=3), day, totals[day] * [*shares, 1][min(newest - row, 2)])
        for newest, last in list(enumerate(totals.index))[2:]
        for row, day in enumerate(totals.index[: newest + 1])
    ]
    return pd.DataFrame(rows, columns=["as_of", "date", "weekly_admissions"])


def test_past_revisions_complete_the_newest_rows(fit_towns, truth):
    result = fit_towns(publish(truth), as_of="2025-12-10")
    require_truth(result)
    assert result.tables["fit_series"]["time"].max() == 63
    assert any("70%, 95%" in each for each in result.run["notes"])


@pytest.mark.parametrize("keys", [{}, DRIFT])
def test_a_later_release_changes_no_earlier_forecast(fit_towns, truth, keys):
    rows = publish(truth)
    changed = rows.assign(
        weekly_admissions=rows["weekly_admissions"] * np.where(rows["as_of"] > "2025-12-03", 1.5, 1)
    )
    before, after = (fit_towns(each, keys, partial(ec.backtest, every=7)).tables for each in (rows, changed))
    one, other = before["backtest_quantiles"], after["backtest_quantiles"]
    is_earlier = one["reference_date"] <= "2025-11-30"
    assert one[is_earlier]["reference_date"].nunique() == 3
    pd.testing.assert_frame_equal(one[is_earlier], other[is_earlier], check_exact=True)
    assert (one["value"] != other["value"])[~is_earlier].all()
    naive = [each["backtest"].query("origin <= '2025-11-30'")[["trend", "flat"]] for each in (before, after)]
    pd.testing.assert_frame_equal(*naive)
    # A backtest's forecast is the one that a fit would have given on that day.
    then = fit_towns(rows, keys, as_of="2025-12-03").tables["fit_quantiles"]
    assert list(then["value"]) == pytest.approx(list(one.query("reference_date == '2025-11-30'")["value"]))


def test_revisions_of_a_running_total_are_those_of_its_increments(fit_towns, truth):
    rows = publish(truth).query("as_of <= '2025-12-10'")
    rows = rows.assign(cumulative_admissions=20_000 + rows.groupby("as_of")["weekly_admissions"].cumsum())
    result = fit_towns(rows.drop(columns="weekly_admissions"))
    require_truth(result)
    median = result.tables["fit_quantiles"].query("output_type_id == 0.5 and horizon == 1")["value"].item()
    assert median == pytest.approx(20_000 + truth["admitted"].iloc[70] - truth["admitted"].iloc[7], rel=2e-3)


@pytest.mark.parametrize("by_key", [False, True])
def test_a_backtest_is_fair_where_the_newest_rows_are_incomplete(fit_towns, truth, by_key):
    rows, keys = publish(truth), {}
    if by_key:
        rows, keys = (
            rows[rows["as_of"] == rows["as_of"].max()].iloc[:, 1:],
            {"observations.weekly_admissions.incomplete": [0.7, 0.95]},
        )
    table = fit_towns(rows, keys, partial(ec.backtest, every=7, first=35)).tables["backtest"]
    totals, origins = truth["admitted"].diff(7), pd.to_datetime(table["origin"])
    final = totals[origins + pd.to_timedelta(table["ahead"], "D")].to_numpy()
    assert list(table["forecast"]) == pytest.approx(final, rel=0.01)
    assert list(table["observed"]) == pytest.approx(final, rel=0.051)
    assert list(table["flat"]) == pytest.approx(list(totals[origins]))


def test_a_column_that_is_called_a_running_total_but_often_falls_is_refused(fit_towns, truth):
    totals = truth["admitted"].iloc[14:34].round() * np.tile([1, 0.7], 10)
    with pytest.raises(ec.InputError, match="is called a running total, but often falls"):
        fit_towns(totals.round().to_frame("cumulative_admissions"))


def test_a_compartment_that_people_leave_is_no_running_total_while_it_rises(tmp_path, truth):
    text = Path(__file__).with_name("towns.py").read_text()
    (tmp_path / "plain.py").write_text(
        text.replace("m.R, infected=[m.I, m.in_hospital]", "m.R, m.in_hospital, infected=m.I")
    )
    (tmp_path / "plain.toml").write_text("model = 'plain.py'\nhorizon = 140\nstart_date = 2025-10-05")
    rows = truth[["in_hospital"]][14:61].reset_index()
    table = ec.fit(tmp_path / "plain.toml", {"fit": {"data": rows, "parameters": ["r0", "seed"]}}).tables[
        "fit_quantiles"
    ]
    medians = table.query("output_type_id == 0.5")["value"]
    assert list(medians) == pytest.approx(list(truth["in_hospital"].iloc[67:89:7]), rel=2e-3)


def test_ages_in_a_long_table_can_be_kept_apart(fit_towns, truth):
    rows = pd.concat(
        [
            weekly(truth, "value", share).assign(indicator="weekly_admissions", age=age)
            for age, share in {"0-59": 0.25, "60+": 0.75}.items()
        ]
    )
    result = fit_towns(rows, series="age")
    require_truth(result)
    assert set(result.tables["fit_series"]["series"]) == {"weekly_admissions[0-59]", "weekly_admissions[60+]"}


def test_results_say_when_their_deaths_are_not_calibrated(fit_towns, truth, tmp_path):
    def says_so(result):
        return any("not calibrated" in each for each in [*result.warnings, *result.run["notes"]])

    without = fit_towns(weekly(truth))
    assert says_so(without) and says_so(ec.simulate(without.save(tmp_path / "fit", "none")))
    dying = truth["dead"].diff(7).iloc[SUNDAYS].to_frame("weekly_dying")
    for frame in (truth[["dead"]][21:71], dying):
        result = fit_towns(frame)
        assert not says_so(result) and not says_so(ec.simulate(result.scenario))
