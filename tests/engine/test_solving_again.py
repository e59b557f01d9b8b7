"""Problems that differ only in their numbers share their derivatives, and each still gets its own answer."""

import casadi as ca
import numpy as np
import pytest
from scipy.sparse import coo_array

import epicontrol as ec
from epicontrol.transcription import program as programs
from epicontrol.transcription.program import NonlinearProgram, ProgramPart


def power(factor, exponent, place):
    """The cost factor * z ** exponent + data * z, of one unknown."""
    z, data = ca.SX.sym("z"), ca.SX.sym("data")
    function = ca.Function("f", [z, data, ca.SX(0, 1)], [factor * z**exponent + data * z, ca.SX(0, 1)])
    return ProgramPart(
        function, np.array([[place]]), np.zeros((0, 1), dtype=int), np.array([[10.0 * factor]])
    )


def test_parts_that_share_derivatives_keep_their_own_numbers():
    z = np.array([1.5, 4.0])
    cases = [np.array([[3, 5], [2.5, 3.5]]), np.array([[7, 0.1], [0.3, -1.5]])]
    parts = [[power(*map(float, case[:, place]), place) for place in (0, 1)] for case in cases]
    assert len({programs.differentiate_function(part.function)[0] for pair in parts for part in pair}) == 1
    built = [NonlinearProgram(pair, coo_array((0, 2)), np.zeros(0)) for pair in parts]
    for program, (a, n) in 2 * list(zip(built, cases, strict=True)):
        assert program.evaluate(z)[0] == pytest.approx(np.sum(a * z**n + 10 * a * z))
        assert program.evaluate_first_derivatives(z)[0] == pytest.approx(a * n * z ** (n - 1) + 10 * a)
        assert program.evaluate_second_derivatives(z, 1.0, np.zeros(0))[1] == pytest.approx(
            a * n * (n - 1) * z ** (n - 2)
        )


@pytest.mark.parametrize("method", ["shooting", "collocation"])
def test_a_changed_parameter_is_not_differentiated_again(monkeypatch, method):
    short = {"horizon": 120, "solver.method": method}
    changed = short | {"parameters.r0": 3.45}
    programs._build_cached_derivatives.cache_clear()
    cold = ec.solve("charpentier2020/lockdown", changed)
    programs._build_cached_derivatives.cache_clear()
    first = ec.solve("charpentier2020/lockdown", short)
    monkeypatch.setattr(programs, "Derivatives", lambda *_: pytest.fail("it was differentiated again"))
    again = ec.solve("charpentier2020/lockdown", changed, start=first)
    assert again.objective == pytest.approx(cold.objective, rel=1e-5)
    assert again.objective != pytest.approx(first.objective, rel=1e-3)
