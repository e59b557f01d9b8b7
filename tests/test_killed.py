"""A process is killed at each step of replacing a folder, in turn."""

import itertools
import os
import shutil
import signal
import sys
from dataclasses import replace

import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.result.destination import JOURNAL, write_folder_atomically

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
CHANGES = ("os.rename", "os.remove", "os.rmdir", "os.mkdir")


def is_killed(work, step, events=CHANGES):
    """Run `work` in a child that is killed before that change to the disk. False if it makes fewer."""
    if not (child := os.fork()):
        steps, status = itertools.count(), 1

        def count(event, _):
            if event in events and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)

        try:
            sys.addaudithook(count)
            work()
            status = 0
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status != 0


def kill_at_each_step(earlier, folder, work, events=CHANGES):
    """Yield after each kill, which starts from a new copy of the earlier folder."""
    for step in itertools.count():
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(earlier, folder)
        if not is_killed(work, step, events):
            assert step > 3
            return
        yield step


def read_files(folder):
    """All but the staging folders that a kill leaves."""
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {name: path.read_bytes() for name, path in files.items() if not name.startswith(".epicontrol-")}


def write(folder, files, kind="comparison"):
    with write_folder_atomically(folder, kind) as staged:
        for name, text in files.items():
            (staged / name).parent.mkdir(exist_ok=True)
            (staged / name).write_text(text)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return ec.load(ec.new(tmp_path_factory.mktemp("town")), {"horizon": 14})


@pytest.mark.parametrize("has_earlier", [True, False])
def test_two_kills_in_a_row_leave_only_the_users_files_beside_the_next_run(tmp_path, has_earlier):
    earlier, folder = tmp_path / "earlier", tmp_path / "out"
    if has_earlier:
        write(earlier, {"a": "1", "same": "1", "in/gone": "1", "edited": "1"})
    (earlier / "in").mkdir(parents=True, exist_ok=True)
    mine = {"in/mine": b"mine", "edited": b"edited"}
    for name, content in mine.items():
        (earlier / name).write_bytes(content)
    for step in kill_at_each_step(earlier, folder, lambda: write(folder, {"a": "2", "same": "1", "b": "2"})):
        is_killed(lambda: write(folder, {"a": "3", "c": "3"}), step % 6, ["os.rename"])
        write(folder, {"a": "4", "b": "4"})
        found = read_files(folder)
        assert found == {**mine, "a": b"4", "b": b"4", "run.json": found["run.json"]}


def test_a_file_that_the_user_writes_after_a_kill_is_theirs(tmp_path):
    write(tmp_path, {"a": "1"})
    assert is_killed(lambda: write(tmp_path, {"a": "2"}), 3, ["os.rename"])
    assert (tmp_path / JOURNAL).exists()
    for name in ("a", "run.json"):
        (tmp_path / name).write_text("{}")
        with pytest.raises(ec.InputError, match=f"{name}: was changed"):
            write(tmp_path, {"a": "3"})


def test_a_result_is_read_as_the_old_or_the_new_or_not_at_all(town, tmp_path):
    old = ec.simulate(town)
    new = replace(ec.simulate(town, {"parameters.r0": 3.3}), tables={"more": pd.DataFrame({"a": [1]})})
    earlier, folder = old.save(tmp_path / "earlier", "none"), tmp_path / "out"
    whole = [read_files(earlier), read_files(new.save(tmp_path / "later", "none"))]
    for _ in kill_at_each_step(earlier, folder, lambda: new.save(folder, "none"), ["os.rename"]):
        if {name: each for name, each in read_files(folder).items() if name != JOURNAL} not in whole:
            with pytest.raises(ec.InputError, match="has not finished"):
                ec.read(folder)
        assert read_files(new.save(folder, "none")) == whole[1]


def test_a_sweep_goes_on_after_a_kill_while_its_folder_changes_hands(town, tmp_path):
    def sweep(folder, r0):
        fixed = {"parameters.r0": r0, "controls.lockdown.fixed": 0.5}
        return ec.sweep(town, {"horizon": [14]}, fixed, out=folder, workers=1)

    earlier, folder = tmp_path / "earlier", tmp_path / "out"
    sweep(earlier, 2.0)
    expected = sweep(None, 2.2)
    kills = kill_at_each_step(earlier, folder, lambda: sweep(folder, 2.2), ["os.rename"])
    # The later steps each replace one table, in a single step.
    for _ in itertools.islice(kills, 6):
        pd.testing.assert_frame_equal(sweep(folder, 2.2), expected)


def test_the_staging_folder_has_the_permissions_of_any_other(tmp_path):
    """On Windows, the result inherits them."""
    (tmp_path / "plain").mkdir()
    with write_folder_atomically(tmp_path / "out") as staged:
        assert staged.parent.stat().st_mode == (tmp_path / "plain").stat().st_mode
