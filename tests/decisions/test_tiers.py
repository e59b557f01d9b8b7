import itertools
from pathlib import Path

import numpy as np
import pytest

import epicontrol as ec

LEVELS = [0, 0.3, 0.6]


def stays(rows):
    spells = (rows["value"].diff() != 0).cumsum()
    return (rows["end"] - rows["start"]).groupby(spells).sum()


def every_policy():
    """The town's weekly policies with their cost and peak, by Runge-Kutta."""
    weeks = np.array(list(itertools.product(LEVELS, repeat=8)))
    x, peak, step = np.outer([0.98, 0.02], np.ones(len(weeks))), 0, 0.25

    def rates(x, u):
        new = 0.3 * (1 - u) * x[0] * x[1]
        return np.array([-new, new - 0.1 * x[1]])

    for u in np.repeat(weeks.T, 28, axis=0):
        a = rates(x, u)
        b = rates(x + step / 2 * a, u)
        c = rates(x + step / 2 * b, u)
        x = x + step / 6 * (a + 2 * b + 2 * c + rates(x + step * c, u))
        peak = np.maximum(peak, x[1])
    return weeks, 7 * (weeks**2).sum(axis=1) + 20 * (0.98 - x[0]), peak


@pytest.mark.parametrize("least", [7, 14])
def test_levels_are_close_to_the_best_of_all_policies(town, least):
    weeks, costs, peaks = every_policy()
    lasting = [min(len(list(run)) for _, run in itertools.groupby(row)) * 7 >= least for row in weeks]
    allowed = (peaks <= 0.12 * 1.0005) & lasting
    result = ec.tiers(town, LEVELS, min_duration=least)
    (own,) = np.flatnonzero((weeks == result.controls["value"].to_numpy()).all(axis=1))
    assert allowed[own]
    assert result.objective == pytest.approx(costs[own], rel=1e-6)
    assert result.objective <= 1.02 * costs[allowed].min()


def test_the_extra_cost_is_in_the_summary_the_terminal_and_the_report(town, command):
    done, continuous = command("tiers town --levels 0,0.3,0.6 --out out"), ec.solve(town).objective
    result = ec.read("out")
    extra = result.objective / continuous - 1
    assert result["extra_cost_of_levels"] == pytest.approx(extra, abs=1e-6)
    assert f"costs {extra:.2%} more" in done.stdout
    assert f"costs {extra:.2%} more" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_stepped_model_keeps_each_groups_budget_and_stays():
    result = ec.tiers("bonnans2020/test7", LEVELS, {"solver.method": "shooting"}, interval=7, min_duration=14)
    groups = [rows for _, rows in result.controls.groupby("group", sort=False)]
    for rows, budget in zip(groups, [25, 45], strict=True):
        assert set(rows["value"]) <= set(LEVELS)
        assert stays(rows).min() >= 14
        assert 0 < (rows["value"] * (rows["end"] - rows["start"])).sum() <= budget


def test_levels_obey_the_largest_change(town):
    result = ec.tiers(town, LEVELS, {"controls.lockdown.max_change": 0.05})
    assert result.controls["value"].diff().abs().max() == pytest.approx(0.3)


def test_levels_too_weak_for_the_cap_are_infeasible(town):
    with pytest.raises(ec.InfeasibleError, match="highest level"):
        ec.tiers(town, [0, 0.1])


@pytest.mark.parametrize(
    "options", ["--levels 0,x", "--levels 0,2", "--levels 0", "--levels 0,.3 --control lock"]
)
def test_bad_levels_are_bad_input(town, command, options):
    assert command(f"tiers town {options}").exit_code == 2
