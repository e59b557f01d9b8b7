"""Choose how to solve a problem. A route is a discretisation and a solver; routes are tried in order."""

from contextlib import suppress
from dataclasses import dataclass, replace

import casadi as ca

from epicontrol.declare.system import System
from epicontrol.errors import InputError
from epicontrol.problem.plan import Plan
from epicontrol.scenario.settings import SolverSettings
from epicontrol.scenario.solver_table import look_up_solver
from epicontrol.size import check_unknown_count
from epicontrol.solvers import casadi_nlp
from epicontrol.solvers.casadi_nlp import solve_with_fatrop, solve_with_ipopt
from epicontrol.solvers.common import NotConvergedError, SolveRequest
from epicontrol.solvers.gradient import solve_by_gradient
from epicontrol.solvers.slsqp import solve_with_slsqp
from epicontrol.transcription.form import FormulationOptions
from epicontrol.transcription.formulation import Formulation
from epicontrol.transcription.multiple_shooting import MultipleShooting
from epicontrol.transcription.reduced_space import ReducedSpace
from epicontrol.transcription.reduction import list_peak_costs
from epicontrol.transcription.single_shooting import MOST_STATES_AS_UNKNOWNS, SingleShooting
from epicontrol.transcription.solution import Solution, StartingPoint

_MOST_BLOCKS_PER_STATE = 50
"""Beyond this many time blocks for each state, Ipopt is used rather than Fatrop.

Fatrop's set-up grows with the square of the number of blocks, and its lead over Ipopt with their size.
"""

_MOST_COHORTS_AS_UNKNOWNS = 100
_MOST_STATES_FOR_NEWTON = 40
_MOST_BYTES_FOR_NEWTON = 4e9
_FEWEST_SHARING = 5
"""A supply that so many controls share has a nearly linear optimum, on which Newton's method stalls."""
_MOST_DECISIONS = 250
"""SLSQP's dense linear algebra grows with the cube of the number of decisions."""
_MANY_STATES = 25
_MANY_STEPS = 300
_LARGE_BLOCK = 20


class CollocationRoute:
    """Solves a problem by discretising it with `pyomo.dae` and running Ipopt or another Pyomo solver.

    The modules that it needs are slow to import, so they load on first use.
    """

    method = "collocation"

    def __init__(self, settings: SolverSettings) -> None:
        from epicontrol.solvers.pyomo_route import PyomoSolver

        self._scheme, self._points = settings.scheme, settings.points
        self._solver = PyomoSolver.find(settings)

    def adapt_options(self, system: System, wanted: FormulationOptions) -> FormulationOptions:
        """The formulation options that this route will use. Collocation takes any, so they are unchanged."""
        return wanted

    def solve(
        self, formulation: Formulation, plan: Plan, request: SolveRequest, start: StartingPoint
    ) -> Solution:
        """Discretise the problem on the plan's mesh, and run the solver once from `start`."""
        from epicontrol.transcription.collocation import Collocation
        from epicontrol.transcription.dae import FORWARD, DiscretisationScheme

        name, points = (FORWARD, 1) if plan.system.step else (self._scheme, self._points)
        check_unknown_count(len(plan.system.states) * len(plan.edges) * points, self.method)
        request.progress("discretising")
        problem = Collocation(
            formulation, plan, start, DiscretisationScheme(name, points, len(plan.edges) - 1)
        )
        return problem.make_solution(self._solver(problem, request))


@dataclass(frozen=True)
class ShootingRoute:
    """Solves a problem by shooting, with the named solver or, if `name` is None, one that suits it."""

    name: str | None = None
    method = "shooting"

    def adapt_options(self, system: System, wanted: FormulationOptions) -> FormulationOptions:
        """A copy of the `wanted` formulation options, with those that do not suit single shooting turned off.

        Single shooting has only the controls as unknowns, so it cannot use slack variables, and gains less
        from rescaling the states. For multiple shooting the options are unchanged.
        """
        if look_up_solver(self.name).gradient_only or prefers_single_shooting(system):
            wanted = replace(wanted, slacks=False, scale_states=not system.step, dormancy=False)
        return replace(wanted, logarithms=False) if prefers_single_shooting(system) else wanted

    def solve(
        self, formulation: Formulation, plan: Plan, request: SolveRequest, start: StartingPoint
    ) -> Solution:
        """Choose single or multiple shooting and a solver, and solve from `start` on the plan's mesh."""
        check_unknown_count(len(plan.system.states) * len(plan.edges), self.method)
        large = formulation.ny > MOST_STATES_AS_UNKNOWNS and _has_too_many_states(plan.system)
        if large and self.name == "fatrop":
            raise InputError(
                f"solver.name fatrop takes at most {MOST_STATES_AS_UNKNOWNS} states, and this model has "
                f"{formulation.ny:,}. Use lbfgsb or ipopt."
            )
        name = self.name or ("lbfgsb" if large or not _is_newton_quicker(formulation, plan, request) else "")
        if large or look_up_solver(name).gradient_only:
            return solve_by_gradient(name, SingleShooting(formulation, plan, start), request)
        problem = MultipleShooting(formulation, plan, start)
        if name == "fatrop":
            return problem.make_solution(solve_with_fatrop(problem, request, {}))
        if not name:
            if problem.program.memory > _MOST_BYTES_FOR_NEWTON:
                return GRADIENT_ROUTE.solve(formulation, plan, request, start)
            for options in _list_fatrop_attempts(problem, request):
                with suppress(NotConvergedError):
                    return problem.make_solution(solve_with_fatrop(problem, request, options))
        return problem.make_solution(solve_with_ipopt(problem, request))


class ReducedRoute:
    """Solves a problem with only its decisions as unknowns and its limits as constraints, by SLSQP."""

    method = "shooting"

    def adapt_options(self, system: System, wanted: FormulationOptions) -> FormulationOptions:
        """A copy of the `wanted` options, without those that serve only where the states are unknowns."""
        return replace(wanted, slacks=False, scale_states=False, dormancy=False, logarithms=False)

    def solve(
        self, formulation: Formulation, plan: Plan, request: SolveRequest, start: StartingPoint
    ) -> Solution:
        """Run SLSQP once from `start`, on the plan's mesh."""
        check_unknown_count(len(plan.system.states) * len(plan.edges), self.method)
        problem = ReducedSpace(formulation, plan, start)
        return problem.make_solution(solve_with_slsqp(problem, request))


Route = CollocationRoute | ShootingRoute | ReducedRoute

GRADIENT_ROUTE = ShootingRoute("lbfgsb")


def choose_routes(settings: SolverSettings, plan: Plan) -> list[Route]:
    """The combinations of method and solver to try, in order. A choice that the user names is kept."""
    system = plan.system
    reduced: list[Route] = [ReducedRoute()] if has_few_decisions_and_many_states(plan) else []
    if settings.chosen_method == "shooting":
        if settings.executable:
            raise InputError(
                'solver.executable needs solver.method = "collocation"; shooting runs inside Python.'
            )
        if settings.name == "slsqp":
            return [ReducedRoute()]
        if settings.name or settings.options:
            return [ShootingRoute(settings.name)]
        return [*reduced, ShootingRoute(), GRADIENT_ROUTE]
    if settings.is_solver_specific:
        return [CollocationRoute(settings)]
    if reduced:
        return [*reduced, ShootingRoute()]
    if system.step:
        return [CollocationRoute(settings), GRADIENT_ROUTE]
    if not prefers_single_shooting(system):
        # The cost of a peak alone leaves most controls undecided, which can defeat both of the first two.
        return [CollocationRoute(settings), GRADIENT_ROUTE, ShootingRoute()]
    return (
        [ShootingRoute()] if _has_too_many_states(system) else [ShootingRoute(), CollocationRoute(settings)]
    )


def has_few_decisions_and_many_states(plan: Plan) -> bool:
    """Whether to meet the limits with a copy of the model for each decision, and no states as unknowns."""
    system = plan.system
    is_smooth = not system.step and not system.corner_kinds
    has_limits = bool(system.limits or list_peak_costs(system))
    return (
        is_smooth
        and has_limits
        and plan.decision_count <= _MOST_DECISIONS
        and len(system.states) >= _MANY_STATES
    )


def prefers_single_shooting(system: System) -> bool:
    """Whether shooting should keep only the controls as unknowns, and meet any limits by penalties."""
    return _has_too_many_states(system) or _is_penalty_method_quicker(system)


def _has_too_many_states(system: System) -> bool:
    """Whether the model has too many states to keep them as unknowns.

    An ensemble of continuous-time models may have up to four times as many, because its copies of the model
    are nearly independent, which keeps the linear algebra sparse.
    """
    return len(system.states) > MOST_STATES_AS_UNKNOWNS * (1 if system.step else min(system.members, 4))


def _is_penalty_method_quicker(system: System) -> bool:
    """Whether L-BFGS-B with penalties for the limits is likely to beat Newton's method on this model."""
    if list_peak_costs(system):
        return False
    if system.step:
        return len(system.states) > _MOST_COHORTS_AS_UNKNOWNS
    # A penalty method converges much faster for a limit that involves the controls, such as a daily supply of
    # doses, than for a limit on the states alone, such as hospital beds.
    on_controls = [
        ca.depends_on(each.load - each.bound, system.u) for each in system.limits if each.at is None
    ]
    many_controls = len(system.channels) >= _FEWEST_SHARING
    if any(on_controls) and many_controls:
        return True
    # A model with kinks, such as max(x, 0), is left to Newton's method, which represents them exactly by
    # slack variables. The penalty method would have to smooth them.
    suits = system.members == 1 and not system.corner_kinds and (many_controls or all(on_controls))
    return suits and len(system.states) > _MOST_STATES_FOR_NEWTON


def _is_newton_quicker(formulation: Formulation, plan: Plan, request: SolveRequest) -> bool:
    """Whether Newton's method, with the states as unknowns, is likely to be quicker than L-BFGS-B.

    It assumes that the model has few enough states for Newton's method; the caller must check that.
    """
    if _is_penalty_method_quicker(plan.system):
        return False
    if not formulation.has_only_bounds or any(lever.settings.max_change for lever in plan.levers):
        return True
    # A model with fast rates needs many integration steps for each change of the controls. That slows
    # Newton's method, which has the states at every step as unknowns.
    stiff = len(plan.edges) > max(4 * plan.changes[formulation.levers].any(axis=0).sum(), _MANY_STEPS)
    # Newton's method wins only where it is cheap: in a low-accuracy solve, whose mesh is coarse, or from a
    # start near the optimum, where it needs few iterations. With many states, its set-up alone takes longer.
    is_large = len(plan.system.states) > _MOST_STATES_FOR_NEWTON * plan.system.members
    return (request.rough or request.near) and not (plan.system.step or stiff or is_large)


def _list_fatrop_attempts(problem: MultipleShooting, request: SolveRequest) -> list[dict[str, float]]:
    """The options for each attempt with Fatrop before the slower but sturdier Ipopt takes over.

    The list is empty if Fatrop does not suit the problem.
    """
    too_long = len(problem.program.widths) > _MOST_BLOCKS_PER_STATE * max(problem.nx, 4)
    # Fatrop treats each time step's matrices as dense, which wastes work on an ensemble's sparse ones.
    sparse = problem.formulation.system.members > 1 and problem.nx > _LARGE_BLOCK / 2 and not request.rough
    if request.options or too_long or sparse or not problem.nv or not casadi_nlp.CAN_STOP_FATROP:
        return []
    # With many states, falling back to Ipopt is very slow. So Fatrop first gets a second attempt, with a
    # larger initial barrier parameter.
    return [{"max_iter": 200}, {"mu_init": 1.0}] if problem.nx > _LARGE_BLOCK else [{"max_iter": 200}]
