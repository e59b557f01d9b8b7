"""Optimise each set of a scenario's controls, with the others idle."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

from epicontrol.analysis.options.measures import Option
from epicontrol.analysis.options.planning import list_broken_rules, plan_option
from epicontrol.api import core
from epicontrol.api.result import Result
from epicontrol.api.solve import simulate_problem, solve_problem
from epicontrol.errors import InfeasibleError, InputError, SolveError
from epicontrol.problem.problem import Problem, prepare_problem
from epicontrol.scenario.settings import IDLE, ControlSettings
from epicontrol.simulation.checks import OBJECTIVE_TOLERANCE
from epicontrol.workers import map_in_workers

NONE = "none"
MOST_CONTROLS = 5
_NO_GAIN = 1e-5

Controls = tuple[str, ...]


def solve_combinations(
    problem: Problem, progress: Callable[[str], None]
) -> tuple[dict[str, Result], list[str]]:
    """Give the result of each set of the free controls, smallest first, by its name. Also gives warnings."""
    free, place = problem.plan.free_controls, problem.scenario.name
    if not free:
        raise InputError(f"{place}: has no free control to combine.")
    if len(free) > MOST_CONTROLS:
        raise InputError(
            f"{place}: {len(free)} controls make {2 ** len(free):,} combinations, and the limit is "
            f'{MOST_CONTROLS} controls. Set controls.NAME.fixed = "idle" for some of {", ".join(free)}.'
        )
    if NONE in free:
        raise InputError(f"{place}: the control {NONE} has the name of the empty combination. Rename it.")
    sets = [each for size in range(len(free) + 1) for each in combinations(free, size)]
    solved = map_in_workers(
        lambda chosen: _solve_combination(_leave_others_idle(problem, chosen)),
        sets,
        report=lambda done: progress(f"{done} of {len(sets)} combinations"),
    )
    results: dict[Controls, Result] = {}
    warnings, within_limits = [], list[Controls]()
    for chosen, (result, remark) in zip(sets, solved, strict=True):
        if remark:
            warnings.append(f"{_name_combination(chosen)} {remark}")
        if result is not None and not remark:
            parts = [results[each] for each in within_limits if set(each) < set(chosen)]
            result = _improve_from_parts(problem, chosen, result, parts)
            within_limits.append(chosen)
        if result is not None:
            results[chosen] = result
    if len(results) < 2:
        raise SolveError(" ".join(warnings))
    return {_name_combination(chosen): result for chosen, result in results.items()}, warnings


def _name_combination(chosen: Controls) -> str:
    return "+".join(chosen) or NONE


def _leave_others_idle(problem: Problem, chosen: Controls) -> Problem:
    """The problem in which only these controls are free. The others keep their past, and nothing else."""
    cleared = dict.fromkeys(set(ControlSettings.model_fields) - {"past", "interval"})
    others = [name for name in problem.plan.free_controls if name not in chosen]
    changes = {"controls": {name: cleared | {"fixed": IDLE} for name in others}}
    return prepare_problem(problem.scenario, changes, solving=True)


def _solve_combination(problem: Problem) -> tuple[Result | None, str]:
    """Give a combination's result, if it has one, and what a warning is to say of it after its name."""
    try:
        if not problem.plan.has_choices:
            result = simulate_problem(problem, None)
            is_within = all(check["passed"] for check in result.run["checks"])
            return result, "" if is_within else "breaks the scenario's limits."
        return solve_problem(problem), ""
    except InfeasibleError:
        planned = plan_option(problem, Option("", (), "optimise", problem.plan.today), lambda _: None)
        if planned.result is None:
            return None, f"has no figures: {planned.failure}"
        return planned.result, "cannot keep the scenario's limits, so its plan makes the excess small."
    except SolveError as error:
        return None, f"has no figures: {error}"


def _improve_from_parts(problem: Problem, chosen: Controls, result: Result, parts: list[Result]) -> Result:
    """Solve again from the best plan with fewer controls, if this one is a local optimum that loses to it.

    If the further controls gain nothing, that plan itself is given, so that rounding cannot part the two.
    """
    sign, size = problem.system.sign, abs(result.objective)
    for rival in sorted(parts, key=lambda each: sign * each.objective):
        if sign * (rival.objective - result.objective) > _NO_GAIN * size:
            break
        own = _leave_others_idle(problem, chosen)
        if not _is_allowed(own, rival):
            continue
        if sign * (result.objective - rival.objective) > OBJECTIVE_TOLERANCE * size:
            with suppress(SolveError):
                again = solve_problem(own, replace(rival, _start=None))
                if sign * (rival.objective - again.objective) > _NO_GAIN * size:
                    return again
        return rival
    return result


def _is_allowed(problem: Problem, rival: Result) -> bool:
    """Whether another combination's plan keeps this one's settings, which may rule out an idle control."""
    try:
        simulated = core.simulate_without_ensemble(problem, rival)
    except (SolveError, InputError):
        return False
    return not list_broken_rules(problem.plan, core.read_result_policy(problem, rival), simulated)
