import subprocess
import sys
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.present.rendering import render_figure
from epicontrol.present.view import ResultView


def grouped(labels):
    count = len(labels)
    per_group = {"population_share": 1 / count, "initial_infected": 1e-4, "hospitalised_share": 0.1}
    per_group |= {"hospital_fatality": 0.1, "lockdown_cost": 1.0}
    overrides = {f"parameters.{name}": [value] * count for name, value in per_group.items()}
    overrides |= {"parameters.age_groups": labels, "horizon": 40}
    policy = pd.DataFrame(
        [(10, 20, "lockdown", label, (place + 1) / 10) for place, label in enumerate(labels)],
        columns=["start", "end", "control", "group", "value"],
    )
    return ec.simulate("bonnans2020/test6", overrides, policy=policy)


@pytest.fixture(scope="module")
def seir(tmp_path_factory):
    scenario = ec.new(tmp_path_factory.mktemp("model"))
    return ec.simulate(scenario, {"horizon": 140, "controls.lockdown.fixed": 0.2, "start_date": "2024-02-01"})


def test_the_load_is_drawn_in_people_against_its_capacity(seir):
    lines = {line.get_label(): line.get_ydata() for line in seir.plot()["capacity"].axes[0].lines}
    unchecked = seir.baseline_summary.set_index("quantity")["value"]
    assert lines["This policy"].max() == pytest.approx(seir["peak_hospital_load"], rel=1e-3)
    assert lines["No intervention"].max() == pytest.approx(unchecked["peak_hospital_load"], rel=1e-3)
    assert lines["Hospital capacity"] == pytest.approx(0.002 * 1_000_000)


def test_every_axis_is_labelled_and_rt_is_drawn(seir):
    figures = seir.plot()
    assert figures.pop("diagram")
    assert set(figures) == {"policy", "capacity", "aftermath", "compartments", "series"}
    for figure in figures.values():
        assert all(axes.get_ylabel() for axes in figure.axes)
        assert figure.axes[-1].get_xlabel() == "Time (days)"
    assert figures["series"].axes[0].lines[0].get_ydata()[0] == pytest.approx(2.5 * 0.8 * 0.999)


@pytest.mark.parametrize(("unit", "date"), [("day", "1 Mar 2024"), ("week", "22 Aug 2024"), ("second", "")])
def test_dates_follow_the_time_unit(seir, unit, date):
    assert ResultView(replace(seir, run={**seir.run, "time_unit": unit})).format_date(29) == date


def test_many_groups_make_a_heat_map_in_model_order():
    labels = ["0-9", "10-19", "20-29", "30-49", "50-99", "100+"]
    axes = grouped(labels).plot()["policy"].axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == labels
    assert np.asarray(axes.collections[0].get_array()).max(axis=1) == pytest.approx(np.arange(1, 7) / 10)


def test_labels_are_never_mathtext():
    labels = [r"$\nosuchsymbol$", "_hidden"]
    figures = grouped(labels).plot()
    assert [text.get_text() for text in figures["policy"].axes[0].get_legend().get_texts()] == labels
    assert render_figure(figures["policy"], "pdf").startswith(b"%PDF")
    # As a user would save it, outside our style.
    figures["deaths"].draw_without_rendering()
    assert mpl.rcParams["text.parse_math"]


def test_the_teaching_solver_shows_its_descent():
    result = ec.solve("sir_practical/linear", {"solver.name": "projected_gradient"})
    criterion = result.plot()["convergence"].axes[0].lines[0].get_ydata()
    assert (np.diff(criterion) <= 0).all()
    assert criterion[-1] == pytest.approx(result.objective, rel=1e-3)


def test_drawing_does_not_load_pyplot():
    code = "import sys, epicontrol.present.figures, epicontrol.present.overlay; print(*sys.modules)"
    assert "matplotlib.pyplot" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()
