from pathlib import Path

import pandas as pd
import pytest

import epicontrol as ec


def test_a_heavier_weight_buys_fewer_deaths_with_more_lockdown(town, command):
    assert command("pareto town --points 3 --workers 1 --figures svg --out out").exit_code == 0
    table = pd.read_csv("out/pareto.csv")
    assert table["weight_deaths"].tolist() == [0.2, 20, 2000]
    assert table["unweighted_deaths"].is_monotonic_decreasing
    assert table["unweighted_lockdown"].is_monotonic_increasing
    assert not table["dominated"].any()
    alone = ec.solve(town, {"parameters.death_weight": 2000})
    assert table["objective"].iloc[-1] == pytest.approx(alone.objective, rel=1e-4)
    assert {"pareto.png", "pareto.svg"} <= {path.name for path in Path("out").iterdir()}


def test_a_worse_epidemic_is_dominated_and_a_failed_point_has_no_mark(town):
    front = ec.pareto(town, vary={"parameters.rate": [0.15, 0.3, "fast"]}, workers=1)
    assert front.table["dominated"].tolist() == [False, True, pd.NA]
    assert [len(line.get_xdata()) for line in front.plot()["pareto"].axes[0].lines] == [1, 1]


def test_a_capped_peak_is_traded_by_moving_the_cap(town):
    front = ec.pareto(town, {"parameters.death_weight": 0}, parts=["peak_i", "lockdown"], points=2, workers=1)
    assert front.table["parameters.beds"].tolist() == [0.03, 0.48]
    assert front.table["peak_i"][0] == pytest.approx(0.03, rel=1e-3)
    assert front.table["unweighted_lockdown"][1] == pytest.approx(0, abs=1e-4)


def test_the_practical_is_drawn_over_tau():
    front = ec.pareto("sir_practical/linear", {"solver.method": "shooting"}, points=3, workers=1)
    assert front.table["parameters.control_weight"].tolist() == [0.02, 0.5, 0.98]
    assert front.table["objective"][1] == pytest.approx(1.2805111, rel=5e-3)


def test_a_concave_cost_does_not_keep_its_neighbours_policy():
    weights = {"parameters.control_weight": [0.34, 0.5, 0.66]}
    front = ec.pareto("sir_practical/quadratic", {"solver.method": "shooting"}, vary=weights, workers=1)
    assert front.table["objective"][1] == pytest.approx(0.4937885, rel=1e-3)


@pytest.mark.parametrize(
    "options", ["--parts deaths", "--parts death,lockdown", "--points 1", "--set parameters.death_weight=0"]
)
def test_bad_input_writes_nothing(town, command, options):
    assert command(f"pareto town {options} --out out").exit_code == 2
    assert not Path("out").exists()
