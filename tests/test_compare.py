from dataclasses import replace

import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.analysis.reproduce import judge_study


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return ec.load(ec.new(tmp_path_factory.mktemp("model")), {"horizon": 84})


@pytest.fixture(scope="module")
def idle(scenario):
    return ec.simulate(scenario)


def test_scenarios_folders_and_results_meet_in_one_table(scenario, idle, tmp_path):
    overrides = {"parameters.hospital_capacity": 0.003}
    items = scenario, idle.save(tmp_path / "idle"), idle
    comparison = ec.compare(*items, overrides=overrides, labels=["best", "stored", "=idle"])
    table = comparison.table.set_index("quantity")
    assert table.loc["peak_hospital_load", "best"] == pytest.approx(3000, rel=1e-3)
    assert list(table["stored"]) == list(table["=idle"]) == list(idle.summary["value"])
    assert any("already solved: stored, =idle" in warning for warning in comparison.warnings)
    assert len(comparison.plot()["policy"].axes[0].lines) == 3
    written = pd.read_csv(comparison.save(tmp_path / "out") / "compare.csv")
    assert list(written.columns) == ["quantity", "unit", "best", "stored", "'=idle"]
    assert "best: This is the best optimum found" in (tmp_path / "out" / "report.html").read_text("utf-8")
    with pytest.raises(ec.InputError, match="holds a comparison"):
        ec.read(tmp_path / "out")


def test_unlike_models_are_flagged_and_units_never_mix(idle):
    other = ec.simulate("miclo2020/france")
    comparison = ec.compare(idle, other)
    assert any("objectives differ" in warning for warning in comparison.warnings)
    assert list(comparison.table.query("quantity == 'peak_infected_time'")["unit"]) == ["day", "week"]
    ends = [line.get_xdata()[-1] for line in comparison.plot()["epidemic"].axes[0].lines]
    assert ends == pytest.approx([84, 7 * other.states["time"].max()])


def test_equal_names_get_their_own_columns(idle):
    twin = replace(idle, summary=idle.summary.assign(value=1.0))
    comparison = ec.compare(idle, twin)
    assert list(comparison.table.iloc[0, 2:]) == [idle.objective, 1.0]
    assert not any("objectives differ" in warning for warning in comparison.warnings)


def test_mistakes_are_reported_together_before_solving(idle):
    with pytest.raises(ec.InputError) as raised:
        ec.compare("bonnans2020/test7", "absent.toml", "bonnans2020/tset7", progress=pytest.fail)
    assert len(raised.value.args) == 2
    with pytest.raises(ec.InputError, match="at least two"):
        ec.compare(idle)
    with pytest.raises(ec.InputError, match="nothing can be changed"):
        ec.compare(idle, idle, overrides={"horizon": 10})


def published(*rows):
    columns = ["case", "quantity", "reference", "rule", "tolerance"]
    return pd.DataFrame(rows, columns=columns).assign(source="paper", note="")


@pytest.mark.parametrize(
    ("quantity", "rule", "ours", "passed", "verdict"),
    [
        ("deaths", "equal", 201.0, True, "matches"),
        ("deaths", "equal", 197.0, False, "FAILS: lower"),
        ("deaths", "within", 200.005, True, "matches"),
        ("deaths", "within", 201.0, False, "FAILS: higher"),
        ("deaths", "at least", 300.0, True, "higher"),
        ("deaths", "at least", 197.0, False, "FAILS: lower"),
        ("objective", "at most", 150.0, True, "better"),
        ("objective", "at most", 201.0, True, "worse, within tolerance"),
        ("objective", "at most", 203.0, False, "FAILS: worse"),
        ("objective", "explained", 300.0, True, "worse, see note"),
        ("objective", "explained", float("nan"), False, "FAILS: not solved"),
    ],
)
def test_published_values_are_judged_by_their_rule(quantity, rule, ours, passed, verdict):
    (row,) = judge_study(
        "study", published(("a", quantity, 200, rule, 0.01)), iter([("a", {quantity: ours})]), str
    )
    assert (row["passed"], row["verdict"]) == (passed, verdict)


def test_a_case_that_does_not_solve_fails_and_keeps_the_earlier_rows():
    def cases():
        yield "a", {"objective": 1.0}
        raise ec.SolveError("too few iterations")

    table = published(*[(case, "objective", 1, "equal", 0.01) for case in "ab"])
    first, second = judge_study("study", table, cases(), str)
    assert (first["passed"], second["passed"]) == (True, False)
    assert "too few iterations" in second["note"]
