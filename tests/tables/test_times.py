"""Units, dates, gaps and interpolation in files over time, by every route that takes one."""

from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec
from epicontrol.errors import InputError
from epicontrol.problem.family import ModelFamily
from epicontrol.tables.cells.grid import read_grid
from epicontrol.tables.describe import describe_file
from epicontrol.tables.rule import read_rule
from epicontrol.tables.series.observations import read_observations
from epicontrol.tables.series.policy import read_policy
from epicontrol.tables.series.times import ModelTime
from epicontrol.tables.source import DataFile

# The state adds up the control and the parameter, so that it shows when each held which value.
MODEL = """
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
import epicontrol as ec

PARAMETERS = {"inflow": 0.0, "clock": "day"}


def build(p):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, p.horizon))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 1))
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + p.inflow)
    ec.control(m.u)
    ec.unit(p.clock, m.t)
    ec.cost(m, "effort", running=lambda m, t: m.u[t] ** 2)
    return m
"""
MONDAY = date(2026, 1, 5)
ROUTES = ["policy", "frame", "controls.u.fixed", "controls.u.past", "parameters.inflow"]


def file(text, **options):
    return DataFile("plan.csv", text.encode(), options)


def spans(text, unit="day", start_date=MONDAY, **options):
    return [(row.start, row.end) for row in read_policy(file(text, **options), ModelTime(unit, start_date))]


def said(result, *parts):
    """These files run to the horizon, which is warned of in a past, and is not what is tested here."""
    warnings = [each for each in result.warnings if "nothing is left to choose" not in each]
    return [each for each in warnings if all(part in each for part in parts)]


def final(result):
    return result.states.query("state == 'x'")["value"].iloc[-1]


@pytest.fixture
def tank(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (path := tmp_path / "scenario.toml").write_text('model = "model.py"\nhorizon = 70\n')
    return path


@pytest.fixture
def run(tank):
    """Simulate with a file that comes in by one of the routes."""

    def simulate(route, text, keys=None, **options):
        (path := tank.parent / "plan.csv").write_text(text)
        if route in ("policy", "frame"):
            return ec.simulate(tank, keys, policy=path if route == "policy" else pd.read_csv(path))
        return ec.simulate(tank, {route: {"file": path, **options}, **(keys or {})})

    return simulate


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    return ec.new(tmp_path_factory.mktemp("starter") / "town")


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("start (weeks),end (weeks),value\n6,14,1", "day", (42, 98)),
        ("start_week,end_week,value\n6,14,1", "days", (42, 98)),
        ("Start [wk],End,value\n6,14,1", "day", (42, 98)),
        ("start (weeks),end (days),value\n6,98,1", "day", (42, 98)),
        ("start,end,value\nweeks,weeks,share\n6,14,1", "day", (42, 98)),
        ("Semaine de début;Semaine de fin;Valeur\n6;14;1", "day", (42, 98)),
        ("start (weeks since day 0),end,value\n6,14,1", "day", (42, 98)),
        ("start day,end day,value\n42,98,1", "week", (6, 14)),
        ("start (h),end (h),value\n36,48,1", "day", (1.5, 2)),
        ("start (months),end (months),value\n6,18,1", "year", (0.5, 1.5)),
        ("start [years],end [years],value\n1,2,1", "year", (1, 2)),
        ("start (generations),end,value\n1,2,1", "generation", (1, 2)),
        ("week,value\n6,1", "day", (42, np.inf)),
        ("time in weeks,value\n6,1", "day", (42, np.inf)),
        ("day,value\n42,1", "week", (6, np.inf)),
        ("start,end,value\n6,14,1", "year", (6, 14)),
        ("start,end,value\n2026-02-01,2026-03-01,1", "day", (27, 55)),
        ("start date,end date,value\n01/02/2026,28/02/2026,1", "day", (27, 54)),
        ("from,until,value\n12 Jan 2026,,1", "week", (1, np.inf)),
        ("date,value\n2026-01-12 00:00:00,1", "day", (7, np.inf)),
        ("start,end,value\n46054,46082,1", "day", (27, 55)),
        ("start,end,value\n20260201,20260301,1", "day", (27, 55)),
        ("start,end (included),value\n2026-01-05,2026-01-11,1", "week", (0, 1)),
        ("first day,last day,value\n0,6,1", "day", (0, 7)),
        ("first week,last week,value\n1,4,1", "day", (7, 35)),
    ],
)
def test_times_are_put_on_the_models_clock(text, unit, expected):
    assert spans(text, unit) == [expected]


@pytest.mark.parametrize(
    ("text", "unit", "message"),
    [
        ("time [years],value\n1,1", "day", r"plan.csv, column time \[years\]: counts time in years"),
        ("month,value\n1,1", "week", "months, which have no exact length"),
        ("day,value\n1,1", "year", "days, which have no exact length"),
        ("time (2 weeks),value\n1,1", "day", "does not name one unit"),
        ("year,week,value\n2026,1,1", "day", "no exact length|of the calendar"),
        ("week,value\n51,1\n52,1\n1,0", "day", "weeks of the calendar"),
        ("start,value\n2026-02-01,1", "year", "holds dates, but the model's time unit is year"),
        ("start,end,value\n2026-02-01,60,1", "day", 'row 2, column end: "60" is not a date'),
        ("start,value\n2026-02-01 12:00,1", "day", "has a time of day"),
        ("start,end,value\n01/02/2026,01/03/2026,1", "day", "day or its month first"),
        ("start,group,value\n0,all,1\n,all,0", "day", "row 3, column start: is empty"),
    ],
)
def test_times_with_no_exact_meaning_are_refused(text, unit, message):
    with pytest.raises(InputError, match=message):
        spans(text, unit)


def test_an_unknown_unit_is_warned_of():
    read_policy(plan := file("start (generations),value\n1,1"), ModelTime("day"))
    assert '"generations" is no unit of time' in plan.warnings[0]


@pytest.mark.parametrize("label", ["T", "FROM", "week"])
def test_a_label_in_the_first_row_is_no_header(label):
    assert spans(f"start,end,group,value\n0,7,{label},1\n7,9,{label},0") == [(0, 7), (7, 9)]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("text", "clock", "expected"),
    [
        ("start (weeks),value\n0,0\n2,0.5\n6,0", "day", 14),
        ("start day,value\n0,0\n14,0.5\n42,0", "week", 2),
        ("start,value\n2026-01-05,0\n2026-01-19,0.5\n2026-02-16,0", "day", 14),
        ("start,value\n2026-01-05,0\n2026-01-19,0.5\n2026-02-16,0", "week", 2),
    ],
)
def test_every_route_converts_units_and_dates(run, route, text, clock, expected):
    result = run(route, text, {"start_date": MONDAY, "parameters.clock": clock})
    assert final(result) == pytest.approx(expected)
    assert not said(result, "plan.csv") + said(result, "the policy:")


@pytest.mark.parametrize("route", [*ROUTES, "controls.u.guess"])
def test_every_route_says_what_it_needs(run, route):
    with pytest.raises(InputError, match="start_date = 2026-01-19"):
        run(route, "start,value\n2026-01-19,0.5")
    with pytest.raises(InputError, match=r"(plan.csv|the policy).*counts time in years"):
        run(route, "start (years),value\n0,0.5")


@pytest.mark.parametrize("route", ["controls.u.fixed", "controls.u.past", "parameters.inflow"])
def test_a_stored_result_with_dates_runs_again(run, route, tmp_path):
    text = "start,value\n2026-01-05,0\n2026-01-19,0.5\n2026-02-16,0"
    run(route, text, {"start_date": MONDAY, "parameters.clock": "week"}).save(tmp_path / "out", "none")
    (tmp_path / "plan.csv").unlink()
    assert final(ec.simulate(tmp_path / "out" / "scenario.toml")) == pytest.approx(2)


def test_a_workbook_gives_dates(tank, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["start", "end", "value"])
    book.active.append([datetime(2026, 2, 1), date(2026, 3, 1), 0.5])
    book.save(path := tmp_path / "plan.xlsx")
    assert final(ec.simulate(tank, {"start_date": MONDAY}, policy=path)) == pytest.approx(14)


def test_a_family_of_models_keeps_the_unit_of_a_table(tank):
    table = {"time": [0, 14], "value": [0.5, 1.0], "time_unit": "day"}
    scenario = ec.load(tank, {"parameters.inflow": table, "parameters.clock": "week", "horizon": 4})
    family = ModelFamily(scenario, ["inflow"])
    member = family({"inflow": table | {"value": [1.0, 3.0]}})
    assert family.shared_plan is not None
    assert member.simulator(member.resting).x[0, -1] == pytest.approx(2 * 2 + 2 * 3)


def test_a_dated_policy_can_be_inspected_without_a_scenario():
    page = describe_file(file("start date,end date,value\n2026-02-01,2026-03-01,1"))
    assert "from 0 to 28" in page
    assert "counted from 2026-02-01" in page


@pytest.mark.parametrize(
    ("header", "unit", "times"),
    [("week", "day", [7, 14]), ("time (weeks)", "day", [7, 14]), ("day", "week", [1 / 7, 2 / 7])],
)
def test_observations_are_converted(header, unit, times):
    assert read_observations(file(f"{header},n\n1,5\n2,6"), ModelTime(unit))["time"].tolist() == times


@pytest.mark.parametrize("text", ["year,week,n\n2020,1,5\n2020,2,6", "week,n\n202043,5\n202044,6"])
def test_weeks_of_the_calendar_are_no_times(text):
    with pytest.raises(InputError, match=r"plan\.csv, column (year|week)"):
        read_observations(file(text), ModelTime("day"))


def test_a_fit_takes_weeks_and_passes_on_the_warnings_of_files(tank):
    rows = pd.DataFrame({"week": range(1, 6), "x": [0.3 * 7 * week for week in range(1, 6)]})
    keys = {"fit.data": rows, "fit.parameters": ["inflow"], "parameters.inflow": 0.2}
    result = ec.fit(tank, keys | {"controls.u.fixed": file("start,end,value\n60,90,1")})
    assert result.tables["fit"]["estimate"].iloc[0] == pytest.approx(0.3, rel=1e-3)
    assert len(said(result, "plan.csv", "outside the horizon")) == 1


def test_an_ensemble_takes_dates(run):
    keys = {"start_date": MONDAY, "uncertainty.inflow": [0.0, 0.1]}
    result = run("controls.u.fixed", "start,end,value\n2026-01-19,2026-02-16,0.5", keys)
    assert result.objective == pytest.approx(28 * 0.5**2)


def test_a_rule_and_its_observations_are_converted(town, tmp_path):
    rule = "level,control,value,enter_at,signal,every (weeks),delay (h)\n"
    rule += "1,lockdown,0,0,hospital_load,1,48\n2,lockdown,0.5,20,hospital_load,1,48\n"
    table = read_rule(read_grid(file(rule)), ModelTime("day"))
    assert (table.every, table.delay) == (7, 2)
    (path := tmp_path / "rule.csv").write_text(rule)
    beds = pd.DataFrame({"week": [11, 12], "hospital_load": [10, 25]})
    result = ec.rule(town, {"horizon": 70}, policy=path, observations=beds)
    assert result.tables["rule_today"].iloc[0][["time", "level"]].tolist() == [86, 2]
    assert np.diff(result.tables["rule_reviews"]["time"]).tolist() == [7] * 9
    assert said(result, "newest figure", "outside the horizon")
    assert any("weeks were converted to days" in note for note in result.run["notes"])


@pytest.mark.parametrize("route", [*ROUTES, "controls.u.guess"])
@pytest.mark.parametrize(
    ("rows", "message", "expected"),
    [
        ("0,70,0\n70,90,1", "row 3 wholly", 0),
        ("0,60,0\n60,90,1", "row 3 partly", 10),
        ("-10,5,1\n5,70,0", "row 2 partly", 5),
    ],
)
def test_rows_outside_the_horizon_are_warned_of(run, route, rows, message, expected):
    result = run(route, f"start,end,value\n{rows}")
    assert said(result, f"{message} outside the horizon, which runs from 0 to 70")
    assert final(result) == pytest.approx(0 if route.endswith("guess") else expected, abs=1e-9)


def test_a_longer_result_replays_on_a_shorter_horizon_with_a_warning(run, tank):
    longer = run("controls.u.fixed", "start,end,value\n0,70,0.5")
    for policy in (longer, longer.controls):
        assert not said(ec.simulate(tank, policy=policy), "outside")
        shorter = ec.simulate(tank, {"horizon": 30}, policy=policy)
        assert final(shorter) == pytest.approx(15)
        assert said(shorter, "the policy", "outside the horizon")
    assert said(ec.simulate(longer.scenario, {"horizon": 30}), "outside")
    assert not said(ec.simulate(longer.scenario), "outside")


def test_serial_numbers_are_dates_only_with_a_start_date(town, tmp_path):
    (path := tmp_path / "plan.csv").write_text("start,end,value\n46054,46082,0.5\n")
    dated = ec.simulate(town, {"horizon": 140, "start_date": "2026-01-05"}, policy=path)
    assert dated["lockdown_time"] == pytest.approx(14)
    undated = ec.simulate(town, {"horizon": 140}, policy=path)
    assert undated["lockdown_time"] == 0
    assert said(undated, "plan.csv", "wholly outside", "start_date")


@pytest.mark.parametrize("route", ROUTES[:4])
@pytest.mark.parametrize(
    ("rows", "clock", "gapped", "whole"),
    [
        ("0,6,1\n7,13,1", "day", 12, 14),
        ("2026-01-05,2026-01-11,1\n2026-01-12,2026-01-18,1", "week", 12 / 7, 2),
    ],
)
def test_a_list_that_includes_its_last_days(run, route, rows, clock, gapped, whole):
    keys = {"start_date": MONDAY, "parameters.clock": clock}
    result = run(route, f"start,end,value\n{rows}", keys)
    assert final(result) == pytest.approx(gapped)
    assert said(result, "a gap follows row 2", "end (included)")
    settled = run(route, f"start,end (included),value\n{rows}", keys)
    assert final(settled) == pytest.approx(whole)
    assert not said(settled, "gap")


def test_a_gap_in_a_parameter_is_refused_and_a_long_gap_in_a_policy_is_idle(run):
    with pytest.raises(InputError, match=r"no value from 6 to 7.*end \(included\)"):
        run("parameters.inflow", "start,end,value\n0,6,1\n7,13,1")
    assert not said(run("policy", "start,end,value\n0,6,1\n14,20,1"), "gap")


def test_weeks_with_their_last_days_give_an_unbroken_lockdown(town, tmp_path):
    rows = "".join(f"{day},{day + 6},0.6\n" for day in range(0, 182, 7))
    (path := tmp_path / "weeks.csv").write_text("start,last day,value\n" + rows)

    def rates(_, y):
        infections = 2.5 / 6 * 0.4 * y[0] * y[2]
        return [-infections, infections - y[1] / 4, y[1] / 4 - y[2] / 6]

    true = solve_ivp(rates, (0, 182), [0.999, 0.001, 0], rtol=1e-10, atol=1e-13).y[0, -1]
    states = ec.simulate(town, {"horizon": 182}, policy=path).states
    assert 1 - states.query("state == 'susceptible'")["value"].iloc[-1] == pytest.approx(1 - true, rel=1e-4)


POINTS, AS_STEPS, AS_LINES = "time,value\n0,0\n20,0.6\n70,0", 0.6 * 50, 0.3 * 70


@pytest.mark.parametrize(
    ("route", "expected"),
    [
        ("policy", AS_STEPS),
        ("controls.u.past", AS_STEPS),
        ("controls.u.fixed", AS_LINES),
        ("controls.u.guess", 0),
    ],
)
def test_points_that_could_be_steps_or_lines_are_warned_of(run, route, expected):
    result = run(route, POINTS)
    assert final(result) == pytest.approx(expected)
    assert said(result, "plan.csv", "lines", "steps", "interpolation")
    assert not said(run(route, POINTS.replace("time", "start")), "plan.csv")


@pytest.mark.parametrize("route", ["controls.u.past", "controls.u.fixed", "parameters.inflow"])
@pytest.mark.parametrize(("interpolation", "expected"), [("steps", AS_STEPS), ("linear", AS_LINES)])
def test_interpolation_settles_it(run, route, interpolation, expected):
    result = run(route, POINTS, interpolation=interpolation)
    assert final(result) == pytest.approx(expected)
    assert not said(result, "plan.csv")


def test_lines_in_a_past_stop_at_its_last_point(run):
    assert final(run("controls.u.past", "time,value\n0,0\n10,1", interpolation="linear")) == pytest.approx(5)


@pytest.mark.parametrize("text", ["start,finish,value\n14,42,0.5", "start,end,value,time_unit\n2,6,0.5,week"])
def test_other_ways_to_give_ends_and_units_are_read(run, text):
    result = run("policy", text)
    assert final(result) == pytest.approx(14)
    assert not said(result, "plan.csv")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("start,lifted,value\n14,42,0.5", "ignored lifted"),
        ("start,end,value,unit\n2,6,0.5,week", "speaks of weeks"),
        ("Times in weeks\nstart,end,value\n2,6,0.5", "speaks of weeks"),
    ],
)
def test_what_may_be_an_end_or_a_unit_is_warned_of(run, text, warning):
    assert said(run("policy", text), "plan.csv", warning)


def test_a_column_that_mixes_units_of_time_is_refused():
    with pytest.raises(InputError, match="column time_unit: must name one unit"):
        spans("start,value,time_unit\n2,0.5,week\n30,0,day")
