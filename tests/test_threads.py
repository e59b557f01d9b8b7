"""Threads take turns inside the package."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import pytest

import epicontrol as ec
from epicontrol.solvers.casadi_nlp import _ThreadMutedStdout
from epicontrol.turns import with_package_lock
from epicontrol.workers import CAN_FORK

PATIENCE = 120
"""Seconds after which a test counts as hung."""

FIRST_USE = """
import sys
from concurrent.futures import ThreadPoolExecutor
import epicontrol as ec

def work(r0):
    town = ec.load(ec.new(f"town{r0}"), {"horizon": 70, "parameters.r0": r0})
    ec.discretise(town, {"horizon": 14})
    result = ec.solve(town, {"solver.options.tol": 1e-8})
    return ec.read(result.save(f"out{r0}", "none")).objective

stream = sys.stdout
with ThreadPoolExecutor(3) as pool:
    print(*pool.map(work, [2.5, 2.8, 3.0]), file=stream)
assert sys.stdout is stream
"""


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return ec.load(ec.new(tmp_path_factory.mktemp("town")), {"horizon": 70})


@pytest.fixture(scope="module")
def objectives(town):
    return {r0: ec.solve(town, {"parameters.r0": r0}).objective for r0 in (2.5, 2.8, 3.0)}


def test_threads_that_are_the_first_to_use_the_package_get_the_usual_answers(objectives, tmp_path):
    command = [sys.executable, "-c", FIRST_USE]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert (run.returncode, run.stderr) == (0, "")
    assert list(map(float, run.stdout.split())) == pytest.approx(list(objectives.values()), rel=1e-6)


def test_solves_that_fork_run_from_threads(town, objectives):
    def solve(r0):
        return ec.solve(town, {"parameters.r0": r0, "solver.name": "fatrop", "solver.starts": 2}).objective

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(solve, [2.8, 3.0], timeout=PATIENCE))
    assert found == pytest.approx([objectives[2.8], objectives[3.0]], rel=1e-3)


def test_a_progress_callback_may_solve_and_print(town, objectives, capsys):
    inner = []

    def report(words):
        if words.endswith("Ipopt, iteration 2") and not inner:
            print("from the callback")
            inner.append(ec.solve(town, {"parameters.r0": 2.8}).objective)

    settings = {"parameters.r0": 3.0, "solver.options.tol": 1e-8}
    outer = ec.solve(town, settings | {"solver.method": "shooting"}, progress=report).objective
    assert [outer, *inner] == pytest.approx([objectives[3.0], objectives[2.8]], rel=1e-3)
    assert capsys.readouterr().out == "from the callback\n"


@pytest.fixture
def busy(town):
    """Keep another thread in the middle of a solve. Calling the value lets it finish."""
    inside, resume = threading.Event(), threading.Event()

    def pause(_):
        inside.set()
        resume.wait(PATIENCE)

    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(ec.solve, town, progress=pause)
        inside.wait(PATIENCE)
        yield resume.set
        resume.set()
        solving.result()


@pytest.fixture
def impatient(monkeypatch):
    """Let a fork give up waiting for its turn at once."""
    monkeypatch.setattr("epicontrol.turns._SECONDS_BEFORE_FORK", 0.01)


def test_the_methods_of_results_wait_for_their_turn(town, tmp_path, request):
    result = ec.simulate(town)
    comparison = ec.compare(result, result)
    calls = [
        lambda: result.scenario,
        lambda: result.save(tmp_path / "out", "none"),
        lambda: comparison.save(tmp_path / "both", "none"),
    ]
    resume = request.getfixturevalue("busy")
    with ThreadPoolExecutor(len(calls)) as pool:
        waiting = [pool.submit(call) for call in calls]
        with pytest.raises(TimeoutError):
            waiting[0].result(0.2)
        assert not list(tmp_path.iterdir())
        resume()
        assert all(each.result(PATIENCE) for each in waiting)


@pytest.mark.skipif(not CAN_FORK, reason="needs fork")
@pytest.mark.usefixtures("impatient", "busy")
def test_a_child_forked_during_another_threads_solve_can_solve(town, objectives):
    def check():
        assert ec.solve(town, {"parameters.r0": 3.0}).objective == pytest.approx(objectives[3.0])

    child = multiprocessing.get_context("fork").Process(target=check, daemon=True)
    child.start()
    child.join(PATIENCE / 2)
    assert child.exitcode == 0


@pytest.mark.skipif(not CAN_FORK, reason="needs fork")
@pytest.mark.usefixtures("impatient")
def test_a_child_does_not_wait_for_a_property_that_another_thread_was_computing():
    inside, resume, parent = threading.Event(), threading.Event(), os.getpid()

    class Slow:
        @cached_property
        def value(self):
            inside.set()
            return os.getpid() != parent or resume.wait(PATIENCE)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(with_package_lock(lambda: Slow().value))
        inside.wait(PATIENCE)
        child = multiprocessing.get_context("fork").Process(target=lambda: Slow().value, daemon=True)
        child.start()
        child.join(PATIENCE / 2)
        resume.set()
    assert child.exitcode == 0


@pytest.mark.skipif(not CAN_FORK, reason="needs fork")
def test_a_fork_waits_for_another_threads_call_to_end():
    inside, ended = threading.Event(), []

    @with_package_lock
    def work():
        inside.set()
        time.sleep(0.1)
        ended.append(True)

    threading.Thread(target=work).start()
    inside.wait(PATIENCE)
    child = multiprocessing.get_context("fork").Process(target=ended.pop)
    child.start()
    child.join()
    assert child.exitcode == 0


def test_a_sweep_gives_way_to_a_cluster_of_this_processs_threads(town, objectives):
    distributed = pytest.importorskip("distributed")
    way = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.LocalCluster(**way) as cluster:
        table = ec.sweep(town, {"parameters.r0": [2.8, 3.0]}, scheduler=cluster.scheduler_address)
    assert table["objective"].tolist() == pytest.approx([objectives[2.8], objectives[3.0]], rel=1e-3)


def test_muting_a_solver_leaves_other_threads_their_output(capsys):
    stream = _ThreadMutedStdout()
    print("the solver's", file=stream, flush=True)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(print, "the user's", file=stream)
    assert capsys.readouterr().out == "the user's\n"


def test_public_names_keep_their_identity_and_documentation():
    for name in ec.__all__:
        assert pickle.loads(pickle.dumps(getattr(ec, name))) is getattr(ec, name)
    assert (ec.solve.__name__, ec.solve.__doc__[:15]) == ("solve", "The best policy")
