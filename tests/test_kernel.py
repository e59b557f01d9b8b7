"""The compiled kernel against CasADi's own interpreter."""

import shutil

import casadi as ca
import numpy as np
import pytest

from epicontrol.evaluate import kernel
from epicontrol.evaluate.numeric import Repeated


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
    tables = Repeated(every_operation(), u.shape[1], carry)
    tables.inputs[0][:], tables.inputs[1][:] = x, u
    kernel.compiled(every_operation(), tables.inputs, tables.outputs, carry)()
    for found, expected in zip(tables.outputs, reference(every_operation(), *case), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-15)


@pytest.mark.parametrize("obstacle", ["not built", "an unknown operation"])
def test_without_the_kernel_the_interpreter_goes_on(case, obstacle, monkeypatch):
    carry, x, u = case
    function = every_operation(*[ca.erf] * (obstacle == "an unknown operation"))
    if obstacle == "not built":
        monkeypatch.setattr(kernel, "_library", lambda: None)
    repeated = Repeated(function, u.shape[1], carry)
    repeated.expect(10**6)
    for found, expected in zip(repeated(x, u), reference(function, *case), strict=True):
        np.testing.assert_array_equal(found, expected)
