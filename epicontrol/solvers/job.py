"""One problem to optimise, and the work that every search strategy shares.

A `Job` simulates trial policies, scales and meshes the problem, and solves it from one start, refining the
mesh until the answer passes the check by simulation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import casadi as ca
import numpy as np

from epicontrol.declare.system import Array
from epicontrol.errors import SolveError
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.problem.export import round_trip_policy
from epicontrol.problem.plan import Plan
from epicontrol.scenario.settings import SolverSettings
from epicontrol.simulation import mesh
from epicontrol.simulation.checks import (
    LIMIT_TOLERANCE,
    Check,
    check_objective,
    check_trajectory,
    find_first_negative_state,
    find_nonnegative_states,
)
from epicontrol.simulation.policy import Policy
from epicontrol.simulation.replay import Simulator, Trajectory
from epicontrol.size import MAX_INTERVALS, check_interval_count, check_unknown_count
from epicontrol.solvers.common import (
    NotConvergedError,
    Progress,
    SolveRequest,
    prefix_progress_messages,
    with_deadline,
)
from epicontrol.solvers.routes import (
    ReducedRoute,
    Route,
    ShootingRoute,
    choose_routes,
    has_few_decisions_and_many_states,
    prefers_single_shooting,
)
from epicontrol.transcription.form import FormulationOptions
from epicontrol.transcription.formulation import Formulation
from epicontrol.transcription.refinement import refine_around_switches, refine_mesh
from epicontrol.transcription.solution import Solution, StartingPoint
from epicontrol.transcription.stages import refine_mesh_for_stability

_MOST_REFINEMENTS = 10
_FEWEST_INTERVALS = 40
_INEXACT_SLACK = 1e-4
_ROUNDING = 1e-9


class _NotVerifiedError(NotConvergedError):
    """The solver converged, but its answer does not hold up in simulation."""


@dataclass(frozen=True)
class Optimum:
    """A solver's solution that has passed the check by simulation, with that simulation and its checks."""

    solution: Solution
    run: Trajectory
    checks: list[Check]
    method: str

    @property
    def cost(self) -> float:
        """The objective, as a quantity to minimise."""
        return self.run.system.sign * self.run.objective


class Job:
    """One problem to optimise, with its solver settings, its deadline, and caches that all attempts share."""

    def __init__(
        self, plan: Plan, settings: SolverSettings, progress: Progress, simulator: Simulator | None = None
    ) -> None:
        self.plan, self.settings, self.progress = plan, settings, with_deadline(settings.time_limit, progress)
        self.system = plan.system
        self.routes = choose_routes(settings, plan)
        self.route = self.routes[0]
        self.is_reduced = isinstance(self.route, ReducedRoute)
        self._integrates_often = (
            self.is_reduced or prefers_single_shooting(self.system)
        ) and not self.system.step
        self.simulator = simulator or Simulator(plan.system)
        self._constants: dict[float, Trajectory | None] = {}
        self._formulations: dict[FormulationOptions, Formulation] = {}
        points = 1 if self.system.step or self.route.method == "shooting" else settings.points
        times = max(len(plan.edges), np.ptp(plan.edges) / (self.system.step or settings.step or np.inf))
        check_interval_count(times - 1)
        check_unknown_count(len(self.system.states) * times * points, self.route.method)

    def with_plan(self, plan: Plan) -> "Job":
        """The job for another plan of the same equations. It shares the deadline and the simulator."""
        return Job(plan, self.settings, self.progress, self.simulator)

    @cached_property
    def strongest_controls(self) -> Array:
        """Each control's strongest value on each interval: the finite bound furthest from its idle value."""
        plan = self.plan
        lower, upper = (np.where(np.isfinite(bound), bound, plan.idle) for bound in (plan.lower, plan.upper))
        return np.where(upper - plan.idle >= plan.idle - lower, upper, lower)

    def make_policy_at_intensity(self, intensity: float | Array) -> Policy:
        """The policy that goes the share `intensity` of the way from no intervention to the strongest."""
        plan = self.plan
        values = plan.idle + intensity * (self.strongest_controls - plan.idle)
        # Controls may share a supply, such as daily doses, and hundreds of them at half strength would use
        # many times that supply. So in a large continuous-time model they are scaled down to fit it.
        return plan.make_policy(
            plan.make_admissible(scale_controls_to_supply(plan, values) if self._integrates_often else values)
        )

    def simulate_constant_policy(self, intensity: float) -> Trajectory | None:
        """Simulate, at low accuracy, a policy that holds every control at the same `intensity` throughout.

        An intensity of 0 is no intervention and 1 is the strongest. Returns None if the model diverges.
        """
        if intensity not in self._constants:
            self._constants[intensity] = self.simulate(self.make_policy_at_intensity(intensity), rough=True)
        return self._constants[intensity]

    def find_cheaper_constant_policy(self, cost: float) -> Trajectory | None:
        """The best constant policy simulated so far, if it passes the checks and costs less than `cost`."""
        sign = self.system.sign
        runs = [run for run in self._constants.values() if run is not None and sign * run.objective < cost]
        for rough in sorted(runs, key=lambda run: sign * run.objective):
            run = (
                self.simulate(round_trip_policy(self.plan, rough.policy)) if rough.worst_excess <= 0 else None
            )
            if run is not None and self.is_cheaper_and_allowed(run, cost):
                return run
        return None

    def is_cheaper_and_allowed(self, run: Trajectory, cost: float) -> bool:
        """Whether a simulation costs less than `cost`, and passes the checks without using their margins."""
        return (
            self.system.sign * run.objective < cost
            and run.worst_excess <= _ROUNDING
            and self._keeps_max_change(run.policy)
            and all(check.passed for check in check_trajectory(run))
        )

    def _keeps_max_change(self, policy: Policy) -> bool:
        """Whether a policy keeps to each control's `max_change`, as it may not just after a past."""
        plan = self.plan
        steps = np.abs(np.diff(plan.project_policy(policy), prepend=np.nan))
        return all(
            (steps[row, plan.find_limited_changes(row)] <= lever.settings.max_change * lever.interval).all()
            for row, lever in enumerate(plan.levers)
            if lever.settings.max_change is not None
        )

    def describe_negative_state(self) -> str | None:
        """A sentence for an error message about a state that falls below zero, or None if none does.

        It looks at the constant policies that have been simulated so far.
        """
        runs = [run for run in self._constants.values() if run is not None]
        lacks = [
            lack
            for run in runs
            if (lack := find_first_negative_state(run, find_nonnegative_states(self.system)))
        ]
        if not lacks:
            return None
        name, time = max(lacks, key=lambda lack: lack[1])
        return (
            f"{name} runs out, and falls below zero near time {time:.4g}. A state does so under {len(lacks)} "
            f"of the {len(runs)} constant policies tried. Let what leaves it slow down as it empties."
        )

    def simulate(self, policy: Policy, rough: bool = False) -> Trajectory | None:
        """Simulate a policy, or return None if the model diverges under it."""
        self.progress.check()
        try:
            run = (self.simulator.rough if rough else self.simulator)(policy)
        except SolveError:
            return None
        return run if np.isfinite(run.objective) else None

    @cached_property
    def reference_runs(self) -> list[Trajectory]:
        """Simulations of simple policies, from which the scales of the states and the cost are taken."""
        runs = [
            run for intensity in (0.5, 0.0) if (run := self.simulate_constant_policy(intensity)) is not None
        ]
        if (
            not runs
            and (run := self.simulate(self.plan.make_policy(self.fill_in_guessed_controls(0.9)))) is not None
        ):
            runs = [run]
        if not runs:
            raise SolveError(
                "the model diverges under every policy that we simulated. Give the controls a `guess`."
            )
        return runs

    def fill_in_guessed_controls(self, intensity: float) -> Array:
        """The control values that the scenario guesses, filled in at this intensity where it gives none."""
        plan = self.plan
        return plan.make_admissible(
            np.where(
                np.isnan(plan.guess),
                plan.project_policy(self.make_policy_at_intensity(intensity)),
                plan.guess,
            )
        )

    @cached_property
    def typical_cost(self) -> float:
        """A scale for the objective: the smallest cost of a reference simulation, unless negligible."""
        sizes = [float(np.abs(run.weighted_costs).sum()) for run in self.reference_runs]
        return min((size for size in sizes if size > 1e-6 * max(sizes)), default=1.0)

    def formulate(self, form: FormulationOptions, route: Route) -> Formulation:
        """Build the scaled, smoothed problem that a solver is given, or return it from the cache.

        `route`, the solution method, first switches off any of the options in `form` that do not suit it.
        """
        form = route.adapt_options(self.system, form)
        if form not in self._formulations:
            self._formulations[form] = Formulation(self.plan, self.reference_runs, self.typical_cost, form)
        return self._formulations[form]

    @cached_property
    def steps_for_dates(self) -> int:
        """How many equal steps resolve the pulses whose dates are chosen; 0 if there are none."""
        return mesh.count_steps_for_dates(self.system, self.plan.statics)

    def choose_first_mesh(
        self, plan: Plan, formulation: Formulation, route: Route, start: StartingPoint, rough: bool = False
    ) -> Plan:
        """The plan on the first mesh to try: cut at the model's events, and into short enough steps."""
        if self.system.step:
            return plan
        span = self.system.horizon - self.system.start
        longest = span / max(_FEWEST_INTERVALS, self.steps_for_dates)
        if self.settings.step and not rough:
            longest = self.settings.step
        check_interval_count(span / longest)
        edges = mesh.merge_times(
            self.system, plan.edges, self.simulator.landmarks, formulation.system.breakpoints
        )
        plan = plan.with_finer_mesh(mesh.split_intervals(edges, np.diff(edges) / longest))
        if route.method == "shooting":
            y = start.interpolate_scaled_states(formulation, mesh.find_midpoints(plan.edges))
            u = plan.project_policy(start.policy)[formulation.levers] / formulation.control_scale
            # `reach` limits the Runge-Kutta step times the model's fastest rate. It is doubled, for speed, in
            # low-accuracy solves and large models. That is still stable, and a final answer that proves
            # inaccurate is solved again on a finer mesh.
            reach = 1.6 if rough or self._integrates_often else 0.8
            if isinstance(route, ReducedRoute) and not rough:
                reach = 1.1
            plan = plan.with_finer_mesh(
                refine_mesh_for_stability(formulation, plan, y, u, start.policy.statics, reach)
            )
        return plan

    def make_rough_solver(
        self,
        plan: Plan,
        form: FormulationOptions,
        start: StartingPoint,
        rough: bool = True,
        route: Route | None = None,
    ) -> Callable[[StartingPoint], Solution]:
        """Make a function that solves quickly from a given start, to find starts for the real solve.

        It uses shooting, and ignores the user's solver and options. `start` serves here only to choose the
        mesh and the solver's settings.
        """
        route = route or (
            ReducedRoute()
            if self.is_reduced or has_few_decisions_and_many_states(self.plan)
            else ShootingRoute()
        )
        formulation = self.formulate(form, route)
        request = SolveRequest(
            start.near, rough=rough, progress=prefix_progress_messages(self.progress, "finding a start")
        )
        return partial(
            route.solve, formulation, self.choose_first_mesh(plan, formulation, route, start, rough), request
        )

    def solve_and_verify(
        self, start: StartingPoint, form: FormulationOptions, route: Route | None = None
    ) -> Optimum:
        """Solve from one start, and refine the mesh until a simulation of the policy agrees with the solver.

        Raises `NotConvergedError` if the solver fails, or the two never agree.
        """
        route = route or self.route
        plan = self.choose_first_mesh(self.plan, self.formulate(form, route), route, start)
        history: list[float] = []
        errors: list[float] = []
        for _ in range(_MOST_REFINEMENTS):
            formulation = self.formulate(form, route)
            request = SolveRequest(start.near, options=self.settings.options, progress=self.progress)
            solution = route.solve(formulation, plan, request, start)
            history += solution.run.history
            solution = replace(solution, run=replace(solution.run, history=history))
            self.progress("checking by simulation")
            try:
                run = self.simulator(round_trip_policy(self.plan, solution.policy))
            except SolveError as error:
                raise _NotVerifiedError(f"the solver's answer fails the check: {error}".rstrip(".")) from None
            checks = [check_objective(run, solution.objective, self.typical_cost), *check_trajectory(run)]
            failed = [check for check in checks if not check.passed]
            if not failed:
                return Optimum(solution, run, checks, route.method)
            remedy = self._choose_refinement(solution, run, form, failed)
            errors.append(max(check.value / (check.tolerance or 1.0) for check in failed))
            # If three refinements have not halved the error, the mesh is not its cause, so refining stops.
            if remedy is None or (len(errors) > 3 and errors[-1] > errors[-4] / 2):
                break
            # The next solve starts from the simulation, not the solver's answer, because only the simulation
            # has values of the states at the new mesh points.
            plan, form = remedy
            start = make_start_from(run, near=True)
        raise _NotVerifiedError(
            f"the solver's answer fails the check by simulation ({'; '.join(map(str, failed))})"
        )

    def _choose_refinement(
        self, solution: Solution, run: Trajectory, form: FormulationOptions, failed_checks: list[Check]
    ) -> tuple[Plan, FormulationOptions] | None:
        """The mesh and formulation options to try after an answer fails its check; None to give up."""
        plan = solution.plan
        if solution.slack_gap > _INEXACT_SLACK:
            return plan, replace(form, slacks=False)
        if solution.formulation.smoothed:
            form = replace(form, sharpness=form.sharpness * 10)
        if self.system.step:
            return (plan, form) if solution.formulation.smoothed else None
        inaccurate = any(check.kind == "objective" for check in failed_checks)
        excess = max(check.value for check in failed_checks)
        edges = refine_mesh(solution, LIMIT_TOLERANCE / 2, inaccurate, excess)
        edges = mesh.merge_times(
            self.system, edges, refine_around_switches(run, plan.edges, solution.formulation.switch_widths)
        )
        return (plan.with_finer_mesh(edges), form) if len(edges) < MAX_INTERVALS / 5 else None


def make_start_from(run: Trajectory, near: bool = False) -> StartingPoint:
    """A solver's starting point, made of a simulation's policy and states."""
    return StartingPoint(run.policy, run.times, run.x, near)


def scale_controls_to_supply(plan: Plan, values: Array) -> Array:
    """Move control values towards idle just enough to meet each limit that is linear in the controls alone.

    A daily supply of doses is such a limit.
    """
    system = plan.system
    others, middles = ca.vertcat(system.x, system.s, system.k), mesh.find_midpoints(plan.edges)
    for limit in system.limits:
        excess = limit.load - limit.bound
        if limit.equality or limit.at is not None or ca.depends_on(excess, others):
            continue
        if not ca.is_linear(excess, system.u):
            continue
        function, signals = system.make_exact_function(excess), system.evaluate_signals(middles, middles)
        at_rest, asked = (
            evaluate_columns(function, 0, plan.make_policy(each).values, 0, signals, system.theta_values)[0][
                0
            ]
            for each in (plan.idle, values)
        )
        share = np.divide(
            at_rest, at_rest - asked, out=np.ones(len(middles)), where=(asked > 0) & (at_rest <= 0)
        )
        rows = np.unique(np.asarray(plan.row_by_channel)[ca.which_depends(excess, system.u, 1, False)])
        values = values.copy()
        values[rows] = (plan.idle + share * (values - plan.idle))[rows]
    return values
