import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.analysis import reproduce
from epicontrol.cli import make_app
from epicontrol.cli.common import choose_out_folder, print_table
from epicontrol.scenario.catalogue import find_scenario_paths

SHORT = ("--set", "horizon=84")


def epicontrol(*arguments):
    return CliRunner().invoke(make_app(), list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(autouse=True)
def in_a_new_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert epicontrol("new", "city").exit_code == 0


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.setattr(
        "epicontrol.api.core.solve_without_ensemble", lambda *_, **__: pytest.fail("it began to solve")
    )


@pytest.mark.parametrize("argument", ["--help", "list", "--version"])
def test_quick_commands_load_no_heavy_library(argument):
    command = [sys.executable, "-X", "importtime", "-m", "epicontrol", argument]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "pyomo", "casadi", "matplotlib", "scipy"}
    # Typer loads pydantic itself, once it runs a command.
    assert argument == "list" or "pydantic" not in loaded


def test_list_has_a_line_for_each_scenario():
    assert {line.split()[0] for line in epicontrol("list").stdout.splitlines()} == set(find_scenario_paths())


def test_solvers_names_the_bundled_ipopt():
    assert "ipopt (CasADi)" in epicontrol("solvers").stdout


def test_figures_none_writes_only_tables_and_imports_no_more_than_it_uses():
    assert epicontrol("run", "city/scenario.toml", *SHORT, "--out", "out").exit_code == 0
    words = ["run", "city/scenario.toml", *SHORT, "--out", "out", "--figures", "none"]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "epicontrol", *words],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert not loaded & {"matplotlib", "scipy.stats", "jinja2"}
    assert {path.suffix for path in Path("out").iterdir()} == {"", ".csv", ".json", ".toml"}
    assert "report.html" not in done.stdout
    assert ec.read("out").run["status"] == "verified"


def test_the_result_is_written_though_no_one_reads_the_output():
    words = ["run", "city/scenario.toml", *SHORT, "--out", "out", "--figures", "none"]
    with subprocess.Popen([sys.executable, "-m", "epicontrol", *words], stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0
    assert ec.read("out").run["status"] == "verified"


def test_run_then_replay_then_fail():
    done = epicontrol("run", "city/scenario.toml", *SHORT)
    first = ec.read("results/city")
    assert done.exit_code == 0
    assert first["peak_hospital_load"] == pytest.approx(2000, rel=1e-3)
    for text in (f"{first['infections']:,.0f}", "No intervention", "ipopt", str(Path("results/city"))):
        assert text in done.stdout

    shutil.rmtree("city")
    stored = "results/city/scenario.toml"
    assert (
        epicontrol("simulate", stored, "--policy", "results/city/controls.csv", "--out", "b").exit_code == 0
    )
    assert ec.read("b").objective == pytest.approx(first.objective, rel=1e-9)

    before = Path("results/city/run.json").read_bytes()
    failed = epicontrol("run", stored, "--set", "solver.options.max_iter=1", "--out", "results/city")
    assert failed.exit_code == 1
    assert "from an earlier run" in failed.stderr
    assert Path("results/city/run.json").read_bytes() == before


def test_simulate_reports_a_broken_cap_and_succeeds():
    done = epicontrol("simulate", "city/scenario.toml", *SHORT, "--figures", "pdf")
    assert done.exit_code == 0
    assert "Warning: hospital_load exceeds hospital_capacity" in done.stdout
    assert Path("results/city-simulated/capacity.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "bonnans2020/tset4"], "Did you mean bonnans2020/test4?"),
        (["run", "city", "--set", "parameters.hospital_capcity=1"], "Did you mean hospital_capacity?"),
        (["run", "city", "--set", "parameters.hospital_capacity=-1"], "hospital_capacity"),
        (["run", "city", "--set", "horizon"], "write KEY=VALUE"),
        (["run", "city", "--set", "parameters.[/bold]=1"], "[/bold] is unknown"),
        (["run", "city", "--solver", "ipotp"], "ipotp"),
        (["run", "city", "--figures", "gif"], "gif"),
        (["simulate", "city", "--policy", "absent.csv"], "absent.csv: cannot be read"),
        (["compare", "city"], "at least two"),
        (["reproduce", "nobody2020"], "nobody2020 is unknown"),
        (["reproduce", "--out", "city/parameters.csv"], "Choose another name"),
        (["inspect", "absent.csv"], "absent.csv: cannot be read"),
        (["inspect", "city/parameters.csv", "--set", "yaer=2020"], "Did you mean year?"),
        (["new", "city"], "exists already"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, message):
    done = epicontrol(*arguments)
    assert done.exit_code == 2
    assert message in done.stderr
    assert [path.name for path in Path().iterdir()] == ["city"]


def test_the_users_own_folder_is_refused_before_solving(no_solving):
    before = Path("city/scenario.toml").read_bytes()
    done = epicontrol("run", "city/scenario.toml", "--out", "city")
    assert done.exit_code == 2
    assert "scenario.toml: was not written by epicontrol" in done.stderr
    assert Path("city/scenario.toml").read_bytes() == before


def test_ctrl_c_while_saving_exits_with_130_and_leaves_nothing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("epicontrol.present.figures.draw_figures", interrupt)
    assert epicontrol("simulate", "city", *SHORT).exit_code == 130
    assert [path.name for path in Path().iterdir()] == ["city"]


def test_new_writes_nothing_if_one_file_is_in_the_way():
    Path("parameters.csv").write_text("mine")
    assert epicontrol("new", ".").exit_code == 2
    assert sorted(path.name for path in Path().iterdir()) == ["city", "parameters.csv"]


def test_inspect_takes_reading_options():
    Path("ages.csv").write_text("year,age,population\n2019,0-59,1\n2019,60+,2\n2020,0-59,700\n2020,60+,534\n")
    assert "Which year?" in epicontrol("inspect", "ages.csv").stdout
    chosen = epicontrol("inspect", "ages.csv", "--set", "year=2020").stdout
    assert "1,234" in chosen
    assert "Which year?" not in chosen


def test_compare_prints_and_writes_its_table():
    Path("roomy.toml").write_text('extends = "city/scenario.toml"\n[parameters]\nhospital_capacity = 0.004\n')
    done = epicontrol("compare", "city", "roomy.toml", *SHORT, "--out", "both")
    table = pd.read_csv("both/compare.csv", index_col="quantity")
    assert done.exit_code == 0
    assert list(table.loc["peak_hospital_load", ["city", "roomy.toml"]]) == pytest.approx(
        [2000, 4000], rel=1e-3
    )


@pytest.mark.parametrize(("ours", "status"), [(0.9, 0), (1.1, 1)])
def test_reproduce_exits_by_its_verdicts_and_prints_each_note_once(monkeypatch, ours, status):
    reference = {"quantity": "objective", "reference": 1.0, "source": "paper", "rule": "at most"}
    table = pd.DataFrame({"case": ["a", "b"], **reference, "tolerance": 0.01, "note": "One cause."})
    rows = reproduce.judge_study("study", table, ((case, {"objective": ours}) for case in "ab"), str)
    monkeypatch.setattr(
        reproduce, "reproduce", lambda *_, **__: pd.DataFrame(rows, columns=reproduce.COLUMNS)
    )
    for _ in range(2):
        done = epicontrol("reproduce", "--out", "table.csv")
        assert done.exit_code == status
    assert done.stdout.count("One cause.") == 1
    assert ("+10%  FAILS: worse" if status else "-10%  better") in done.stdout
    assert list(pd.read_csv("table.csv")["ours"]) == [ours, ours]


def test_tables_cut_nothing_and_obey_no_markup(capsys):
    print_table(["name", "value"], [["[red]" + "x" * 200 + "\x1b[2J", 1234567.0]])
    assert capsys.readouterr().out.splitlines()[-1] == "[red]" + "x" * 200 + " [2J  1,234,567"


@pytest.mark.parametrize(
    ("scenario", "name"),
    [
        ("bonnans2020/test4", "bonnans2020/test4"),
        ("../far/lyon.toml", "lyon"),
        ("city/scenario.toml", "city"),
    ],
)
def test_the_default_folder_is_named_after_the_scenario(scenario, name):
    assert choose_out_folder(None, scenario) == Path("results", name)


def test_pyomo_is_loaded_whole_only_for_a_model_that_users_handle():
    code = """
import sys, epicontrol as ec
ec.simulate("sir_practical/linear")
assert "pyomo.environ" not in sys.modules
ec.build("sir_practical/linear")
from pyomo.opt import SolverFactory
assert "ipopt" in SolverFactory
"""
    subprocess.run([sys.executable, "-c", code], check=True)
