"""Models from outside the studies. `scripts/` runs the slow ones, and many more random ones."""

import runpy
from dataclasses import replace
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts" / "dev"
OUTSIDE = runpy.run_path(str(SCRIPTS / "outside_models.py"))
RANDOM = runpy.run_path(str(SCRIPTS / "random_models.py"))


@pytest.mark.parametrize("case", [case for case in OUTSIDE["ROWS"] if case != "regions_13"])
def test_a_case_gives_its_reference_with_default_settings(case):
    right, said = OUTSIDE["outcome"](case)
    assert right, said


@pytest.mark.parametrize(("day", "method"), [(0, "collocation"), (100, "shooting"), (364, "collocation")])
def test_a_one_day_event_counts_on_any_day(day, method):
    right, said = OUTSIDE["event_on"](day, method)
    assert right, said


@pytest.mark.parametrize("number", [107, *range(111, 117), 118, 119, 121])
def test_a_random_model_agrees_with_scipy(number):
    assert RANDOM["outcome"](RANDOM["drawn"](number)) == "agrees"


def test_the_comparison_with_scipy_can_fail(monkeypatch):
    outcome, real = RANDOM["outcome"], RANDOM["declared"]
    monkeypatch.setitem(
        outcome.__globals__, "declared", lambda case: real(replace(case, flows=case.flows[:-1]))
    )
    assert outcome(RANDOM["drawn"](113)).startswith("disagrees")
