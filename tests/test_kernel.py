"""The compiled kernel against CasADi's own interpreter."""

import shutil
import subprocess
import sysconfig
from importlib import util
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from epicontrol.evaluate import kernel
from epicontrol.evaluate.instructions import _parse_printed_algorithm, list_instructions, rebuild_expressions
from epicontrol.evaluate.numeric import RepeatedFunction


def every_operation(*others):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    a, b = x[0], x[1]
    terms = [a + b, a - u, a * b, a / b, -a, a**2, 2 * a, 1 / a, a**u, a**1.7, a < b, a <= u, a, 3.5]
    terms += [ca.if_else(a < u, b, a), ca.fmax(a, u), ca.fmin(b, u), ca.fabs(a - u)]
    terms += [
        each(a) for each in (ca.exp, ca.log, ca.sqrt, ca.sin, ca.cos, ca.sinh, ca.cosh, ca.tanh, *others)
    ]
    return ca.Function("step", [x, u], [ca.vertcat(0.5 * b + u, 1 / (1 + a)), ca.vertcat(*terms)])


def reference(function, carry, x, u):
    mapped = function.mapaccum(u.shape[1]) if carry else function.map(u.shape[1])
    return [each.full() for each in mapped(x, u)]


@pytest.fixture(params=[False, True], ids=["map", "carry"])
def case(request):
    # Long enough to be interpreted in several parts of unequal length.
    generator, count = np.random.default_rng(0), 1001
    x = generator.uniform(0.1, 2, (2, 1 if request.param else count))
    return request.param, x, generator.uniform(0.1, 2, (1, count))


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
def test_the_kernel_gives_the_same_numbers(case):
    carry, x, u = case
    tables = RepeatedFunction(every_operation(), u.shape[1], carry)
    tables.inputs[0][:], tables.inputs[1][:] = x, u
    kernel.prepare_kernel_call(every_operation(), tables.inputs, tables.outputs, carry)(
        tables.outputs[0].shape[1]
    )
    for found, expected in zip(tables.outputs, reference(every_operation(), *case), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-15)


@pytest.mark.skipif(
    shutil.which("cc") is None or not Path(sysconfig.get_path("include"), "Python.h").exists(),
    reason="needs a C compiler and Python's headers",
)
def test_the_kernel_is_a_module_as_the_linker_on_windows_requires(tmp_path):
    source, built = Path(__file__).parents[1] / "epicontrol/evaluate/kernel.c", tmp_path / "_kernel.so"
    command = [
        *sysconfig.get_config_var("LDSHARED").split()[1:],
        "-fPIC",
        "-I",
        sysconfig.get_path("include"),
    ]
    subprocess.run(["cc", *command, source, "-o", built], check=True)
    assert util.module_from_spec(util.spec_from_file_location("_kernel", built)).__name__ == "_kernel"


@pytest.mark.parametrize("obstacle", ["not built", "an unknown operation"])
def test_without_the_kernel_the_interpreter_goes_on(case, obstacle, monkeypatch):
    carry, x, u = case
    function = every_operation(*[ca.erf] * (obstacle == "an unknown operation"))
    if obstacle == "not built":
        monkeypatch.setattr(kernel, "_load_library", lambda: None)
    repeated = RepeatedFunction(function, u.shape[1], carry)
    repeated.expect_calls(10**6)
    for found, expected in zip(repeated(x, u), reference(function, *case), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_a_long_function_is_read_as_casadi_tells_it():
    """Among its operations are some whose printed names differ only in their digits."""
    step, x, u = every_operation(ca.log10, ca.log1p, ca.expm1, ca.atan), ca.SX.sym("x", 2), ca.SX.sym("u")
    state, terms = x, []
    for _ in range(30):
        state, own = step(state, u)
        terms += [own, ca.atan2(state[0], u), ca.logic_not(own[10])]
    function = ca.Function("long", [x, u], [ca.densify(ca.vertcat(*terms))])
    codes, operands, _ = _parse_printed_algorithm(function)
    assert {ca.OP_LOG, ca.log10(u).op(), ca.OP_ATAN2} <= set(codes[operands > 0])

    steps = list_instructions(function)
    assert [code for code, _ in steps] == list(map(function.instruction_id, range(len(steps))))
    _, outputs = rebuild_expressions(steps, [x, u])
    again = ca.Function("again", [x, u], [ca.vertcat(*(outputs[key] for key in sorted(outputs)))])
    np.testing.assert_array_equal(again([0.3, 1.7], 0.6).full(), function([0.3, 1.7], 0.6).full())
