"""What collocation, multiple shooting and single shooting have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.problem.plan import Plan
from epicontrol.transcription.formulation import Formulation
from epicontrol.transcription.program import NonlinearProgram
from epicontrol.transcription.solution import Lagrangian, Solution, SolverRun, StartingPoint


class SolverAnswer(NamedTuple):
    """A solver's raw result: the unknowns, the multipliers, the objective and a record of the run.

    The multipliers are the λ of objective + λ · constraint, and NaN if the solver gives none.
    """

    unknowns: Array
    multipliers: Array
    objective: float
    run: SolverRun


class Transcription(ABC):
    """A control problem discretised in time, so that a solver can take it.

    It turns a starting point into the first unknowns, and a solver's answer into a solution.
    """

    arguments: dict[str, Array]
    """The first unknowns and their bounds, under CasADi's names, and the `sizes` to measure them in."""
    program: NonlinearProgram
    """The objective, the rows and their derivatives, where the states are unknowns."""

    def __init__(self, formulation: Formulation, plan: Plan, start: StartingPoint) -> None:
        self.formulation, self.plan, self.start = formulation, plan, start
        self._like: Callable[[Formulation, Plan], Any] = partial(type(self), start=start)
        self._first_u, self._lower_u, self._upper_u = (
            each[formulation.levers] / formulation.control_scale
            for each in (plan.project_policy(start.policy), plan.lower, plan.upper)
        )

    @abstractmethod
    def make_solution(self, answer: SolverAnswer) -> Solution: ...

    def _evaluate_lagrangian(self, unknowns: Array, multipliers: Any) -> float:
        """The Lagrangian at these unknowns, or NaN if the multipliers do not fit this problem."""
        if len(multipliers) != self.program.height:
            return np.nan
        cost, rows = self.program.evaluate(unknowns)
        sides = np.where(multipliers > 0, self.arguments["ubg"], self.arguments["lbg"])
        return float(cost + multipliers @ (rows - np.nan_to_num(sides, posinf=0, neginf=0)))

    def _make_lagrangian(self, unknowns: Array, multipliers: Any) -> Lagrangian:
        """Make a function of (formulation, plan) that evaluates that problem's Lagrangian at this answer.

        Calling it with slightly changed parameters gives the optimal objective's sensitivity to them. It
        stays alive as long as the result does, so to save memory it holds no reference to this transcription.
        """
        transcribe, arguments = self._like, self.arguments

        def evaluate_lagrangian(formulation: Formulation, plan: Plan) -> float:
            similar = transcribe(formulation, plan)
            if len(similar.arguments["x0"]) != len(unknowns):
                return np.nan
            return similar._evaluate_lagrangian(
                _move_with_bounds(unknowns, arguments, similar.arguments), multipliers
            )

        return evaluate_lagrangian


def _move_with_bounds(unknowns: Array, old_bounds: dict[str, Array], new_bounds: dict[str, Array]) -> Array:
    """Move the unknowns along with their bounds, so that each keeps its relative place between them."""
    lower, upper = old_bounds["lbx"], old_bounds["ubx"]
    with np.errstate(all="ignore"):
        below, above = (
            np.nan_to_num(new_bounds[side] - old_bounds[side], posinf=0, neginf=0) for side in ("lbx", "ubx")
        )
        share = np.nan_to_num((unknowns - lower) / (upper - lower)) + (np.isinf(lower) & np.isfinite(upper))
    return unknowns + below + share * (above - below)
