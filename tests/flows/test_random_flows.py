"""A slice of scripts/dev/random_flows.py."""

import runpy
from pathlib import Path

import pytest

import epicontrol as ec

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "dev" / "random_flows.py"))


@pytest.mark.parametrize("number", range(16))
def test_a_random_model_agrees_with_scipy_or_is_warned_of(number):
    assert SCRIPT["outcome"](number).partition(":")[0] in ("agrees", "warned")


def test_one_cut_for_all_is_the_share_of_contacts_prevented():
    assert SCRIPT["outcome"](310) == "agrees"


def test_the_comparison_sees_a_force_that_means_something_else(monkeypatch):
    force = ec.force_of_infection

    def faulty(*arguments, susceptibility, **options):
        return force(*arguments, **options)

    monkeypatch.setattr(ec, "force_of_infection", faulty)
    assert SCRIPT["outcome"](1).startswith("disagrees")
