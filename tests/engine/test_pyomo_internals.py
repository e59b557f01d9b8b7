"""The private parts of Pyomo that the engine uses. A test's name says which part a new Pyomo has moved."""

import ast
import inspect
import re
import sys
import traceback
from pathlib import Path
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from pyomo.contrib.appsi.base import TerminationCondition
from pyomo.core.base.param import ScalarParam
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.opt.solver import SystemCallSolver

from epicontrol.audit import pyomo_internals as for_audit
from epicontrol.declare import pyomo_internals as for_declare
from epicontrol.solvers.plugins import AppsiIpopt, PyomoAppsiIpopt

ENGINE = Path(for_declare.__file__).parents[1]
HOMES = {"declare/pyomo_internals.py", "audit/pyomo_internals.py"}
PRIVATE_MEMBERS = {
    *("_data", "_rule", "_rule_bounds", "_fe", "_value", "_domain", "_apply_operation", "_validate_index"),
    *("_processUnhashableIndex", "_fcn", "_derivative", "_name", "_log", "_write_options_file", "_parse_sol"),
}
OVERRIDDEN = {"_write_options_file", "_parse_sol", "_validate_index", "_processUnhashableIndex"}
OTHER_PRIVATE_NAMES = re.compile(
    r"\w*(_disc_eq|_cont_eq|_interpolation_constraints)|\w*Initializer|contains_indices|__globals__"
    r"|pyomo\.core\.base\.(initializer|indexed_component)"
)

in_both_files = pytest.mark.parametrize("internals", [for_declare, for_audit], ids=["declare", "audit"])


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x, m.u = pyo.Var(m.t), pyo.Var(m.t, bounds=lambda m, t: (0, 1 + t))
    m.dx = DerivativeVar(m.x)
    m.ruled = pyo.Param(m.t, initialize=lambda m, t: 3 * t, mutable=True, within=pyo.NonNegativeReals)
    m.listed, m.constant = pyo.Param(m.t, initialize={0: 1, 2: 5}), pyo.Param(m.t, initialize=7)
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    return m


def collocate(m, elements=1):
    transformation = pyo.TransformationFactory("dae.collocation")
    transformation.apply_to(m, nfe=elements, ncp=2, scheme="LAGRANGE-LEGENDRE")
    return transformation


def list_frames():
    return [frame for frame, _ in traceback.walk_stack(sys._getframe(1))]


@in_both_files
def test_data_holds_the_entries_that_a_look_up_finds(m, internals):
    for component in (m.x, m.ruled, m.listed, m.twice, m.ode):
        assert list(internals.get_entries(component)) == [0, 2]
        internals.get_entries(component)[1] = "stand-in"
        assert component[1] == "stand-in"


def test_data_can_be_replaced(m):
    for_audit.set_entries(m.x, {1: "stand-in"})
    assert m.x[1] == "stand-in"


@in_both_files
def test_rule_takes_the_block_and_any_index(m, internals):
    assert internals.get_rule(m.twice)(m, 0.25) == 0.5
    assert internals.get_rule(m.ode)(m, 2).args[0] is m.dx[2]


@in_both_files
def test_rule_tells_a_function_from_a_table_by_contains_indices(m, internals):
    m.table, m.empty = pyo.Expression(m.t, initialize={0: 1}), pyo.Constraint(m.t)
    assert [internals.has_rule(each) for each in (m.twice, m.ode, m.table, m.empty)] == [1, 1, 0, 0]


def test_rule_of_a_param_tells_whether_it_is_constant(m):
    rules = [for_declare.get_rule(each) for each in (m.ruled, m.listed, m.constant)]
    assert [for_declare.is_function_rule(each) for each in rules] == [True, False, False]
    assert [for_declare.is_constant_rule(each) for each in rules] == [False, False, True]


def test_initializer_makes_a_rule_that_discretising_uses(m):
    for_declare.set_rule(m.twice, lambda block, *index: 10 * index[0])
    assert for_declare.call_rule(m.twice, 0.5) == 5
    collocate(m, elements=2)
    assert (pyo.value(m.twice[1]), pyo.value(m.twice[2])) == (10, 4)


def test_rule_bounds_gives_both_bounds_at_any_index(m):
    assert for_declare.get_bounds_rule(m.u)(m, 0.5) == (0, 1.5)
    assert for_declare.get_bounds_rule(m.x) is None


def test_fcn_of_an_integral_has_the_integrand_among_its_globals(m):
    def integrand(m, t):
        return m.x[t]

    m.total = Integral(m.t, wrt=m.t, rule=integrand)
    assert for_declare.get_integrand_rule(m.total) is integrand


def test_value_of_a_mutable_param_is_set_with_no_check(m):
    assert for_declare.get_raw_value(m.ruled[2]) == 6
    for_declare.set_raw_value(m.ruled[2], -1)
    assert pyo.value(m.ruled[2]) == -1


def test_validate_index_is_asked_for_a_missing_index(m):
    for_declare.redirect_lookups(m.x, lambda usual, index: usual(2))
    assert m.x[0.5] is m.x[2]
    for_declare.restore_lookups(m.x)
    with pytest.raises(KeyError):
        m.x[0.5]


def test_process_unhashable_index_is_asked_for_a_slice(m):
    m.y = pyo.Var(m.t, ["young", "old"])
    for_declare.redirect_lookups(m.y, lambda usual, index: usual((2, index[1])))
    assert [each.index() for each in m.y[0.5, :]] == [(2, "young"), (2, "old")]


def test_derivative_is_recorded_on_its_state(m):
    assert for_declare.has_derivative(m.x)
    assert not for_declare.has_derivative(m.u)


def test_fe_holds_the_edges_of_the_finite_elements(m):
    m.t.add(0.3)
    for_declare.set_points_as_element_edges(m.t)
    assert m.t.get_finite_elements() == [0, 0.3, 2]


def test_domain_is_what_keeps_a_time_within_the_bounds(m):
    for_audit.add_time_unchecked(m.t, 5)
    assert list(m.t) == [0, 2, 5]
    with pytest.raises(ValueError, match="domain"):
        m.t.add(6)


def test_apply_operation_works_out_one_node(m):
    x, u = m.x[0], m.u[0]
    cases = [(x + u, [6, 2], 8), (x * u, [6, 2], 12), (x / u, [6, 2], 3), (pyo.sqrt(x), [9], 3)]
    for node, arguments, expected in cases:
        assert for_audit.apply_operation(node, arguments) == expected


def test_dae_names_its_equations_disc_eq_and_cont_eq(m):
    collocate(m)
    added = {each.name for each in m.component_objects(pyo.Constraint) if each is not m.ode}
    assert added == {
        for_declare.name_discretisation_equations(m.dx),
        for_declare.name_continuity_equations(m.x, m.t),
    }
    assert all(for_declare.is_scheme_equation(m.component(name)) for name in added)


def test_dae_names_its_other_constraints_interpolation_constraints(m):
    collocate(m).reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    constraints = list(m.component_objects(pyo.Constraint))
    assert len(constraints) == 4
    assert [each.name for each in constraints if not for_declare.is_named_by_dae(each)] == ["ode"]


def test_a_look_up_hashes_its_index_in_the_module_indexed_component(m):
    answers = []

    class Index(float):
        def __hash__(self):
            answers.append(for_audit.is_called_by_pyomo_lookup())
            return hash(0)

    assert m.x[Index(0)] is m.x[0]
    hash(Index(0))
    assert answers == [True, False]


def test_the_stack_shows_the_component_in_construct(m):
    frames = []
    m.watched = pyo.Expression(m.t, rule=lambda m, t: frames.extend(list_frames()) or 0)
    assert any(each is m.watched for each in for_declare.find_objects_running_method(frames, "construct"))
    assert any(each is m.watched for each in for_declare.find_components_in_frames(frames))


def test_the_stack_shows_the_entry_in_fix(m):
    fixed = []

    class Watched(ScalarParam):
        def __call__(self, exception=True):
            fixed.extend(for_declare.find_objects_running_method(list_frames(), "fix"))
            return 1.0

    m.watched = Watched(initialize=1.0, mutable=True)
    m.x[0].fix(m.watched)
    assert fixed
    assert all(each is m.x[0] for each in fixed)


def test_the_frame_that_refuses_an_index_calls_it_idx(m):
    with pytest.raises(KeyError, match="is not valid for indexed component") as refusal:
        m.x[0.5]
    *_, (frame, _) = traceback.walk_tb(refusal.tb)
    component, index = for_declare.find_refused_index(frame)
    assert component is m.x
    assert index == 0.5


def test_log_holds_what_a_classic_plugin_printed():
    plugin = SystemCallSolver(type="echo")
    plugin._command = SimpleNamespace(cmd=[])
    plugin._execute_command = lambda command: (0, "solved")
    assert for_declare.get_solver_log(plugin) == ""
    plugin._apply_solver()
    assert for_declare.get_solver_log(plugin) == "solved"


def test_write_options_file_of_appsi_is_overridden(tmp_path):
    assert "self._write_options_file()" in inspect.getsource(PyomoAppsiIpopt)
    plugin = AppsiIpopt()
    plugin._filename, plugin.keywords = str(tmp_path / "problem"), ["tol"]
    plugin.options = {"tol": 1e-6, "mumps_mem_percent": 50}
    plugin._write_options_file()
    assert "mumps_mem_percent 50" in (tmp_path / "problem.opt").read_text()
    assert plugin.ipopt_options == {"tol": 1e-6}


def test_parse_sol_of_appsi_is_overridden(tmp_path, monkeypatch):
    assert "self._parse_sol()" in inspect.getsource(PyomoAppsiIpopt)
    monkeypatch.setattr(PyomoAppsiIpopt, "_parse_sol", lambda self: SimpleNamespace())
    plugin = AppsiIpopt()
    plugin._filename = str(tmp_path / "problem")
    (tmp_path / "problem.sol").write_text("\nIpopt: Solved To Acceptable Level.\n\nOptions\n3\n")
    assert plugin._parse_sol().termination_condition == TerminationCondition.optimal
    assert plugin.message == "Ipopt: Solved To Acceptable Level."


def find_private_uses(source):
    """Yield the line and the name of each private part of Pyomo that this source touches.

    A class may keep a member of its own, or define a method, under a name that Pyomo uses too.
    """
    nodes = list(ast.walk(ast.parse(source)))
    methods = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    stored = {node.attr for node in nodes if isinstance(getattr(node, "ctx", 0), ast.Store) and is_own(node)}
    fields = {getattr(node.target, "id", None) for node in nodes if isinstance(node, ast.AnnAssign)}
    for node in nodes:
        if isinstance(node, ast.Attribute):
            ours = methods | stored | fields if is_own(node) else methods
            name, members = node.attr, PRIVATE_MEMBERS - ours
        elif isinstance(node, ast.Constant):
            name, members = str(node.value), PRIVATE_MEMBERS
        elif isinstance(node, ast.FunctionDef | ast.alias):
            name, members = node.name, OVERRIDDEN
        else:
            continue
        if name in members or OTHER_PRIVATE_NAMES.fullmatch(name):
            yield node.lineno, name


def is_own(node):
    return isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "self"


@pytest.mark.parametrize(
    "source",
    [
        "timed.component._data[index]",
        "self._rule(block, index)",
        "getattr(node, '_name', None)",
        "variable.__dict__.get('_derivative')",
        "block.component(f'{name}_disc_eq')",
        "from pyomo.core.base.initializer import Initializer",
        "def _parse_sol(self): ...",
    ],
)
def test_each_way_of_touching_a_private_part_is_found(source):
    assert list(find_private_uses(source))


def test_no_other_file_touches_a_private_part():
    files = {file.relative_to(ENGINE).as_posix(): file for file in ENGINE.rglob("*.py")}
    assert files.keys() > HOMES
    uses = [
        f"{path}:{line}: {name}"
        for path in sorted(files.keys() - HOMES)
        for line, name in find_private_uses(files[path].read_text(encoding="utf-8"))
    ]
    assert uses == []


def test_the_audit_and_the_rest_each_keep_to_their_own_file():
    for file in ENGINE.rglob("*.py"):
        path = file.relative_to(ENGINE).as_posix()
        source = file.read_text(encoding="utf-8")
        foreign = "declare" if path.startswith("audit/") else "audit"
        assert not re.search(rf"epicontrol\.{foreign}(\.| import )pyomo_internals", source), path
        assert path not in HOMES or not re.search(r"(from|import) epicontrol", source), path
