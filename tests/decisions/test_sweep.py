import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.analysis.sweep import order, run
from epicontrol.analysis.sweep.point import PointResult
from epicontrol.cli.sweep import parse_vary_options
from epicontrol.simulation.policy import Policy
from epicontrol.transcription.solution import StartingPoint

BEDS = {"parameters.beds": [0.1, 0.11, 0.12, 0.13, 0.14, 0.15]}


@pytest.fixture
def solves(monkeypatch):
    """The labels of the points solved in this process."""
    seen, solve = [], run.solve_point
    monkeypatch.setattr(
        run, "solve_point", lambda point, start: seen.append(point.labels) or solve(point, start)
    )
    return seen


def test_values_are_lists_ranges_and_toml():
    assert parse_vary_options(["a=1:2:3,5", "b=1:100:3:log", "c=[1,2],[3,4]", 'd==1+1,"x,y"']) == {
        "a": [1, 1.5, 2, 5],
        "b": [1, 10, 100],
        "c": [[1, 2], [3, 4]],
        "d": ["=1+1", "x,y"],
    }


@pytest.mark.parametrize(
    "vary",
    ["horizon", "horizon=1,,2", "horizon=1:2", "horizon=0:9:3:log", "horizon=[1", "parameters.bed=1,2"],
)
def test_bad_input_writes_nothing(town, command, vary):
    assert command(f"sweep town --vary {vary} --out out").exit_code == 2
    assert not Path("out").exists()


def test_failed_points_are_marked_and_labels_stay_text(town, command):
    keys = "--vary description==1+1 --vary controls.lockdown.upper=[0.05],[0.7],[2]"
    assert command(f"sweep town {keys} --workers 1 --out out").exit_code == 1
    table = pd.read_csv("out/sweep.csv")
    assert list(table)[:4] == ["description", "controls.lockdown.upper", "status", "objective"]
    assert table["status"].tolist() == ["infeasible", "verified", "invalid"]
    assert table["objective"].isna().tolist() == table["reason"].notna().tolist() == [True, False, True]
    assert set(table["description"]) == {"'=1+1"}


def test_a_changed_sweep_solves_only_what_is_new(town, solves):
    ec.sweep(town, {"parameters.beds": [0.1, 0.12]}, out="out", workers=1)
    solves.clear()
    table = ec.sweep(town, {"parameters.beds": [0.1, 0.11, 0.12]}, out="out", workers=1)
    assert {each["parameters.beds"] for each in solves} == {0.11}
    assert table["objective"][1] == pytest.approx(
        ec.solve(town, {"parameters.beds": 0.11}).objective, rel=1e-4
    )

    Path("town/recovery.csv").write_text("rate\n0.12\n")
    ec.sweep(town, {"parameters.beds": [0.1]}, out="out", workers=1)
    (faster_recovery,) = pd.read_csv("out/sweep.csv")["objective"]
    assert faster_recovery < 0.99 * table["objective"][0]

    Path("out/sweep.csv").write_text("mine")
    with pytest.raises(ec.InputError, match="overwritten"):
        ec.sweep(town, BEDS, out="out")
    assert Path("out/sweep.csv").read_text() == "mine"


def test_a_killed_sweep_loses_no_point(town, solves):
    arguments = ["sweep", town, "--vary", "parameters.beds=0.1:0.15:6", "--workers", "2", "--out", "out"]
    table = Path("out/sweep.csv")
    with subprocess.Popen([sys.executable, "-m", "epicontrol", *arguments]) as process:
        while process.poll() is None and not (table.exists() and table.read_text().count("\n") > 2):
            time.sleep(0.02)
        process.kill()
    before = pd.read_csv(table, converters={"objective": float})  # Before version 3, pandas rounds.
    after = ec.sweep(town, BEDS, out="out", workers=1)
    assert 2 <= len(before) < len(after) == 6
    assert set(before["objective"]) <= set(after["objective"])
    assert not {0.1, 0.15} & {each["parameters.beds"] for each in solves}


def test_a_cluster_with_no_shared_disk_gives_the_same_table_when_a_worker_dies(town, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    expected, killed = ec.sweep(town, BEDS, workers=1), []
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        monkeypatch.chdir(tmp_path)

        def kill_one(words):
            if words.startswith("3 of") and not killed:
                killed.append(next(iter(client.run(os.getpid).values())))
                os.kill(killed[0], 9)

        table = ec.sweep(town, BEDS, scheduler=cluster.scheduler_address, progress=kill_one)
    assert killed
    pd.testing.assert_frame_equal(table, expected, rtol=1e-9)


@pytest.mark.parametrize("crossing", [0.5, 3.5, 20.5, 38.5])
def test_each_point_gets_the_better_of_two_optima(crossing):
    """A warm solve stays with its start's optimum, and a cold one finds the better."""
    known = {}

    def outcome(task):
        side = float(task[0] > crossing)
        start = StartingPoint(
            Policy(np.arange(2.0), np.array([[side]]), np.zeros(0)), np.zeros(0), np.zeros(0)
        )
        return PointResult("verified", cost=100 + side * (crossing - task[-1]), start=start)

    def solve(tasks):
        found = {task: outcome(task) for task in tasks}
        known.update(found)
        return found

    order.solve_in_rounds(order.split_grid_along_longest_axis({"key": range(100, 140)}, [True] * 40), solve)
    costs = [known[task].cost for _, task in sorted(order.pick_best_solves(known).items())]
    assert costs == [100 + min(0, crossing - at) for at in range(40)]
