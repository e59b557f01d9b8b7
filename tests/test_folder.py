import json
import os
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.result.data import COLUMNS
from epicontrol.result.destination import check_writable, write_folder_atomically


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    solved = ec.solve(ec.new(tmp_path_factory.mktemp("model")), {"horizon": 84})
    awkward = pd.DataFrame(
        {"label": ["=1+1", "007", "NA", ""], "value": [0.1 + 0.2, 2.0, float("nan"), float("inf")]}
    ).assign(count=[1, 2, 3, 4], kept=[True, False, True, True])
    return replace(solved, tables={"awkward": awkward})


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("saved") / "deep" / "out")


@pytest.fixture
def copy(saved, tmp_path):
    return Path(shutil.copytree(saved, tmp_path / "copy"))


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }


def write(folder, files, kind="analysis"):
    with write_folder_atomically(folder, kind) as staged:
        for name, text in files.items():
            (staged / name).parent.mkdir(exist_ok=True)
            (staged / name).write_text(text)


def test_everything_reads_back_exactly(result, saved):
    again = ec.read(saved)
    for name in COLUMNS:
        pd.testing.assert_frame_equal(getattr(again, name), getattr(result, name), check_exact=True)
    pd.testing.assert_frame_equal(again.tables["awkward"], result.tables["awkward"], check_exact=True)
    assert again.run == result.run
    assert again._inputs == result._inputs


def test_the_record_lists_every_file_and_formulas_stay_text(saved):
    record = json.loads((saved / "run.json").read_text(), parse_constant=pytest.fail)
    assert {*record["files"], "run.json", "inputs"} == set(contents(saved))
    assert {"prices.csv", "report.html", "policy.png", "inputs/model.py"} <= set(record["files"])
    assert (saved / "awkward.csv").read_text().splitlines()[1].startswith("'=1+1,")


def test_reading_and_drawing_run_no_model_code(copy):
    (copy / "inputs" / "model.py").write_text("raise RuntimeError('the model was run')")
    stored = ec.read(copy)
    assert "policy" in stored.plot()
    with pytest.raises(ec.InputError, match="the model was run"):
        stored.scenario  # noqa: B018


def test_a_new_result_replaces_ours_and_keeps_the_users(result, copy):
    (copy / "notes.txt").write_text("mine")
    (copy / "inputs" / "mine.csv").write_text("mine too")
    replace(result, tables={}).save(copy, "svg")
    after = contents(copy)
    assert (after["notes.txt"], after["inputs/mine.csv"]) == (b"mine", b"mine too")
    assert "awkward.csv" not in after
    assert b"<svg" in after["policy.svg"]


@pytest.mark.parametrize("name", ["table.csv", "run.json", "inputs"])
def test_a_foreign_file_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(ec.InputError, match=f"{name}: was not written by epicontrol"):
        write(tmp_path, {"table.csv": "ours", "inputs/data.csv": "ours"})
    assert contents(tmp_path) == {name: b"{}"}


def test_a_file_edited_since_is_neither_overwritten_nor_removed(tmp_path):
    write(tmp_path, {"a.csv": "1", "b.csv": "1"})
    (tmp_path / "a.csv").write_text("edited")
    with pytest.raises(ec.InputError, match=r"a\.csv: was changed"):
        write(tmp_path, {"a.csv": "2"})
    write(tmp_path, {"c.csv": "2"})
    assert set(contents(tmp_path)) == {"a.csv", "c.csv", "run.json"}
    assert (tmp_path / "a.csv").read_text() == "edited"


def test_one_kind_of_output_does_not_replace_another(copy):
    with pytest.raises(ec.InputError, match="holds an earlier result"):
        check_writable(copy, "comparison")


def test_a_file_cannot_be_the_folder(tmp_path):
    (tmp_path / "file").touch()
    for folder in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(ec.InputError, match="is a file"):
            check_writable(folder)


def test_a_record_cannot_claim_files_outside_its_folder(tmp_path):
    write(tmp_path / "other", {"a.csv": "1"})
    write(tmp_path / "out", {"a.csv": "1"})
    record = tmp_path / "out" / "run.json"
    record.write_text(record.read_text().replace("a.csv", "../other/a.csv"))
    write(tmp_path / "out", {"b.csv": "2"})
    assert (tmp_path / "other" / "a.csv").exists()


@pytest.mark.parametrize("earlier", [False, True])
def test_an_interruption_while_writing_changes_nothing(tmp_path, earlier):
    folder = tmp_path / "deep" / "out"
    if earlier:
        write(folder, {"a.csv": "1"})
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt), write_folder_atomically(folder) as staged:
        (staged / "a.csv").write_text("2")
        raise KeyboardInterrupt
    assert contents(tmp_path) == before


@pytest.mark.parametrize("at_move", range(6))
def test_the_swap_is_undone_by_a_failure_and_outlasts_ctrl_c(tmp_path, monkeypatch, at_move):
    write(tmp_path, {"a.csv": "1", "b.csv": "1"})
    before = contents(tmp_path)

    def trouble(action):
        moves = iter(range(100))

        def rename(source, target):
            if next(moves) == at_move:
                action()
            os.rename(source, target)

        monkeypatch.setattr(Path, "rename", rename)

    trouble(lambda: os.stat(tmp_path / "absent"))
    with pytest.raises(ec.InputError, match="cannot be written"):
        write(tmp_path, {"a.csv": "2", "b.csv": "2"})
    assert contents(tmp_path) == before

    trouble(lambda: signal.raise_signal(signal.SIGINT))
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, {"a.csv": "2", "b.csv": "2"})
    signal.signal(signal.SIGINT, earlier)
    after = contents(tmp_path)
    assert (set(after), after["a.csv"], after["b.csv"]) == (set(before), b"2", b"2")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("run.json", None, "has no run.json"),
        ("run.json", lambda text: text[:40], "not valid JSON"),
        ("run.json", lambda text: "[]", "damaged"),
        ("run.json", lambda text: text.replace('"series"', '"other"'), "no valid layout"),
        ("run.json", lambda text: text.replace('"format_version": 1', '"format_version": 9'), "Upgrade"),
        ("states.csv", None, "states.csv: is missing"),
        ("states.csv", lambda text: text + "soon,exposed,all,1\n", "column time"),
        ("states.csv", lambda text: "".join(text.splitlines(True)[:9]), "no rows for exposed"),
        ("controls.csv", lambda text: text.splitlines(True)[0], "no rows for lockdown"),
        ("controls.csv", lambda text: text.replace("start", "begin"), "columns should be"),
        ("summary.csv", lambda text: text.replace("objective", "other"), "no rows for objective"),
        ("awkward.csv", lambda text: "other\n1\n", "awkward.csv: is damaged"),
    ],
)
def test_a_damaged_folder_is_explained(copy, name, change, message):
    if change is None:
        (copy / name).unlink()
    else:
        (copy / name).write_text(change((copy / name).read_text()))
    with pytest.raises(ec.InputError, match=message):
        ec.read(copy)
