"""Every choice of a discretisation and a solver, and the order in which they are tried."""

from contextlib import suppress
from dataclasses import dataclass, replace

import casadi as ca

from epicontrol.declare.system import System
from epicontrol.errors import InputError
from epicontrol.problem.plan import Plan
from epicontrol.scenario.settings import SolverSettings
from epicontrol.scenario.solver_table import look_up_solver
from epicontrol.size import check_unknowns
from epicontrol.solvers import casadi_nlp
from epicontrol.solvers.casadi_nlp import fatrop, ipopt
from epicontrol.solvers.common import NotConvergedError, Request
from epicontrol.solvers.gradient import solve_by_gradient
from epicontrol.transcription.form import Form
from epicontrol.transcription.formulation import Formulation
from epicontrol.transcription.multiple_shooting import MultipleShooting
from epicontrol.transcription.reduction import list_peak_costs
from epicontrol.transcription.single_shooting import MOST_STATES_AS_UNKNOWNS, SingleShooting
from epicontrol.transcription.solution import Solution, Start

_MOST_BLOCKS_PER_STATE = 50
"""Fatrop's set-up grows with the square of the blocks, and its lead over Ipopt with their size."""

_MOST_COHORTS_AS_UNKNOWNS = 100
_MOST_STATES_FOR_NEWTON = 40
_FEWEST_SHARING = 5
"""A supply that so many controls share has a nearly linear optimum, on which Newton's method stalls."""
_MANY_STEPS = 300
_LARGE_BLOCK = 20


class CollocationRoute:
    """`pyomo.dae`, then a Pyomo solver. Their modules are slow to import, so they load on first use."""

    method = "collocation"

    def __init__(self, settings: SolverSettings) -> None:
        from epicontrol.solvers.pyomo_route import PyomoSolver

        self._scheme, self._points = settings.scheme, settings.points
        self._solver = PyomoSolver.find(settings)

    def form(self, system: System, wanted: Form) -> Form:
        return wanted

    def solve(self, formulation: Formulation, plan: Plan, request: Request, start: Start) -> Solution:
        from epicontrol.transcription.collocation import Collocation
        from epicontrol.transcription.dae import FORWARD, Scheme

        name, points = (FORWARD, 1) if plan.system.step else (self._scheme, self._points)
        check_unknowns(len(plan.system.states) * len(plan.edges) * points, self.method)
        request.progress("discretising")
        problem = Collocation(formulation, plan, start, Scheme(name, points, len(plan.edges) - 1))
        return problem.solution(self._solver(problem, request))


@dataclass(frozen=True)
class ShootingRoute:
    """The compiled model, with the named solver or, if None, a suitable one."""

    name: str | None = None
    method = "shooting"

    def form(self, system: System, wanted: Form) -> Form:
        """Where the states are no unknowns there are no slacks, and less to gain from rescaling."""
        if look_up_solver(self.name).gradient_only or by_gradient(system):
            wanted = replace(wanted, slacks=False, scale_states=not system.step, dormancy=False)
        return replace(wanted, logarithms=False) if by_gradient(system) else wanted

    def solve(self, formulation: Formulation, plan: Plan, request: Request, start: Start) -> Solution:
        check_unknowns(len(plan.system.states) * len(plan.edges), self.method)
        large = formulation.ny > MOST_STATES_AS_UNKNOWNS and _is_large(plan.system)
        if large and self.name == "fatrop":
            raise InputError(
                f"solver.name fatrop takes at most {MOST_STATES_AS_UNKNOWNS} states, and this model has "
                f"{formulation.ny:,}. Use lbfgsb or ipopt."
            )
        name = self.name or ("lbfgsb" if large or not _by_newton(formulation, plan, request) else "")
        if large or look_up_solver(name).gradient_only:
            return solve_by_gradient(name, SingleShooting(formulation, plan, start), request)
        problem = MultipleShooting(formulation, plan, start)
        if name == "fatrop":
            return problem.solution(fatrop(problem, request, {}))
        if not name:
            for options in _fatrop_tries(problem, request):
                with suppress(NotConvergedError):
                    return problem.solution(fatrop(problem, request, options))
        return problem.solution(ipopt(problem, request))


Route = CollocationRoute | ShootingRoute

GRADIENT = ShootingRoute("lbfgsb")


def routes_for(settings: SolverSettings, system: System) -> list[Route]:
    """The routes in the order in which they are tried. What the user names is kept."""
    if settings.chosen_method == "shooting":
        if settings.executable:
            raise InputError(
                'solver.executable needs solver.method = "collocation"; shooting runs inside Python.'
            )
        if settings.name or settings.options:
            return [ShootingRoute(settings.name)]
        return [ShootingRoute(), GRADIENT]
    if settings.names_a_route:
        return [CollocationRoute(settings)]
    if system.step or not by_gradient(system):
        return [CollocationRoute(settings), GRADIENT]
    return [ShootingRoute()] if _is_large(system) else [ShootingRoute(), CollocationRoute(settings)]


def by_gradient(system: System) -> bool:
    """Whether shooting should keep only the controls as unknowns, even under limits."""
    return _is_large(system) or _penalties_are_quicker(system)


def _is_large(system: System) -> bool:
    """An ensemble may be larger, as its members leave their linear algebra sparse."""
    return len(system.states) > MOST_STATES_AS_UNKNOWNS * (1 if system.step else min(system.members, 4))


def _penalties_are_quicker(system: System) -> bool:
    if list_peak_costs(system):
        return False
    if system.step:
        return len(system.states) > _MOST_COHORTS_AS_UNKNOWNS
    # A limit on what the controls use, such as doses, is met by a penalty far sooner than one on a state.
    on_controls = [
        ca.depends_on(each.load - each.bound, system.u) for each in system.limits if each.at is None
    ]
    many_controls = len(system.channels) >= _FEWEST_SHARING
    if any(on_controls) and many_controls:
        return True
    # A penalty method has to smooth the kinks that Newton's method takes exactly.
    suits = system.members == 1 and not system.corner_kinds and (many_controls or all(on_controls))
    return suits and len(system.states) > _MOST_STATES_FOR_NEWTON


def _by_newton(formulation: Formulation, plan: Plan, request: Request) -> bool:
    """Whether a problem that is small enough for either is solved sooner with its states as unknowns."""
    if _penalties_are_quicker(plan.system):
        return False
    if not formulation.only_bounds or any(lever.settings.max_change for lever in plan.levers):
        return True
    # Fast rates cut each interval into many steps, and a solver that keeps the states pays for them all.
    stiff = len(plan.edges) > max(4 * plan.changes[formulation.levers].any(axis=0).sum(), _MANY_STEPS)
    # A rough solve is one of several on a coarse mesh, and from a near start Newton needs few steps.
    return (request.rough or request.near) and not (plan.system.step or stiff)


def _fatrop_tries(problem: MultipleShooting, request: Request) -> list[dict[str, float]]:
    """The options of each try that Fatrop gets before the slower but sturdier Ipopt."""
    too_long = len(problem.program.widths) > _MOST_BLOCKS_PER_STATE * max(problem.nx, 4)
    # Fatrop's blocks are dense, and an ensemble's are not.
    sparse = problem.formulation.system.members > 1 and problem.nx > _LARGE_BLOCK / 2 and not request.rough
    if request.options or too_long or sparse or not problem.nv or not casadi_nlp.CAN_STOP_FATROP:
        return []
    # On large blocks Ipopt is so much slower that Fatrop gets a longer try, from a larger barrier.
    return [{"max_iter": 200}, {"mu_init": 1.0}] if problem.nx > _LARGE_BLOCK else [{"max_iter": 200}]
