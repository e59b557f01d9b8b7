"""If the engine misreads a model in any way, the result is not verified."""

from dataclasses import replace

import casadi as ca
import pyomo.environ as pyo
import pytest
from pyomo.dae import Integral

import epicontrol as ec
from epicontrol.declare.compile import compile_model
from epicontrol.tables.series.timetable import TimeTable

EXTRA = [0.0] * 61
EXTRA[17] = 0.5


@pytest.fixture(params=["continuous", "stepped"])
def model(request, sir):
    m = sir(horizon=60)
    if request.param == "stepped":
        ec.stepped(m.t, 1)
    m.beds = pyo.Param(initialize=0.15, mutable=True)
    ec.amend(m.new, lambda old, m, t: old * (1 + EXTRA[int(t)]) * 0.15 / m.beds)
    m.gentle = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] + m.I[t] <= 0.9)
    m.spared = pyo.Constraint(expr=m.S[60] >= 0.01)
    ec.cap(m.I, m.beds)
    ec.cost(m, "lockdown", running=lambda m, t: m.u[t] ** 2, discount=0.01)
    ec.cost(m, "recovered", final=m.R, weight=2)
    m.ill = Integral(m.t, wrt=m.t, rule=lambda m, t: m.I[t])
    m.total = pyo.Objective(expr=0.1 * m.ill)
    return m


def with_rate(row, change):
    def corrupt(system):
        dynamics = ca.SX(system.dynamics)
        dynamics[row] = change(dynamics[row], system)
        return replace(system, dynamics=dynamics)

    return corrupt


def with_item(field, place, **changes):
    def corrupt(system):
        items = list(getattr(system, field))
        items[place] = replace(
            items[place], **{key: each(getattr(items[place], key)) for key, each in changes.items()}
        )
        return replace(system, **{field: tuple(items)})

    return corrupt


def shifted_table(system):
    def shifted(table):
        return (
            TimeTable((0.0, *(each + 1 for each in table.times[1:])), table.values, True)
            if table.steps
            else table
        )

    return replace(system, signals=tuple(map(shifted, system.signals)))


CORRUPTIONS = {
    "dropped term": (with_rate(2, lambda rate, system: rate - 0.2 * system.x[1]), "R_balance"),
    "tiny error": (with_rate(2, lambda rate, system: rate + 1e-6 * system.x[1]), "R_balance"),
    "shifted table": (shifted_table, "[SI]_balance"),
    "stale parameter": (with_item("prices", 0, value=lambda value: 1.1 * value), "_balance|beds"),
    "wrong start": (lambda system: replace(system, initial=system.initial * 1.001), r"[SI]\[0\]"),
    "wrong integrand": (with_rate(3, lambda rate, system: rate + 1e-3 * system.x[1]), "ill"),
    "wrong running cost": (with_rate(4, lambda rate, system: rate + 1e-3 * system.x[1]), "lockdown"),
    "wrong final cost": (with_item("costs", 1, value=lambda value: 0.99 * value), "recovered"),
    "wrong weight": (with_item("costs", 1, weight=lambda weight: 1.0), "weight of recovered"),
    "wrong objective": (with_item("costs", 2, value=lambda value: 2 * value), "total"),
    "wrong load": (with_item("caps", 0, load=lambda load: load / 2), "load of beds"),
    "loosened limit": (with_item("limits", 1, bound=lambda bound: bound + 0.1), "gentle"),
    "loosened final limit": (with_item("limits", 2, bound=lambda bound: bound + 0.005), "spared"),
}


def misread(monkeypatch, corrupt):
    monkeypatch.setattr(
        "epicontrol.problem.problem.compile_model",
        lambda *given, **named: corrupt(compile_model(*given, **named)),
    )


def test_the_true_reading_passes_and_leaves_the_model_as_it_was(model):
    before = [each.name for each in model.component_data_objects()]
    (check,) = (each for each in ec.simulate(model).run["checks"] if "Pyomo" in each["name"])
    assert check["value"] < 1e-9
    assert [each.name for each in model.component_data_objects()] == before
    assert list(model.t) == [0, 60]


@pytest.mark.parametrize(("corrupt", "culprit"), CORRUPTIONS.values(), ids=CORRUPTIONS)
def test_a_corrupt_reading_is_not_verified(model, monkeypatch, corrupt, culprit):
    misread(monkeypatch, corrupt)
    with pytest.raises(ec.SolveError, match=f"not verified.*({culprit})"):
        ec.simulate(model, {"controls.u.fixed": 0.3})


def test_a_dropped_limit_that_the_optimum_breaks_is_not_verified(sir, monkeypatch, method):
    m = sir()
    m.low = pyo.Constraint(m.t, rule=lambda m, t: m.I[t] <= 0.1)
    ec.cost(m, "lockdown", running=lambda m, t: m.u[t] ** 2)
    misread(monkeypatch, lambda system: replace(system, limits=()))
    with pytest.raises(ec.SolveError, match=r"not verified.*low"):
        ec.solve(m, method)


def test_the_command_writes_no_policy_after_a_misreading(project, cli, monkeypatch):
    misread(monkeypatch, with_rate(3, lambda rate, system: 1.01 * rate))
    done = cli("run", "scenario.toml", "--set", "horizon=70", "--out", "out")
    assert (done.exit_code, "not verified" in done.stderr) == (1, True)
    assert not (project / "out").exists()


def test_a_rule_that_tells_real_times_from_symbols_is_caught(tank):
    m = tank()
    ec.amend(m.ode, lambda old, m, t: old + float(isinstance(t, float)))
    with pytest.raises(ec.SolveError, match=r"not verified.*ode"):
        ec.simulate(m)
