"""Each point of a sweep or a front keeps its policy."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.analysis.sweep import point, store
from epicontrol.present.thumbnail import downsample_panel

BEDS = {"parameters.beds": [0.1, 0.12]}


def test_each_policy_gives_its_points_objective(town, command):
    table = ec.sweep(town, {"parameters.beds": [0.1, "many", 0.12]}, out="out", workers=1)
    assert list(table.policies) == [0, 2]
    with pytest.raises(KeyError, match="verified"):
        table.policies[1]
    listed = pd.read_csv("out/policies.csv", keep_default_na=False)
    assert listed["policy"].tolist() == ["policies/0.csv", "", "policies/2.csv"]
    for row, beds in ((0, 0.1), (2, 0.12)):
        replayed = ec.simulate(town, {"parameters.beds": beds}, policy=table.policies[row])
        assert [replayed.objective, replayed["peak_i"]] == pytest.approx(
            [table["objective"][row], beds], 1e-3
        )
    line = "simulate town --set parameters.beds=0.12 --policy out/policies/2.csv"
    assert command(f"{line} --figures none --out again").exit_code == 0
    assert ec.read("again").objective == pytest.approx(table["objective"][2], rel=1e-9)


def test_a_front_has_policies_without_a_folder(town):
    front = ec.pareto(town, points=2, workers=1)
    for row, policy in front.policies.items():
        squares = (policy["value"] ** 2 * (policy["end"] - policy["start"])).sum()
        assert squares == pytest.approx(front.table["unweighted_lockdown"][row], rel=1e-6)
    assert len(front.policies) == 2


def test_an_edited_policy_is_kept_and_a_stale_one_removed(town):
    first = ec.sweep(town, BEDS, out="out", workers=1)
    ec.sweep(town, {"parameters.beds": [0.12]}, out="out", workers=1)
    assert [path.name for path in Path("out/policies").iterdir()] == ["0.csv"]
    pd.testing.assert_frame_equal(pd.read_csv("out/policies/0.csv"), first.policies[1])
    Path("out/policies/0.csv").write_text("mine")
    with pytest.raises(ec.InputError, match=r"0\.csv: is not as epicontrol wrote it"):
        ec.sweep(town, BEDS, out="out", workers=1)
    assert Path("out/policies/0.csv").read_text() == "mine"


def test_a_folder_from_before_policies_were_kept_resumes(town, monkeypatch):
    monkeypatch.setattr(store, "VERSION", "0.1.0")
    before = ec.sweep(town, BEDS, out="out", workers=1)
    # This is what such a folder calls the sweep. Under another name, every point would be solved again.
    assert (
        "1d42387fbc9b54508b7b4f9660f5eac4c3bce714fd51a2e01e612ddb877a7912" in Path("out/run.json").read_text()
    )
    with closing(sqlite3.connect("out/solves.sqlite")) as database:
        # The second point stands for one whose policy was no use as a warm start.
        database.executescript("DROP TABLE policies; UPDATE solves SET start = NULL WHERE task = '[1]';")
    shutil.rmtree("out/policies")
    solved, solve = [], point._solve_warm_or_cold
    monkeypatch.setattr(
        point, "_solve_warm_or_cold", lambda *given: solved.append(given[0].scenario) or solve(*given)
    )
    for _ in range(2):
        after = ec.sweep(town, BEDS, out="out", workers=1)
        assert [each.parameters.beds for each in solved] == [0.12]
    pd.testing.assert_frame_equal(after, before)
    for row in range(2):
        pd.testing.assert_frame_equal(pd.read_csv(f"out/policies/{row}.csv"), before.policies[row])


def test_thinning_keeps_a_controls_total_and_a_loads_excess():
    generator = np.random.default_rng(0)
    times = np.append(0, 300 + np.cumsum(generator.random(900)))
    rows = generator.random((2, 900))
    thin = downsample_panel({"kind": "control", "times": times, "rows": rows}, 30)
    assert len(thin["times"]) <= 32 and thin["times"][1] == times[1]
    assert thin["rows"] @ np.diff(thin["times"]) == pytest.approx(rows @ np.diff(times), rel=1e-6)

    rows[1] = 2
    rows[:, 400] = 0.5, 0.4
    thin = downsample_panel({"kind": "load", "times": times[1:], "rows": rows}, 30)
    assert len(thin["times"]) <= 30 and times[401] in thin["times"]
    assert max(thin["rows"][0]) == pytest.approx(rows[0].max())
