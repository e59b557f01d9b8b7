"""The report of a sweep, opened from its file in a real browser."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import epicontrol as ec
from epicontrol.present.sweep_report import SweepReportPoint, render_sweep_report

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1250,1050"
)
MARKUP = '</script><img src=x onerror="document.title=1"><b>&amp;'


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    program, driver = next(filter(None, map(shutil.which, names)), None), shutil.which("chromedriver")
    if not program or not driver:
        (pytest.fail if os.environ.get("EPICONTROL_TEST_BROWSER") else pytest.skip)(
            "chromium and chromedriver are not both on PATH"
        )
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    # Chromium refuses to start its sandbox as root.
    for flag in [*FLAGS.split(), *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(Path(path).resolve().as_uri())
        self.wait_for_paint()

    def wait_for_paint(self):
        """A busy browser can lose keys that come before its first frame."""
        self.browser.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def text(self, selector):
        return [each.text for each in self.all(selector)]

    def press(self, *names):
        from selenium.webdriver import ActionChains, Keys

        ActionChains(self.browser).send_keys(*(getattr(Keys, name) for name in names)).perform()
        self.wait_for_paint()

    def outcome(self, label):
        rows = dict(zip(self.text("#outcomes td:first-child"), self.text("td:nth-child(2)"), strict=True))
        return float(rows[label].replace(",", ""))

    def heights(self, selector):
        """Of the corners of each curve, above the zero of its panel."""
        paths = [each.get_dom_attribute("d") for each in self.all(selector)]
        return [152 - np.array(re.findall(r"[ML][\d.]+ ([\d.]+)", each), dtype=float) for each in paths]

    def is_sound(self):
        """It has logged no error, and asked for nothing but itself."""
        fetched = self.browser.execute_script("return performance.getEntriesByType('resource').length")
        return (self.browser.get_log("browser"), fetched) == ([], 0)


def test_the_keyboard_moves_through_a_grid(browser, town):
    vary = {"parameters.beds": [0.14, 0.1], "controls.lockdown.upper": [0.05, 0.8]}
    table = ec.sweep(town, vary, {"description": MARKUP}, out="out", workers=1)
    page = Page(browser, "out/report.html")
    assert page.text("header p")[0] == MARKUP and not page.all("img, b")

    page.press("TAB", "HOME", "TAB", "END")
    assert page.text("output") == ["0.1", "0.8"]
    assert page.outcome("Objective") == pytest.approx(table["objective"][3], rel=1e-6)
    assert page.all("#status a")[0].get_dom_attribute("href") == "policies/3.csv"
    (drawn,), policy = page.heights("path.control"), table.policies[3]["value"].to_numpy()
    assert drawn / drawn.max() == pytest.approx(policy / policy.max(), abs=0.01)
    load, beds = page.heights("path.load")
    assert [load.max(), load[0]] == pytest.approx([beds[0], beds[0] * 0.02 / 0.1], rel=0.01)

    page.press("LEFT")
    assert page.text("#status") == ["No answer at this point: infeasible."]
    assert page.text("#message") == [table["reason"][2]]
    assert not page.all("#panels svg, #outcomes tr") and page.all(".failures i")

    page.press("RIGHT")
    before = page.all("#marker")[0].rect
    page.all("#key-0")[0].send_keys("\ue014")  # The right arrow.
    after = page.all("#marker")[0].rect
    assert page.outcome("Objective") == pytest.approx(table["objective"][1], rel=1e-6)
    assert after["x"] > before["x"] and after["y"] > before["y"]
    assert page.is_sound()


def test_a_click_on_the_front_chooses_that_point(browser, town):
    from selenium.webdriver import ActionChains

    ec.pareto(town, vary={"parameters.rate": [0.15, 0.3, MARKUP]}, out="out", workers=1)
    page = Page(browser, "out/report.html")
    assert "dominated" in page.text("#status")[0]
    ActionChains(browser).move_to_element(page.all("#marker")[0]).perform()
    page.press("TAB", "HOME")
    assert "on the front" in page.text("#status")[0]
    page.press("END")
    assert page.text("output") == [MARKUP] and not page.all("#marker, img, b")
    ActionChains(browser).click().perform()
    assert page.text("output") == ["0.3"]
    assert page.is_sound()


def test_many_points_and_groups_stay_small_and_readable(browser, tmp_path):
    groups, times = [f"{MARKUP} {at}" for at in range(40)], np.arange(201.0)

    def shown(at):
        rows = np.outer(np.arange(40), np.sin(times[:-1] / 50 + at) ** 2) / 40
        panel = {"kind": "control", "title": MARKUP, "names": groups, "times": times, "rows": rows}
        outcome = {"name": "objective", "label": "Objective", "unit": "", "baseline": None}
        brief = {"time": "Time", "panels": [panel], "outcomes": [outcome]}
        return SweepReportPoint("verified", "", {"objective": at**2}, lambda: brief, "")

    text = render_sweep_report("many", "", {"key": range(500)}, [shown(at) for at in range(500)])
    assert len(text) < 2e6
    (tmp_path / "report.html").write_text(text, encoding="utf-8")
    page = Page(browser, tmp_path / "report.html")
    page.press("TAB", "END", "LEFT")
    assert page.outcome("Objective") == 498**2
    assert len(page.all("#panels image")) == 1 and not page.all("img, b")
    labels = [each.rect for each in page.all("#panels text[text-anchor=end]")]
    assert len(labels) > 8 and (-np.diff([each["y"] for each in labels]) > labels[0]["height"]).all()
    assert page.is_sound()
