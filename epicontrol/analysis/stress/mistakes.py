"""The usual stress test: a policy that meets wrong parameters, starts late, or is followed only in part."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.api.core import read_result_policy
from epicontrol.api.result import Result
from epicontrol.futures.draws import (
    SPREAD,
    Future,
    describe_future,
    draw_delay_and_noncompliance,
    draw_samples,
    format_value,
    is_transmission,
    list_extreme_values,
    list_nearby_parameter_values,
)
from epicontrol.futures.members import (
    FutureModels,
    find_influential_parameters,
    simulate_after_past,
    simulate_within_bounds,
)
from epicontrol.futures.outcomes import (
    Outcome,
    Outcomes,
    collect_outcomes,
    label_future,
    measure_outcome,
    tabulate_quantile_bands,
    tabulate_risk,
    tabulate_risk_from_today,
)
from epicontrol.present.view import pluralise_unit
from epicontrol.problem.family import ModelInstance
from epicontrol.problem.past import with_past
from epicontrol.problem.plan import Plan
from epicontrol.problem.problem import Problem
from epicontrol.result.data import Findings
from epicontrol.result.today import name_from_today
from epicontrol.scenario.uncertainty_settings import Uncertainty
from epicontrol.simulation import mesh
from epicontrol.simulation.mesh import choose_weeklike_interval
from epicontrol.simulation.policy import Policy, evaluate_control_bounds, find_time_stretch

QUANTILES = {"p05": 0.05, "p25": 0.25, "median": 0.5, "p75": 0.75, "p95": 0.95}
_PARAMETERS, _LATE, _LAX, _ALL = "wrong parameters", "late start", "partial compliance", "all together"
_UNCHANGED = 1e-6
_RULE_AS_CALENDAR = (
    "the alert rule does not react here. Its levels in the planned course are replayed as a fixed calendar, "
    "so these are not the rule's risks. To play the rule, use `epicontrol rule SCENARIO --policy rule.csv` "
    "or, for a model with flows, `stress --stochastic`."
)


def run_mistake_stress_test(
    problem: Problem, result: Result, delay: float | None, compliance: float, progress: Callable[[str], None]
) -> Findings:
    """Stress a policy with wrong parameters, a late start and partial compliance.

    Each mistake is tried alone at its worst, and then all of them together at random.
    """
    uncertainty, policy = problem.scenario.uncertainty, read_result_policy(problem, result)
    delay = choose_weeklike_interval(problem.system) if delay is None else delay
    has_past = problem.plan.system.plans_from_today
    varied = f"{', '.join(uncertainty.names)} as [uncertainty] says"
    if not uncertainty.names:
        uncertainty = replace(
            uncertainty, lists=find_influential_parameters(problem, policy, progress, has_past)
        )
        varied = (
            f"each parameter that drives the epidemic by up to {SPREAD:.0%}, as there is no [uncertainty]"
        )

    extremes = list_extreme_values(uncertainty)
    ranked = dict(extremes)
    if has_past:
        nearby = list_nearby_parameter_values(problem.scenario, (), with_paths=True)
        ranked |= {
            name: ends for name, ends in nearby.items() if is_transmission(name) and name not in ranked
        }
    mistakes = _PolicyStressTester(FutureModels(problem, ranked), policy, delay, compliance)
    ranking, warnings = mistakes.rank_mistakes(ranked, progress)
    sampled, failures = mistakes.sample_mistakes(uncertainty, progress)
    warnings += failures
    if "rule" in result.tables:
        warnings.append(_RULE_AS_CALENDAR)
    note = (
        f"{uncertainty.samples} samples vary {varied if extremes else 'no parameter'}; the start by up "
        f"to {delay:g} {pluralise_unit(problem.system.time_unit)}; and compliance from "
        f"{compliance:.0%} to 100%."
    )
    record = {
        "delay": delay,
        "compliance": compliance,
        "samples": uncertainty.samples,
        "seed": uncertainty.seed,
        "parameters": {name: list(map(format_value, listed)) for name, listed in extremes.items()},
    }
    notes = [note]
    if has_past and (spent := [name for name in ranked if name in mistakes.without_effect]):
        notes.append(f"from today, a change in {', '.join(spent)} alone does nothing, so it is not ranked.")
    return Findings(dict(sorted((sampled | ranking).items())), notes, warnings, record)


class _PolicyStressTester:
    """Replays one policy with wrong parameters, up to `delay` late, and at down to `compliance` strength."""

    def __init__(self, models: FutureModels, policy: Policy, delay: float, compliance: float) -> None:
        self._models, self._policy, self._delay, self._compliance = models, policy, delay, compliance
        self._course = models.simulate({}, policy)
        self._planned = measure_outcome(self._course, with_curves=True)
        self._uncertain = models.problem.scenario.uncertainty.names
        self._has_past = self._course.system.plans_from_today
        self.without_effect: set[str] = set()
        """The parameters that act only before today, as `rank_mistakes` finds them."""

    def _replay_policy(
        self,
        member: ModelInstance,
        delay: float = 0.0,
        compliance: float = 1.0,
        *,
        drawn: Future | None = None,
        with_curves: bool = False,
    ) -> Outcome:
        """Replay the policy in a model. Any past is the scenario's own, or that of the `drawn` values."""
        policy = with_delay_and_compliance(self._models.problem.plan, self._policy, delay, compliance)
        if member is self._models.own or (drawn and drawn.keys() == set(self._uncertain)):
            course = simulate_within_bounds(member.simulator, policy)
        else:
            past = self._models.simulate(drawn, policy) if drawn and self._has_past else self._course
            course = simulate_after_past(past, member.simulator, policy)
        return measure_outcome(course, with_curves=with_curves)

    def rank_mistakes(
        self, extremes: dict[str, list[Any]], progress: Callable[[str], None]
    ) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """Replay the policy with one thing wrong at a time, and return a ranked table and any warnings.

        The cases are each parameter at its `extremes`, the longest delay and the lowest compliance. They are
        ranked by their largest relative change in deaths, else in a load, else in the objective.
        """
        own = self._models.own
        # Build the models before the replays, so that a parameter value which the model refuses is an error
        # and not a warning.
        trials = [
            (name, value, partial(self._replay_policy, self._models({name: value})))
            for name, listed in extremes.items()
            for value in listed
        ]
        if self._delay:
            trials.append((_LATE, self._delay, partial(self._replay_policy, own, delay=self._delay)))
        if self._compliance < 1:
            trials.append(
                (_LAX, self._compliance, partial(self._replay_policy, own, compliance=self._compliance))
            )
        factors, values, replays = zip(*trials, strict=True) if trials else ((), (), ())
        outcomes = collect_outcomes(
            [{factor: value} for factor, value in zip(factors, values, strict=True)],
            ["alone"],
            lambda place: {"alone": replays[place]()},
            lambda done: progress(f"varying {factors[done - 1]}"),
        )["alone"]

        if self._has_past:
            planned = list(self._planned.figures.values())
            self.without_effect = set(extremes) - {
                factors[place]
                for place in range(len(factors))
                if place in outcomes.failures
                or not np.allclose(list(outcomes.found[place].figures.values()), planned, _UNCHANGED, 0)
            }
            outcomes = outcomes.keep_only(
                [at for at, name in enumerate(factors) if name not in self.without_effect]
            )
        tables = {"stress_ranking": _rank_outcomes(outcomes, self._planned)}
        if self._has_past:
            ahead = _rank_outcomes(outcomes.count_from_today(), self._planned.count_from_today())
            tables |= name_from_today({"stress_ranking": ahead})
        return tables, [
            f"{describe_future(outcomes.futures[place])} is left out of the ranking: {why}"
            for place, why in outcomes.failures.items()
        ]

    def sample_mistakes(
        self, uncertainty: Uncertainty, progress: Callable[[str], None]
    ) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """Replay the policy with random mistakes, of each kind alone and of all kinds together.

        Returns the tables of risk, of quantiles over time and of samples, by name, and then warnings.
        """
        futures, own = draw_samples(self._models.problem.scenario, uncertainty), self._models.own
        lateness, laxity = draw_delay_and_noncompliance(uncertainty).T
        delays, shares = self._delay * lateness, 1 - (1 - self._compliance) * laxity
        is_present = {_PARAMETERS: uncertainty.names, _LATE: self._delay > 0, _LAX: self._compliance < 1}
        sources = [name for name, present in is_present.items() if present]
        cases = [*sources, _ALL] if len(sources) > 1 else [_ALL]

        def replay_sample(place: int) -> dict[str, Outcome]:
            member, delay, share = self._models(futures[place]), delays[place], shares[place]
            mistakes = {
                _PARAMETERS: (member, 0.0, 1.0),
                _LATE: (own, delay, 1.0),
                _LAX: (own, 0.0, share),
                _ALL: (member, delay, share),
            }
            # A fit's draw agrees with the data only as a whole, so it brings its own past.
            drawn = {name: futures[place][name] for name in uncertainty.draws}
            return {
                case: self._replay_policy(*mistakes[case], drawn=drawn, with_curves=case == _ALL)
                for case in cases
            }

        found = collect_outcomes(
            futures, cases, replay_sample, lambda done: progress(f"sample {done} of {len(futures)}")
        )
        together = found[_ALL]
        together.require_any_success("samples")
        rows = [
            {
                "sample": place + 1,
                **label_future(futures[place]),
                "delay": delays[place],
                "compliance": shares[place],
                **each.figures,
            }
            for place, each in together.found.items()
        ]
        found = {"as planned": Outcomes([{}], {0: self._planned}), **found}
        fan = tabulate_quantile_bands(
            self._course.report_times, together.stack_curves(), QUANTILES, self._planned.curves
        )
        tables = {"stress": tabulate_risk(found), "stress_fan": fan, "stress_samples": pd.DataFrame(rows)}
        if self._has_past:
            tables |= name_from_today({"stress": tabulate_risk_from_today(found)})
        return tables, together.warn_of_failures()


def _rank_outcomes(outcomes: Outcomes, planned: Outcome) -> pd.DataFrame:
    """Tabulate futures that each have one thing wrong, by how far that moves the outcome from the plan."""
    figures, rows = planned.figures, []
    measure = next((name for name, value in figures.items() if value and name != "objective"), "objective")
    for place, each in outcomes.found.items():
        ((factor, value),) = outcomes.futures[place].items()
        change = (each.figures[measure] - figures[measure]) / (abs(figures[measure]) or 1.0)
        labels: dict[str, Any] = {"factor": factor, "value": format_value(value)}
        rows.append({**labels, **each.figures, f"change_in_{measure}": change})
    table = pd.DataFrame(rows)
    if not rows:
        return table
    sizes = table[f"change_in_{measure}"].abs().groupby(table["factor"], sort=False).max()
    table.insert(0, "rank", table["factor"].map(sizes.rank(method="first", ascending=False)).astype(int))
    return table.sort_values("rank", kind="stable", ignore_index=True)


def with_delay_and_compliance(plan: Plan, policy: Policy, delay: float, compliance: float) -> Policy:
    """Return the policy as carried out `delay` late and at `compliance` times its strength.

    The controls' past is unchanged. So is any period in which the scenario fixes a control's value, unless
    the scenario fixes every control throughout.
    """
    if not delay and compliance == 1:
        return policy
    system, lag = plan.system, delay / find_time_stretch(plan.system, policy.statics)
    edges = mesh.merge_times(system, plan.edges, policy.edges, policy.edges + lag)
    inside, intended = mesh.find_midpoints(edges), policy.with_edges(edges).values
    effort = policy.values - evaluate_control_bounds(system, policy.edges)[2]
    # Until the delayed policy starts, the measures that were in force today go on.
    followed = np.maximum(inside - lag, plan.today - 1e-9 * (system.horizon - system.start))
    earlier = effort[:, mesh.find_intervals(policy.edges, followed)] * (followed > system.start)
    values = evaluate_control_bounds(system, edges)[2] + compliance * earlier
    if plan.free.any():
        pinned = plan.make_policy(np.where(plan.free, np.nan, plan.lower)).values
        # `min_duration` can force a control to keep its last past level for a while after today, which makes
        # its bounds equal there. The user did not fix that value, so unmark it (NaN) to let the delay and
        # compliance apply.
        holds = [bool(plan.levers[owner].settings.min_duration) for owner in plan.row_by_channel]
        pinned[np.array(holds)[:, None] & (pinned != plan.make_resting_policy().values)] = np.nan
        values = np.where(
            np.isclose(pinned[:, mesh.find_intervals(plan.edges, inside)], intended), intended, values
        )
    return with_past(plan, Policy(edges, values, policy.statics))
