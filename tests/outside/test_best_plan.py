"""With default settings, problems that have several optima get the best of them."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.solvers import optimise

HERE = Path(__file__).parent
SCRIPT = runpy.run_path(str(HERE.parents[1] / "scripts" / "dev" / "several_optima.py"))
BEST = pd.read_csv(SCRIPT["STORED"]).set_index("number")["best"]
REFERENCES = {
    "limited_isolation": 741.6615,
    "employment_as_state": 284.3576,
    "worse_than_nothing": 9.999997,
    "cholera": 33275.83,
    "tuberculosis": 28390.80,
}


@pytest.mark.parametrize("case", REFERENCES)
def test_a_case_reaches_its_reference(case):
    assert ec.solve(HERE / "cases" / case).objective == pytest.approx(REFERENCES[case], rel=1e-4)


@pytest.mark.parametrize("number", [5, 7, 106])
def test_the_default_search_finds_what_one_start_misses(number):
    epidemic, gap = SCRIPT["draw_epidemic"](number), SCRIPT["measure_gap"]
    assert gap(epidemic, BEST[number]) < 1e-3 < gap(epidemic, BEST[number], {"solver.starts": 1})


def test_the_result_says_what_was_tried_and_its_folder_repeats_the_search(tmp_path):
    result = ec.solve(HERE / "cases" / "employment_as_state")
    assert result.optima["objective"].tolist() == pytest.approx([284.3576, 346.292], rel=1e-4)
    assert any("simple policies" in note for note in result.run["notes"])
    assert "starts" not in (result.save(tmp_path / "plan", "none") / "scenario.toml").read_text()


def test_one_start_is_never_worse_than_doing_nothing():
    result = ec.solve(HERE / "cases" / "worse_than_nothing", {"solver.starts": 1})
    assert result.objective == pytest.approx(REFERENCES["worse_than_nothing"], rel=1e-4)


def test_an_answer_that_stays_worse_than_doing_nothing_is_no_result(monkeypatch):
    real, first = optimise._solve_from_best_starts, []

    def solve_once(job, warm_start):
        first.append(real(job, warm_start))
        monkeypatch.setattr(job, "solve_and_verify", lambda *_: first[0])
        return first[0]

    monkeypatch.setattr(optimise, "_solve_from_best_starts", solve_once)
    with pytest.raises(ec.SolveError, match="holding the controls constant gives"):
        ec.solve(HERE / "cases" / "worse_than_nothing")
