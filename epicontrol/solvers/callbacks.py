"""Give CasADi's solvers our own objective, constraints and derivatives, so that they derive none.

`ScaledEvaluator` computes the values, and `SolverCallbacks` wraps its methods as CasADi functions.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.declare.system import Array
from epicontrol.transcription.interface import SolverAnswer, Transcription
from epicontrol.transcription.solution import SolverRun

_TYPICAL_ITERATIONS = 100
"""The iterations expected over all the solves that share derivatives, which decides whether to compile them.
"""


class ScaledEvaluator:
    """Evaluates a nonlinear program and its derivatives for CasADi's Ipopt or Fatrop, in scaled units.

    Unknowns and constraints are divided by their typical sizes, in `arguments` too. CasADi fixes the names of
    the `nlp_*` methods, and its two solvers expect slightly different outputs from them.
    """

    def __init__(self, problem: Transcription, fatrop: bool) -> None:
        program, arguments = problem.program, problem.arguments
        program.announce_iteration_count(_TYPICAL_ITERATIONS)
        self.program, self._fatrop, self._hessian = (
            program,
            fatrop,
            program.make_hessian_assembler(symmetric=fatrop),
        )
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

    def unscale_answer(self, unknowns: Array, multipliers: Array, run: SolverRun) -> SolverAnswer:
        """The solver's result, converted from scaled units back to those of the program."""
        # Solvers relax the bounds a little, so the unknowns are clipped to match the policy that is exported.
        unknowns = np.clip(unknowns, self.arguments["lbx"], self.arguments["ubx"])
        return SolverAnswer(
            unknowns * self._sizes, multipliers / self._row_sizes, self.nlp_f(unknowns)[0], run
        )

    def _evaluate_cached(self, unknowns: Array, evaluate: Callable[[Array], Any]) -> Any:
        """Call `evaluate` at these scaled unknowns, reusing its result while the point stays the same."""
        if not np.array_equal(unknowns, self._point):
            self._point, self._known = unknowns.copy(), {}
        if evaluate not in self._known:
            self._known[evaluate] = evaluate(unknowns * self._sizes)
        return self._known[evaluate]

    def nlp_f(self, unknowns: Array) -> list[Any]:
        """The objective at these unknowns."""
        return [self._evaluate_cached(unknowns, self.program.evaluate)[0]]

    def nlp_g(self, unknowns: Array) -> list[Any]:
        """The constraints' values at these unknowns."""
        return [self._evaluate_cached(unknowns, self.program.evaluate)[1] / self._row_sizes]

    def nlp_grad_f(self, unknowns: Array) -> list[Any]:
        """The objective's gradient. Ipopt expects the objective itself before it."""
        gradient = self._evaluate_cached(unknowns, self.program.evaluate_first_derivatives)[0] * self._sizes
        return [gradient] if self._fatrop else [*self.nlp_f(unknowns), gradient]

    def nlp_jac_g(self, unknowns: Array) -> list[Any]:
        """The constraints' values, and the nonzeros of their Jacobian."""
        return [
            *self.nlp_g(unknowns),
            self._evaluate_cached(unknowns, self.program.evaluate_first_derivatives)[1]
            * self._jacobian_factors,
        ]

    def nlp_hess_l(self, unknowns: Array, weight: Array, multipliers: Array) -> list[Any]:
        """The nonzeros of the Lagrangian's Hessian. Fatrop expects the Lagrangian's gradient before them."""
        self.each_iteration()
        gradient, terms = self.program.evaluate_second_derivatives(
            unknowns * self._sizes, weight[0], multipliers / self._row_sizes
        )
        hessian = self._hessian(terms) * self._hessian_factors
        return [gradient * self._sizes, hessian] if self._fatrop else [hessian]


class _PythonCallback(ca.Callback):
    """A CasADi function that hands its inputs to the Python function `target`, without copying them."""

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


class SolverCallbacks:
    """The CasADi functions through which a solver asks for our objective, constraints and derivatives.

    `functions` goes in the option `cache` of `casadi.nlpsol`, and `outline` is an empty problem of the right
    shape to pass with it.
    """

    def __init__(self, evaluator: ScaledEvaluator) -> None:
        size, height = evaluator.program.size, evaluator.program.height
        self.outline = {"x": ca.MX.sym("unknowns", size), "f": ca.MX(0), "g": ca.MX.zeros(height)}
        self.functions = {
            name: _PythonCallback(name, [size, 0, 1, height] if name == "nlp_hess_l" else [size, 0], outputs)
            for name, outputs in evaluator.patterns.items()
        }
        self.use_evaluator(evaluator)

    def use_evaluator(self, evaluator: ScaledEvaluator | None) -> None:
        """Send the solver's calls to another evaluator with the same sparsity, or to none."""
        for name, function in self.functions.items():
            function.target = getattr(evaluator, name, None)
