"""The user's own model, discretised and ready for a solver of theirs."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from epicontrol.audit.audit import audit
from epicontrol.declare.build import explaining
from epicontrol.errors import InputError, SolveError
from epicontrol.evaluate.memory import rare_collection
from epicontrol.expand.model import expanded, require_expandable
from epicontrol.problem.problem import prepare
from epicontrol.scenario.settings import SolverSettings
from epicontrol.size import check_unknowns
from epicontrol.solvers.job import Job, start_from
from epicontrol.solvers.optimise import first_start
from epicontrol.transcription.form import Form


@rare_collection()
def discretise(scenario: Any, overrides: Mapping[str, Any] | None = None) -> Any:
    """The scenario's own `ConcreteModel`, with `pyomo.dae` applied, ready for any Pyomo solver.

    It gains an objective, the caps and budgets, and controls that are constant on their intervals. Its
    variables start from a simulation. Check the answer with `simulate(scenario, policy=model)`.
    """
    problem = prepare(scenario, overrides)
    plan, system, settings = problem.plan, problem.plan.system, problem.scenario.settings.solver
    per_interval = len(system.states) * (1 if system.step else settings.points)
    with explaining(problem.scenario):
        if problem.scenario.uncertainty.names:
            raise InputError(f"{problem.scenario.locate_key('uncertainty')}: discretise() makes no ensemble.")
        require_expandable(plan, settings)
        check_unknowns(per_interval * len(plan.edges), "collocation")
        job = Job(plan, SolverSettings(method="shooting", step=settings.step), lambda _: None)
        run = job.simulator(job.references[0].policy)
        if plan.has_choices and system.costs:
            with suppress(SolveError):
                better = first_start(job).policy
                run = job.simulator(plan.make_policy(plan.values_of(better), better.statics))
        audit(run)
        formulation = job.formulate(Form(), job.route)
        fine = job.meshed(plan, formulation, job.route, start_from(run))
        check_unknowns(per_interval * len(fine.edges), "collocation")
        return expanded(fine, run, settings, formulation.states.proportional)
