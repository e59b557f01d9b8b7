"""The user's own model, discretised and ready for a solver of theirs."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from epicontrol.audit.audit import audit_trajectory
from epicontrol.declare.build import explain_scenario_errors
from epicontrol.errors import InputError, SolveError
from epicontrol.evaluate.memory import collect_garbage_rarely
from epicontrol.expand.model import discretise_in_place, require_discretisable
from epicontrol.problem.problem import prepare_problem
from epicontrol.scenario.settings import SolverSettings
from epicontrol.size import check_unknown_count
from epicontrol.solvers.job import Job, make_start_from
from epicontrol.solvers.optimise import find_start_near_optimum
from epicontrol.transcription.form import FormulationOptions


@collect_garbage_rarely()
def discretise(scenario: Any, overrides: Mapping[str, Any] | None = None) -> Any:
    """The scenario's own `ConcreteModel`, with `pyomo.dae` applied, ready for any Pyomo solver.

    It gains an objective, the caps and budgets, and controls that are constant on their intervals. Its
    variables start from a simulation. Check the answer with `simulate(scenario, policy=model)`.
    """
    problem = prepare_problem(scenario, overrides)
    plan, system, settings = problem.plan, problem.plan.system, problem.scenario.settings.solver
    per_interval = len(system.states) * (1 if system.step else settings.points)
    with explain_scenario_errors(problem.scenario):
        if problem.scenario.uncertainty.names:
            raise InputError(f"{problem.scenario.locate_key('uncertainty')}: discretise() makes no ensemble.")
        require_discretisable(plan, settings)
        check_unknown_count(per_interval * len(plan.edges), "collocation")
        job = Job(plan, SolverSettings(method="shooting", step=settings.step), lambda _: None)
        run = job.simulator(job.reference_runs[0].policy)
        if plan.has_choices and system.costs:
            with suppress(SolveError):
                better = find_start_near_optimum(job).policy
                run = job.simulator(plan.make_policy(plan.project_policy(better), better.statics))
        audit_trajectory(run)
        formulation = job.formulate(FormulationOptions(), job.route)
        fine = job.choose_first_mesh(plan, formulation, job.route, make_start_from(run))
        check_unknown_count(per_interval * len(fine.edges), "collocation")
        return discretise_in_place(fine, run, settings, formulation.states.strictly_positive_states)
