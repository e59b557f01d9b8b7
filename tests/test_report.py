import re
from dataclasses import replace
from html.parser import HTMLParser

import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.present import words
from epicontrol.present.report import render_report
from epicontrol.present.sections import ReportSection, gather_sections
from epicontrol.present.view import ResultView

MARKUP = "<script>alert(1)</script>"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


@pytest.fixture(scope="module")
def result():
    overrides = {
        "solver.method": "shooting",
        "description": MARKUP,
        "parameters.age_groups": [MARKUP, "=1+1"],
    }
    return ec.solve("bonnans2020/test7", overrides)


def test_the_report_is_whole_self_contained_and_escaped(result, tmp_path):
    report = Page((result.save(tmp_path) / "report.html").read_text(encoding="utf-8"))
    assert "script" not in report.tags
    assert report.tags.count("img") == len(list(tmp_path.glob("*.png")))
    assert all(link.startswith("data:") for link in report.links)
    unchecked = result.baseline_summary.set_index("quantity")["value"]
    expected = [
        MARKUP,
        f"{result['deaths']:,.0f}",
        f"{unchecked['deaths']:,.0f}",
        "15 Mar 2020",
        "One more bed",
    ]
    expected += [
        *result.warnings,
        *result.run["notes"],
        *result.assumptions["source"],
        "Cost by part",
        "Checks",
    ]
    assert [text for text in expected if text not in report.text] == []


def test_the_notebook_view_is_escaped(result):
    shown = Page(result._repr_html_())
    assert "script" not in shown.tags
    assert "img" in shown.tags
    assert f"Deaths, {MARKUP}" in shown.text


def test_prices_are_told_per_bed_and_in_deaths(result):
    prices = pd.DataFrame(
        [
            ("parameters.hospital_capacity", "all", -3.0, "objective per share"),
            ("controls.lockdown.budget", "60+", -0.002, "objective per lockdown day"),
            ("controls.lockdown.budget", "0-59", -1e-12, "objective per lockdown day"),
        ],
        columns=result.prices.columns,
    )
    layout = {**result.run["layout"], "costs": {"deaths": {"weight": 2.0, "unit": "share"}}}
    run = {**result.run, "people_per_unit": 1e6, "layout": layout}
    bed, day, slack = words.describe_prices(ResultView(replace(result, prices=prices, run=run)))
    assert re.fullmatch(
        r"One more bed .* lowers the objective by about 3e-06, as much as 2 fewer deaths.*", bed
    )
    assert re.fullmatch(
        r"One more lockdown day .* 60\+ lowers the objective by about 0\.002, .* 1,000 fewer.*", day
    )
    assert "next to nothing" in slack


def test_further_tables_and_optima_are_shown(result, monkeypatch):
    monkeypatch.setitem(gather_sections(), "known", ReportSection("A known table", "What it means."))
    table = pd.DataFrame({MARKUP: range(100)})
    optima = pd.DataFrame([(1, 0.25, 3, "none"), (2, 0.375, 1, "window")], columns=result.optima.columns)
    report = Page(
        render_report(replace(result, optima=optima, tables={"known": table, "other_one": table}), {})
    )
    assert "script" not in report.tags
    for text in (
        "A known table",
        "What it means.",
        "Other one",
        "40 more rows are in other_one.csv",
        "0.375",
    ):
        assert text in report.text
