"""Weeks, releases, long tables, withheld counts and titles, as a file alone gives them."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from epicontrol import InputError
from epicontrol.tables.describe import describe_file
from epicontrol.tables.series.observations import read_observations, read_published_figures
from epicontrol.tables.series.titles import parse_column_title
from epicontrol.tables.source import DataFile


def make_file(text, **options):
    return DataFile("a.csv", text.replace(" / ", "\n").encode(), options)


def read(text, **options):
    frame = read_observations(make_file(text, **options))
    return frame.set_index(frame.iloc[:, 0].astype(str)).iloc[:, 1:]


@pytest.mark.parametrize(
    ("text", "options", "last_days"),
    [
        ("yearweek,x / 2020-W53,1 / 2021-W01,2", {}, ["2021-01-03", "2021-01-10"]),
        ("when,x / 2025W52,1 / 2026W01,2", {}, ["2025-12-28", "2026-01-04"]),
        ("semaine,x / 2020-S09,1 / 2020-S10,2", {}, ["2020-03-01", "2020-03-08"]),
        ("epiweek,x / 202553,1 / 202601,2", {}, ["2026-01-03", "2026-01-10"]),
        ("MMWR Year,MMWR Week,x / 2023,52,1 / 2024,1,2", {}, ["2023-12-30", "2024-01-06"]),
        ("iso_year,iso_week,x / 2023,52,1 / 2024,1,2", {}, ["2023-12-31", "2024-01-07"]),
        ("year,week,x / 2023,52,1 / 2024,1,2", {"weeks": "mmwr"}, ["2023-12-30", "2024-01-06"]),
        ("year,week,x / 2025,53,1 / 2026,1,2", {}, ["2026-01-03", "2026-01-10"]),
        ("year_week,x / 2020-43,1 / 2020-44,2", {"weeks": "iso"}, ["2020-10-25", "2020-11-01"]),
        ("month,x / 2024-01,1 / 2024-02,2", {}, ["2024-01-31", "2024-02-29"]),
        ("as_of,week,x / 2021-02-01,2021-W01,1 / 2021-02-01,2021-W02,2", {}, ["2021-01-10", "2021-01-17"]),
    ],
)
def test_a_week_is_dated_by_its_last_day(text, options, last_days):
    assert read(text, **options)["x"].to_dict() == dict(zip(last_days, [1, 2], strict=True))
    assert "series over time" in describe_file(make_file(text, **options))


def test_iso_weeks_agree_with_the_standard_library():
    sundays = [date(2014, 1, 5) + timedelta(7 * week) for week in range(700)]
    rows = " / ".join(f"{day:%G-W%V},1" for day in sundays)
    assert list(read(f"week,x / {rows}").index) == list(map(str, sundays))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("year,week,x / 2023,51,1 / 2023,52,2", {}, 'could hold ISO weeks.*weeks = "iso"'),
        ("week,x / 2021-W52,1 / 2021-W53,2", {}, 'row 3, column week: "2021-W53" is not an ISO week'),
        ("week,x / 2021-W52,1 / 2021-W00,2", {}, "row 3.*is not an ISO week"),
        ("date,load,x / 2021-01-01,2021-02-01,1 / 2021-01-01,2021-02-08,2", {}, 'release = "load"'),
        ("as_of,date,x / 2021-02-01,2021-01-01,1 / 2021-02-01,2021-01-01,2", {}, "row 3.*earlier row"),
        ("date,report_date,x / 2021-01-01,2021-01-02,10 / 2021-01-01,2021-01-03,8", {}, 'releases = "whole"'),
        ("date,x / 2021-01-01,1 / 2021-01-02,2", {"as_of": "2021-01-01"}, "needs a column as_of"),
        ("date,x / 2021-01-01,1 / 2021-01-02,*", {"withheld": {"*": 4}}, "must give each mark its range"),
        ("date,x / 2021-01-01,1 / 2021-01-02,>5", {}, 'row 3, column x: ">5" is not a number'),
        (
            "date,region,x_per_100k / 2021-01-01,A,1.5 / 2021-01-01,B,2 / 2021-01-02,A,3 / 2021-01-02,B,1",
            {},
            "is a rate, so it cannot be added up",
        ),
    ],
)
def test_what_the_file_leaves_open_is_asked(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize("title", ["as_of", "as of date", "issue_date", "Release", "version", "report_date"])
@pytest.mark.parametrize("dated", ["date", "week_ending", "reference_date", "onset_date"])
def test_the_newest_release_of_each_place_counts(title, dated):
    text = (
        f"{title},{dated},place,x / 2021-01-12,2021-01-02,A,12 / 2021-01-05,2021-01-02,A,10 / "
        "2021-01-05,2021-01-02,B,20 / 2021-01-12,2021-01-09,A,30 / 2021-01-12,2021-01-09,B,40"
    )
    assert read(text)["x"].to_dict() == {"2021-01-02": 32, "2021-01-09": 70}
    assert read(text, as_of=date(2021, 1, 11))["x"].to_dict() == {"2021-01-02": 30}


def test_reports_that_only_add_to_a_date_are_added():
    rows = "2021-01-01,2021-01-02,10 / 2021-01-01,2021-01-03,3 / 2021-01-02,2021-01-03,12"
    assert list(read(f"date,report_date,x / {rows}")["x"]) == [13, 12]
    assert list(read(f"date,load,x / {rows}", release="load", releases="added")["x"]) == [13, 12]


def test_past_revisions_give_the_share_that_is_in():
    days, shares = pd.date_range("2021-01-01", periods=30), [0.5, 0.8, 0.9]
    rows = [
        (release + pd.Timedelta(days=2), day, 1000 * 1.1**row * [*shares, 1][min(newest - row, 3)])
        for newest, release in list(enumerate(days))[20:]
        for row, day in enumerate(days[: newest + 1])
    ]
    text = pd.DataFrame(rows, columns=["as_of", "date", "x"]).to_csv(index=False)
    figures = read_published_figures(make_file(text)).select_release()
    assert list(figures.estimate_completeness("x", False)[0]) == pytest.approx([1] * 27 + shares[::-1])


def test_a_series_that_was_restated_once_is_not_taken_for_incomplete():
    days = pd.date_range("2021-01-02", periods=12, freq="7D")
    rows = [
        (days[newest], day, 100 if newest < 9 else 130)
        for newest in range(5, 12)
        for day in days[: newest + 1]
    ]
    text = pd.DataFrame(rows, columns=["as_of", "date", "x"]).to_csv(index=False)
    assert (
        read_published_figures(make_file(text)).select_release().estimate_completeness("x", False)[0] == 1
    ).all()


@pytest.mark.parametrize(
    ("header", "options"),
    [("target,observation", {}), ("indicator,count", {}), ("kind,n", {"series": "kind"})],
)
def test_a_column_may_name_the_series(header, options):
    rows = "2021-01-01,a,1 / 2021-01-01,b,20 / 2021-01-02,b,30"
    found = read(f"date,{header} / {rows}", **options).fillna(-1)
    assert found.to_dict("list") == {"a": [1, -1], "b": [20, 30]}


def test_names_on_dates_of_their_own_are_series_and_a_remark_is_none():
    assert read("date,target,value / 2021-01-01,a,1 / 2021-01-02,b,2").fillna(0).to_dict("list") == {
        "a": [1, 0],
        "b": [0, 2],
    }
    rows = "2021-01-01,A,none,1 / 2021-01-01,B,none,2 / 2021-01-02,A,curfew,3 / 2021-01-02,B,none,4"
    assert read(f"date,region,measure,beds / {rows}").to_dict("list") == {"beds": [3, 7]}


def test_a_second_column_of_a_long_table_is_not_added_across_series():
    found = read("date,target,observation,rate / 2021-01-01,a,1,0.5 / 2021-01-01,b,20,10.5")
    assert found.iloc[0].to_dict() == {"a": 1, "rate[a]": 0.5, "b": 20, "rate[b]": 10.5}


def test_a_unit_beside_or_under_a_title_joins_it():
    beside = "date,metric,unit,value / 2021-01-01,a,per million,1.5 / 2021-01-01,b,people,20"
    assert list(read(beside)) == ["a (per 1,000,000)", "b"]
    assert list(read("date,a / ,per 100k / 2021-01-01,1.5 / 2021-01-02,2.5")) == ["a (per 100k)"]
    file = make_file("Patients per 100k / date,a / 2021-01-01,1.5 / 2021-01-02,2.5")
    read_observations(file)
    assert "outside its table" in file.warnings[0]


@pytest.mark.parametrize(
    ("cells", "options", "ranges"),
    [
        ("<5 7 9", {}, [(0, 4)]),
        ("<5 0 9", {}, [(1, 4)]),
        ("≤10 12 19", {}, [(0, 10)]),
        ("1-4 0 9", {}, [(1, 4)]),
        ("<0.5 0.7 1.25", {}, [(0, 0.5)]),
        ("-999999 4 5 7 0", {}, [(1, 3)]),
        ("-1 -1 -1 5 6 7", {}, [(0, 4)] * 3),
        ("* 8 9 12", {}, [(0, 7)]),
        ("-9 1 2", {"withheld": {"-9": [1, 2]}}, [(1, 2)]),
    ],
)
def test_a_withheld_count_lies_in_its_range(cells, options, ranges):
    rows = " / ".join(f"{day},{cell}" for day, cell in enumerate(cells.split()))
    figures = read_published_figures(make_file(f"time,x / {rows}", **options)).select_release()
    values, slack = figures.table["x"], figures.slack["x"]
    assert list(zip(values - slack, values + slack, strict=True))[: len(ranges)] == ranges
    assert not slack[len(ranges) :].any()


@pytest.mark.parametrize("cells", ["4 5 7 300 -999 400", "1 2 3 2 -999 4", "1 2 3 2 * 4"])
def test_a_code_that_need_not_be_a_small_count_is_a_gap(cells):
    file = make_file("time,x / " + " / ".join(f"{day},{cell}" for day, cell in enumerate(cells.split())))
    assert np.flatnonzero(read_observations(file)["x"].isna()).tolist() == [4]
    assert "withheld = " in file.warnings[0]


@pytest.mark.parametrize("title", ["week_ending", "when"])
@pytest.mark.parametrize("mark", ["<5", "*", "NA"])
def test_a_first_figure_that_is_withheld_is_no_header(title, mark):
    found = read(f"{title},x / 2021-01-02,{mark} / 2021-01-09,{mark} / 2021-01-16,5 / 2021-01-23,7")
    assert list(found["x"].fillna(2)) == [2, 2, 5, 7]


def test_a_hubs_target_data_has_codes_for_places_and_rates_that_are_not_added():
    rows = [f"2021-01-0{day},{code},{day * code},{day / 4}" for day in (1, 2, 3) for code in (39, 48)]
    text = " / ".join(["date,location,value,weekly_rate", *rows])
    assert read(text).fillna(0).to_dict("list") == {"value": [87, 174, 261], "weekly_rate": [0, 0, 0]}
    assert read(text, where={"location": 39}).iloc[0].to_dict() == {"value": 39, "weekly_rate": 0.25}
    assert list(
        read(text + " / 2021-01-01,US,87,1 / 2021-01-02,US,174,2 / 2021-01-03,US,261,3")["value"]
    ) == [87, 174, 261]


def test_counts_by_period_are_not_described_as_a_policy():
    for text in ("week_start,x / 2021-01-03,12", "start_date,end_date,x / 2021-01-03,2021-01-09,12"):
        assert "series over time" in describe_file(make_file(text))


def test_a_correction_is_no_code_and_ages_are_no_withheld_counts():
    assert list(read("time,x / 1,20 / 2,-3 / 3,25")["x"]) == [20, -3, 25]
    assert list(read("time,band,x / 1,<5,1 / 1,5-14,2 / 1,15+,4 / 2,<5,2 / 2,5-14,3 / 2,15+,7")["x"]) == [
        7,
        12,
    ]


@pytest.mark.parametrize(
    ("title", "parts"),
    [
        ("in_hospital (per 100k)", {"stem": "in hospital", "unit": "per 100,000", "group": ""}),
        ("in_hospital_per_million", {"stem": "in hospital", "unit": "per 1,000,000"}),
        ("cases per 100 000 population", {"stem": "cases", "unit": "per 100,000"}),
        ("Cases /100,000", {"stem": "cases", "unit": "per 100,000"}),
        ("weekly_admissions[60+]", {"stem": "admissions", "period": "week", "group": "60+"}),
        ("admissions_0_59", {"stem": "admissions", "group": "0-59"}),
        ("admissions 60plus", {"stem": "admissions", "group": "60+"}),
        ("cases (7-day average)", {"stem": "cases", "period": 7, "is_average": True, "group": ""}),
        ("cases (centred 7-day average)", {"period": None, "is_average": False}),
        ("cumulative_deaths", {"stem": "deaths", "is_cumulative": True}),
        ("deaths_covid_19", {"stem": "deaths covid 19", "group": "", "unit": "", "period": None}),
    ],
)
def test_a_title_is_taken_apart(title, parts):
    found = vars(parse_column_title(title))
    assert {name: found[name] for name in parts} == parts
