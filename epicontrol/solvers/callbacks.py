"""Show a `Program` to CasADi's solvers as the functions that they would otherwise derive themselves."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.solvers.evaluator import Evaluator


class _Function(ca.Callback):
    def __init__(self, name: str, inputs: list[int], outputs: list[Any]) -> None:
        ca.Callback.__init__(self)
        self._inputs, self._outputs = [ca.Sparsity.dense(size) for size in inputs], outputs
        self._sizes = inputs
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
            name: _Function(name, [size, 0] + [1, height] * (name == "nlp_hess_l"), outputs)
            for name, outputs in evaluator.patterns.items()
        }
        self.point_at(evaluator)

    def point_at(self, evaluator: Evaluator | None) -> None:
        for name, function in self.functions.items():
            function.target = getattr(evaluator, name, None)
