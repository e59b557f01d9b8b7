"""Show a `Program` to CasADi's solvers as the functions that they would otherwise derive themselves."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.system import Array
from epicontrol.transcription.interface import Answer, Transcription
from epicontrol.transcription.solution import SolverRun

_TYPICAL_ITERATIONS = 100
"""Of all the solves that will share a program's derivatives."""


class Evaluator:
    """The methods named `nlp_*` are CasADi's. They, and `arguments`, are in units of the problem's sizes."""

    def __init__(self, problem: Transcription, fatrop: bool) -> None:
        program, arguments = problem.program, problem.arguments
        program.expect(_TYPICAL_ITERATIONS)
        self.program, self._fatrop, self._hessian = program, fatrop, program.hessian(symmetric=fatrop)
        self.each_iteration: Callable[[], None] = lambda: None
        number, vector, rows = (ca.Sparsity.dense(count) for count in (1, program.size, program.height))
        self.patterns = {
            "nlp_f": [number],
            "nlp_g": [rows],
            "nlp_grad_f": [vector] if fatrop else [number, vector],
            "nlp_jac_g": [rows, program.jacobian.pattern],
            "nlp_hess_l": [vector, self._hessian.pattern] if fatrop else [self._hessian.pattern],
        }
        self._sizes, self._row_sizes = sizes, row_sizes = arguments["sizes"], arguments["row_sizes"]
        jacobian, hessian = program.jacobian, self._hessian
        self._jacobian_factors = sizes[jacobian.columns] / row_sizes[jacobian.rows]
        self._hessian_factors = sizes[hessian.columns] * sizes[hessian.rows]
        self._point, self._known = np.zeros(0), dict[Any, Any]()
        self.arguments = {name: arguments[name] / sizes for name in ("x0", "lbx", "ubx")}
        self.arguments |= {name: arguments[name] / row_sizes for name in ("lbg", "ubg")}

    def answer(self, unknowns: Array, multipliers: Array, run: SolverRun) -> Answer:
        # The exported policy is within its bounds, which the solvers relax a little.
        unknowns = np.clip(unknowns, self.arguments["lbx"], self.arguments["ubx"])
        return Answer(unknowns * self._sizes, multipliers / self._row_sizes, self.nlp_f(unknowns)[0], run)

    def _at(self, unknowns: Array, evaluate: Callable[[Array], Any]) -> Any:
        if not np.array_equal(unknowns, self._point):
            self._point, self._known = unknowns.copy(), {}
        if evaluate not in self._known:
            self._known[evaluate] = evaluate(unknowns * self._sizes)
        return self._known[evaluate]

    def nlp_f(self, unknowns: Array) -> list[Any]:
        return [self._at(unknowns, self.program.values)[0]]

    def nlp_g(self, unknowns: Array) -> list[Any]:
        return [self._at(unknowns, self.program.values)[1] / self._row_sizes]

    def nlp_grad_f(self, unknowns: Array) -> list[Any]:
        gradient = self._at(unknowns, self.program.slopes)[0] * self._sizes
        return [gradient] if self._fatrop else [*self.nlp_f(unknowns), gradient]

    def nlp_jac_g(self, unknowns: Array) -> list[Any]:
        return [*self.nlp_g(unknowns), self._at(unknowns, self.program.slopes)[1] * self._jacobian_factors]

    def nlp_hess_l(self, unknowns: Array, weight: Array, multipliers: Array) -> list[Any]:
        self.each_iteration()
        gradient, terms = self.program.curvature(
            unknowns * self._sizes, weight[0], multipliers / self._row_sizes
        )
        hessian = self._hessian(terms) * self._hessian_factors
        return [gradient * self._sizes, hessian] if self._fatrop else [hessian]


class _Function(ca.Callback):
    def __init__(self, name: str, input_sizes: list[int], output_patterns: list[Any]) -> None:
        ca.Callback.__init__(self)
        self._inputs, self._outputs = [ca.Sparsity.dense(size) for size in input_sizes], output_patterns
        self._sizes = input_sizes
        self.target: Any = None
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, position: int) -> Any:
        return self._inputs[position]

    def get_sparsity_out(self, position: int) -> Any:
        return self._outputs[position]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        unknowns, _, *others = (
            np.zeros(size) if each is None or not size else np.frombuffer(each)
            for each, size in zip(arguments, self._sizes, strict=True)
        )
        with np.errstate(all="ignore"):
            found = self.target(unknowns, *others)
        for target, values in zip(results, found, strict=True):
            if target is not None and np.size(values):
                np.frombuffer(target)[:] = values
        return 0


class Callbacks:
    """`functions` is `nlpsol`'s cache, and `outline` a problem of the same shape that says nothing.

    They can be pointed at any other evaluator that has the same patterns.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        size, height = evaluator.program.size, evaluator.program.height
        self.outline = {"x": ca.MX.sym("unknowns", size), "f": ca.MX(0), "g": ca.MX.zeros(height)}
        self.functions = {
            name: _Function(name, [size, 0, 1, height] if name == "nlp_hess_l" else [size, 0], outputs)
            for name, outputs in evaluator.patterns.items()
        }
        self.point_at(evaluator)

    def point_at(self, evaluator: Evaluator | None) -> None:
        for name, function in self.functions.items():
            function.target = getattr(evaluator, name, None)
