"""A slice of scripts/dev/robustness.py."""

import runpy
from pathlib import Path

import pytest

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "dev" / "robustness.py"))


@pytest.mark.parametrize("number", range(2))
@pytest.mark.parametrize("study", SCRIPT["STUDIES"])
def test_a_sampled_scenario_solves_with_no_option(study, number):
    assert SCRIPT["outcome"](*SCRIPT["sampled"](study, number)) in ("verified", "infeasible")
