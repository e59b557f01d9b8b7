from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from epicontrol.cli import make_app


def epicontrol(*arguments):
    return CliRunner().invoke(make_app(), list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_run_then_stress(ward):
    uncertain = ("--set", "uncertainty.inflow=[1.0, 2.0, 3.0]", "--set", "uncertainty.samples=4")
    assert "nominal plan" in epicontrol("run", ward, *uncertain, "--out", "safe").stdout
    done = epicontrol("stress", "safe")
    assert done.exit_code == 0
    assert "Chance over beds (%)" in done.stdout
    assert pd.read_csv("safe-stress/stress_samples.csv")["parameters.inflow"].between(1, 3).sum() == 4
    assert {"stress_fan.png", "stress_ranking.png"} <= {path.name for path in Path("safe-stress").iterdir()}
    assert "What matters most" in Path("safe-stress/report.html").read_text(encoding="utf-8")
    assert not Path("safe/stress.csv").exists()


def test_replan(ward):
    done = epicontrol("replan", ward, "--truth", "inflow=2.2", "--every", "5")
    assert done.exit_code == 0
    assert "believed inflow = 2." in done.stdout
    plans = pd.read_csv("results/ward-replan/replan.csv")["plan"].tolist()
    assert plans == ["fixed plan", "replanned", "perfect foresight"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("stress", "nowhere"), "no such folder"),
        (("stress", "miclo2020/example", "--compliance", "80"), "from 0 to 1"),
        (("replan", "miclo2020/example", "--truth", "3.6"), "--truth 3.6: write KEY=VALUE"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, message):
    done = epicontrol(*arguments)
    assert done.exit_code == 2
    assert message in done.stderr
    assert not list(Path().iterdir())
