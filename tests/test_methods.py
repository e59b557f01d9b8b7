"""The two methods against each other, and their derivatives against finite differences."""

import numpy as np
import pytest

import epicontrol as ec
from epicontrol.problem.problem import prepare_problem
from epicontrol.solvers.job import Job, make_start_from
from epicontrol.solvers.routes import ShootingRoute
from epicontrol.transcription.collocation import Collocation
from epicontrol.transcription.dae import DiscretisationScheme
from epicontrol.transcription.form import FormulationOptions
from epicontrol.transcription.multiple_shooting import MultipleShooting
from epicontrol.transcription.single_shooting import SingleShooting

FEW_BANDS = {"parameters.age_groups": ["0-24", "25-59", "60+"]}
EVERY_MODEL = {
    "bonnans2020/test7": {},
    "bonnans2020/vaccination": {},
    "bonnans2020/detection": {},
    "bonnans2020/hospital_age": {},
    "bonnans2020/combined": {},
    "charpentier2020/all_levers": {},
    "charpentier2020/by_age": {},
    "miclo2020/example": {},
    "miclo2020/death_cost": {},
    "miclo2020/types": {},
    "sir_practical/quadratic": {},
    "richard2020/hard_cap": {},
    "richard2020/vaccination": FEW_BANDS,
    "richard2020/by_setting": FEW_BANDS,
}


def ingredients(name, overrides, slacks):
    problem = prepare_problem(name, {"horizon": 30, **overrides})
    job = Job(problem.plan, problem.scenario.settings.solver, lambda _: None)
    start = make_start_from(job.simulate_constant_policy(0.3))
    formulation = job.formulate(FormulationOptions(slacks=slacks), ShootingRoute())
    return formulation, job.choose_first_mesh(job.plan, formulation, ShootingRoute(), start), start


def slope(function, point, direction, step=1e-6):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_the_adjoint_gradient_matches_finite_differences(name):
    formulation, plan, start = ingredients(name, EVERY_MODEL[name], slacks=False)
    problem = SingleShooting(formulation, plan, start)
    point = problem.arguments["x0"] / problem.scale
    direction = np.random.default_rng(0).normal(size=len(point)) / problem.scale
    expected = slope(lambda each: problem(each)[0], point, direction)
    assert problem(point)[1] @ direction == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("method", ["collocation", "shooting"])
@pytest.mark.parametrize("name", ["bonnans2020/test7", "charpentier2020/all_levers"])
def test_the_assembled_jacobian_and_hessian_match_finite_differences(name, method):
    formulation, plan, start = ingredients(name, {}, slacks=True)
    if method == "shooting":
        problem = MultipleShooting(formulation, plan, start)
    else:
        scheme = ("forward", 1) if formulation.system.step else ("legendre", 2)
        problem = Collocation(formulation, plan, start, DiscretisationScheme(*scheme, len(plan.edges) - 1))
    program, point = problem.program, problem.arguments["x0"]
    generator = np.random.default_rng(0)
    direction, multipliers = generator.normal(size=program.size), generator.normal(size=program.height)

    def lagrangian(each):
        objective, rows = program.evaluate(each)
        return 2 * objective + multipliers @ rows

    def times(assembly, nonzeros):
        rows, columns = assembly.pattern.get_triplet()
        return np.bincount(rows, nonzeros * direction[columns], assembly.pattern.size1())

    gradient, terms = program.evaluate_second_derivatives(point, 2.0, multipliers)
    hessian = program.make_hessian_assembler(symmetric=True)
    assert gradient @ direction == pytest.approx(slope(lagrangian, point, direction, 1e-7), rel=1e-5)
    for found, function in (
        (
            times(program.jacobian, program.evaluate_first_derivatives(point)[1]),
            lambda each: program.evaluate(each)[1],
        ),
        (
            times(hessian, hessian(terms)),
            lambda each: program.evaluate_second_derivatives(each, 2.0, multipliers)[0],
        ),
    ):
        expected = slope(function, point, direction, 1e-7)
        assert found == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("name", ["bonnans2020/test7", "charpentier2020/lockdown", "miclo2020/example"])
def test_collocation_and_shooting_agree(solved, name):
    shot, collocated = solved(name), ec.solve(name)
    assert (shot.run["method"], collocated.run["method"]) == ("shooting", "collocation")
    assert collocated.objective == pytest.approx(shot.objective, rel=1e-4)


@pytest.mark.parametrize("guess", [0, 0.3, 0.6, 0.8])
def test_the_charpentier_lockdown_solves_from_constant_starts(guess):
    result = ec.solve("charpentier2020/lockdown", {"controls.lockdown.guess": guess})
    assert result.objective == pytest.approx(270.347, rel=1e-3)


@pytest.mark.parametrize("solver", ["ipopt", "fatrop", "lbfgsb"])
def test_each_shooting_solver_meets_a_cap_at_the_same_cost(solver):
    daily = {"controls.transmission.interval": 1}
    result = ec.solve("miclo2020/example", {**daily, "solver.name": solver, "solver.method": "shooting"})
    assert result.run["solver"] == solver
    assert result.objective == pytest.approx(ec.solve("miclo2020/example", daily).objective, rel=2e-3)


def test_a_start_from_a_neighbour_gives_the_cold_optimum(solved):
    changed = {"parameters.infected_cap": 0.21, "solver.method": "shooting"}
    warm = ec.solve("miclo2020/example", changed, start=solved("miclo2020/example"))
    assert warm.objective == pytest.approx(ec.solve("miclo2020/example", changed).objective, rel=1e-5)


@pytest.mark.parametrize("interval", [5, 14])
def test_a_quasi_newton_solve_does_not_stop_short(interval):
    held = {"controls.lockdown.interval": interval}
    first = ec.solve("richard2020/cost_medium", held)
    again = ec.solve("richard2020/cost_medium", held, start=first)
    assert first.objective == pytest.approx(again.objective, rel=1e-4)
    assert 82_122 < first.objective < 83_696, "between daily levels, and ten-year groups for three weeks"


@pytest.mark.parametrize("solver", [{}, {"solver.method": "shooting"}, {"solver.name": "pounce"}])
def test_a_tiny_objective_at_a_bound_is_that_of_no_lockdown(solver):
    values = {"free_transmission": 0.15, "initial_infected": 700, "control_weight": 0.3}
    mild = {"horizon": 100, "parameters": values, "controls.transmission.interval": 1}
    expected = ec.simulate("sir_practical/quadratic", mild).objective
    assert ec.solve("sir_practical/quadratic", mild | solver).objective == pytest.approx(expected, rel=1e-4)
