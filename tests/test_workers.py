import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest

import epicontrol as ec
from epicontrol import workers
from epicontrol.analysis.stress import whole_people
from epicontrol.api.result import ResultWriter
from epicontrol.present.painting import start_figure_process
from epicontrol.problem.problem import prepare_problem
from epicontrol.solvers import casadi_nlp
from epicontrol.workers import CAN_FORK, ForkedChild, WorkerPool

pytestmark = pytest.mark.skipif(not CAN_FORK, reason="needs fork")


def test_forked_workers_have_what_cannot_be_pickled():
    numbers = (each for each in range(3))
    with WorkerPool(2, fork=True, shared=(numbers,)) as pool:
        assert dict(pool.run({"kind": lambda given: type(given).__name__})) == {"kind": "generator"}


def test_only_the_task_that_kills_its_worker_is_lost():
    tasks = {"one": partial(abs, -1), "fatal": partial(os._exit, 1), "two": partial(abs, -2)}
    with WorkerPool(2, fork=True, tolerant=True) as pool:
        assert dict(pool.run(tasks)) == {"one": 1, "fatal": None, "two": 2}
    with WorkerPool(2, fork=True) as pool, pytest.raises(ec.SolveError, match="died twice"):
        dict(pool.run(tasks))


def test_a_child_answers_with_what_it_prepared_until_it_was_asked():
    prepared = []

    def prepare(asked):
        while not prepared or not asked():
            prepared[:] = [os.getpid()]

    with ForkedChild(lambda text: (prepared, len(text)), prepare) as child:
        # More than a pipe holds.
        child.start_task("x" * 10**7)
        (process,), length = child.wait_for_answer()
    assert length == 10**7
    assert process != os.getpid()
    assert not prepared


@pytest.mark.parametrize("task", [partial(os._exit, 1), partial(divmod, 1, 0)])
def test_a_child_that_fails_gives_no_answer(task):
    with ForkedChild(task) as child:
        child.start_task()
        assert child.wait_for_answer() is None


WITHOUT_PGREP = """
import os, signal, sys, time
from contextlib import suppress
from functools import partial
sys.modules["psutil"] = None
signal.signal(signal.SIGINT, signal.default_int_handler)
from epicontrol.errors import SolveError
from epicontrol.workers import WorkerPool

for fork in (True, False):
    with suppress(KeyboardInterrupt), WorkerPool(2, fork) as pool:
        waiting = pool.run({"endless": signal.pause})
        time.sleep(0.1)  # Spawned workers are now importing.
        os.killpg(0, signal.SIGINT)
        dict(waiting)
    with WorkerPool(2, fork) as pool:
        print(dict(pool.run({"good": partial(abs, -1)})))
    with suppress(SolveError), WorkerPool(2, fork) as pool:
        dict(pool.run({"fatal": partial(os._exit, 1)}))
"""


def test_no_run_prints_a_traceback_without_pgrep_and_psutil():
    run = subprocess.run(
        [sys.executable, "-c", WITHOUT_PGREP],
        env={**os.environ, "PATH": ""},
        capture_output=True,
        text=True,
        start_new_session=True,
        timeout=120,
    )
    assert (run.returncode, run.stderr, run.stdout) == (0, "", "{'good': 1}\n" * 2)


def test_on_windows_a_worker_waits_on_its_parents_handle(monkeypatch):
    system = Mock()
    monkeypatch.setitem(sys.modules, "_winapi", system)
    monkeypatch.setattr(workers, "sys", Mock(platform="win32"))
    workers._wait_for_parent_to_end(os.getppid())
    system.OpenProcess.assert_called_once_with(system.SYNCHRONIZE, False, os.getppid())
    system.WaitForSingleObject.assert_called_once_with(system.OpenProcess.return_value, system.INFINITE)


def children():
    """The live processes that this one started, other than the libraries' own trackers."""
    own = [path.read_text().split() for path in Path(f"/proc/{os.getpid()}/task").glob("*/children")]
    found = set()
    for number in (each for numbers in own for each in numbers):
        with suppress(OSError):
            command = Path(f"/proc/{number}/cmdline").read_text()
            found |= {int(number)} if command and "resource_tracker" not in command else set()
    return found


@pytest.fixture
def starter(tmp_path, monkeypatch):
    monkeypatch.setattr(workers.loky, "cpu_count", lambda: 2)
    # So that a small stress test is shared among workers too.
    monkeypatch.setattr(whole_people, "_DRAWS_AT_ONCE", 1)
    monkeypatch.setattr(whole_people, "_DRAWS_WORTH_WORKERS", 0)
    return ec.load(ec.new(tmp_path / "starter"), {"horizon": 70, "solver.method": "shooting"})


WORK = {
    "search": lambda scenario, tell: ec.solve(scenario, {"solver.starts": 2}, progress=tell).optima,
    "sweep": lambda scenario, tell: ec.sweep(
        scenario, {"parameters.r0": [2.2, 2.5, 2.8]}, workers=2, progress=tell
    )[["objective"]],
    "stress": lambda scenario, tell: ec.stress(
        scenario, {"uncertainty.samples": 60}, stochastic=True, progress=tell
    ).tables["stress_samples"],
}


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="needs /proc")
@pytest.mark.parametrize("kind", WORK)
def test_a_killed_worker_changes_no_answer_and_no_process_is_left(starter, monkeypatch, kind):
    before, killed, submitted = children(), [], WorkerPool._submit_tasks
    undisturbed = WORK[kind](starter, None)

    def killing(pool, tasks):
        futures = submitted(pool, tasks)
        if not killed:
            killed.append(min(children() - before))
            os.kill(killed[0], signal.SIGKILL)
        return futures

    monkeypatch.setattr(WorkerPool, "_submit_tasks", killing)
    pd.testing.assert_frame_equal(WORK[kind](starter, None), undisturbed, rtol=1e-6)
    assert killed
    assert children() <= before


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="needs /proc")
def test_a_report_is_the_same_whether_prepared_for_or_not_and_if_its_processes_are_killed(starter, tmp_path):
    before, problem = children(), prepare_problem(starter)
    result = ec.simulate(starter)
    result.save(tmp_path / "plain")
    for name in ("prepared", "killed"):
        with start_figure_process("png", "") as painter, ResultWriter("png", painter) as writer:
            writer.prepare_for_problem(problem)
            started = children() - before
            assert len(started) == 2
            for number in started if name == "killed" else ():
                os.kill(number, signal.SIGKILL)
            writer.write(result, tmp_path / name)
        for file in ("what_if.csv", "policy.png", "report.html"):
            assert (tmp_path / name / file).read_bytes() == (tmp_path / "plain" / file).read_bytes()
    assert children() <= before


def test_a_search_gives_the_same_with_sigchld_ignored_and_without_fork(starter, monkeypatch):
    fatrop = {"solver.starts": 2, "solver.name": "fatrop"}
    usual = ec.solve(starter, fatrop).objective
    earlier = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        assert ec.solve(starter, fatrop).objective == pytest.approx(usual)
        assert signal.getsignal(signal.SIGCHLD) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGCHLD, earlier)
    monkeypatch.setattr(workers, "CAN_FORK", False)
    monkeypatch.setattr(casadi_nlp, "CAN_STOP_FATROP", False)
    monkeypatch.delattr(os, "fork")
    result = ec.solve(starter, {"solver.starts": 2})
    assert result.objective == pytest.approx(usual, rel=1e-5)
    assert len(ec.sensitivities(result)) > 3
