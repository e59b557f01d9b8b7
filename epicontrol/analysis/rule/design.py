"""Search for the rule with the least mean cost whose chance of breaking a limit stays under the risk.

A rule's cost is a step function of its thresholds, so the search is by differential evolution. It begins on a
few futures and goes on with more. A last set, which the search never saw, then sets the margin of safety.
"""

from collections.abc import Callable
from math import ceil, log
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution
from scipy.stats import qmc

from epicontrol.analysis.rule.candidates import RuleSearchSpace
from epicontrol.analysis.rule.quick import QuickRuleSimulator, pick_rules
from epicontrol.analysis.rule.sampler import FutureSampler, NoisyFutures
from epicontrol.declare.system import Array
from epicontrol.errors import InfeasibleError, SolveError
from epicontrol.futures.outcomes import count_allowed_breaches
from epicontrol.simulation.alert import AlertRule

CONFIDENCE = 0.999
"""The confidence with which the final set of futures must show that a rule keeps within the risk.

It is this strict because several rules are tried there, and because a test on fresh futures errs too.
"""


class RuleSearchStage(NamedTuple):
    """The size of one round of differential evolution: its futures, its rules and its generations."""

    futures: int
    population: int
    generations: int


_STAGES = (RuleSearchStage(16, 40, 70), RuleSearchStage(64, 32, 50), RuleSearchStage(256, 20, 16))
_RESTARTS = 3
_SCANNED = 1024
_FINALISTS = 3
_WORTH_LIFTING = 0.01
"""A rule whose lowest level is no measure at all is preferred, if it costs no more than this share extra."""
_LOWERINGS = np.array([-0.03, -0.015, 0, 0.01, 0.02, 0.04, 0.07, 0.12, 0.25, 0.6])
"""The logarithms of the factors by which all thresholds are tried lower, to set a rule's safety margin."""
_WORK = 3.8e10
"""The search's budget in model instructions. A budget in seconds would not give the same design twice."""
_PENALTY = 30.0
"""An excess of 1% over a limit counts as 30% more cost."""
_FEWEST, _MOST, _MOST_REBUILT = 1000, 4000, 200
"""The usual and greatest number of futures in a rule's final check, and the most if each needs a build."""
_COLUMNS = 2048
"""The number of simulations to run side by side. More would outgrow the processor's cache."""


class DesignedRule(NamedTuple):
    """The alert rule that the search chose, with how it fared in the final set of futures."""

    rule: AlertRule
    futures: int
    """The number of futures in the final set, which the search itself never saw."""
    broken: int
    """The number of those final futures in which the rule breaks a limit."""


class RuleSearch:
    """Searches for the alert rule of least mean cost whose chance of breaking a limit is under `risk`."""

    def __init__(
        self,
        candidates: RuleSearchSpace,
        player: QuickRuleSimulator,
        sampler: FutureSampler,
        risk: float,
        progress: Callable[[str], None],
    ) -> None:
        self._candidates, self._player, self._sampler = candidates, player, sampler
        self._risk, self._progress = risk, progress
        self._finer = player.with_finer_step(2 if sampler.varies else 8)
        self._random = np.random.default_rng(sampler.uncertainty.seed)
        self._limited = bool(sampler.own.plan.system.limits)
        self._cost_scale, self._penalty = 1.0, _PENALTY
        plays = sum(
            (stage.futures if sampler.varies else 4) * stage.population * stage.generations
            for stage in (*[_STAGES[0]] * _RESTARTS, *_STAGES[1:])
        )
        self._effort = min(
            1.0, _WORK / (plays * player.get_compiled_model(sampler.own).count_instructions(sampler.rebuilds))
        )

    def find_best(self) -> DesignedRule:
        """Scan simple rules, evolve the best on ever more futures, and return the cheapest that is safe.

        Raises `InfeasibleError` if none is safe enough.
        """
        first, *later = map(self._scale_stage_to_budget, _STAGES)
        count = self._count_final_futures()
        allowed = max(count_allowed_breaches(count, self._risk, 1 - CONFIDENCE), 0)
        # Aim a little below the allowed risk, so that the final check seldom has to lower the thresholds.
        self._target = 0.8 * allowed / count
        self._progress("drawing futures")
        pool = self._sampler.draw_design_futures(max(count // 2, later[-1].futures), 0)
        scanned = self._scan_simple_rules(first)
        hardest = self._find_future_at_risk_quantile(scanned[:, :1], pool)
        found = []
        restarts = _RESTARTS if self._effort > 0.3 else 1
        for restart in range(restarts):
            start = scanned[:, restart::restarts][:, : first.population]
            found.append(self._evolve_population(start, first, 1 + restart, pool.keep_only(hardest)))
            hardest = sorted({*hardest, *self._find_future_at_risk_quantile(found[-1][:, :1], pool)})
        population = np.stack(found, axis=2).reshape(len(scanned), -1)
        for number, stage in enumerate(later, 1 + restarts):
            population = self._evolve_population(
                self._perturb_population(population, stage), stage, number, pool.keep_only(hardest)
            )
            hardest = sorted({*hardest, *self._find_future_at_risk_quantile(population[:, :1], pool)})

        last = self._sampler.draw_design_futures(count, 100)
        design, least = self._choose_safe_rule(population, last, allowed)
        if design is None:
            # No rule broke its limits rarely enough. Search again with a far larger penalty for breaking
            # them, starting from both the best rules so far and the best of the initial scan.
            self._penalty, self._target = 30 * self._penalty, self._target / 2
            start = self._perturb_population(np.stack([scanned[:, :8], population[:, :8]], axis=2), later[0])
            hardest += self._find_future_at_risk_quantile(population[:, :1], pool)
            population = self._evolve_population(start, later[0], 50, pool.keep_only(hardest))
            design, again = self._choose_safe_rule(
                np.hstack([population[:, :1], scanned[:, :1]]), last, allowed
            )
            least = min(least, again)
        if design is None:
            where = f" in {least / count:.1%} of {count} futures" if count > 1 else ""
            raise InfeasibleError(
                "infeasible: no rule was found that keeps the chance of breaking a limit under "
                f"{100 * self._risk:.3g}%. The safest breaks one{where}. Try a stronger top level, fresher "
                f"data, more frequent reviews or a higher rule.risk.{self._advise_on_budgets()}"
            )
        return design

    def _advise_on_budgets(self) -> str:
        """Write a sentence that suggests loosening the controls' budgets, or nothing if there are none."""
        prices = self._sampler.own.plan.system.prices
        keys = dict.fromkeys(each.key for each in prices if each.key.endswith(".budget"))
        if not keys:
            return ""
        return f" Or loosen {' and '.join(keys)}: a rule does not see what is left of a budget."

    def _choose_safe_rule(
        self, population: Array, last_futures: NoisyFutures, most_breaches: int
    ) -> tuple[DesignedRule | None, int]:
        """Choose the cheapest rule that breaks a limit in at most `most_breaches` of `last_futures`.

        The candidates are the best few of `population`. If there are limits, each is tried with its
        thresholds scaled by several factors. Returns the chosen rule, or None if none qualifies, and the
        fewest futures in which any candidate broke a limit.
        """
        self._progress(f"setting the margin on {len(last_futures)} further futures")
        vectors = population[:, : max(2, round(_FINALISTS * self._effort**0.3))]
        vectors = np.hstack([self._candidates.with_mildest_lowest_level(vectors[:, :1]), vectors])
        lifts = np.arange(vectors.shape[1]) == 0
        if self._limited:
            lowerings = np.tile(_LOWERINGS, vectors.shape[1])
            vectors, lifts = vectors.repeat(len(_LOWERINGS), axis=1), lifts.repeat(len(_LOWERINGS))
            vectors[0] -= lowerings
        cost, excess = self._simulate_rules(vectors, last_futures, self._finer)
        broken, means = (excess > 0).sum(axis=1), cost.mean(axis=1)
        if not np.isfinite(means).any():
            raise SolveError("every rule that was tried makes the simulation diverge in some future.")
        means = np.where(
            broken <= most_breaches, means * (1 - _WORTH_LIFTING * lifts * np.sign(means)), np.inf
        )
        best = means.argmin()
        if np.isinf(means[best]):
            return None, broken.min()
        return DesignedRule(
            self._candidates.decode_final_rule(vectors[:, best]), len(last_futures), int(broken[best])
        ), broken.min()

    def _scale_stage_to_budget(self, stage: RuleSearchStage) -> RuleSearchStage:
        """Scale a stage's numbers of futures, rules and generations to the search's computing budget."""
        if not self._sampler.varies:
            # With only one future to simulate, a larger population of rules takes hardly longer.
            sizes = (4 * stage.population, stage.generations)
            return RuleSearchStage(1, *(max(8, round(each * self._effort**0.5)) for each in sizes))
        futures = max(3, round(stage.futures * self._effort**0.6))
        return RuleSearchStage(futures, *(max(8, round(each * self._effort**0.2)) for each in stage[1:]))

    def _count_final_futures(self) -> int:
        """Choose how many futures the final check of the rule's risk uses."""
        if not self._sampler.varies:
            return 1
        if not self._limited:
            return self._scale_stage_to_budget(_STAGES[-1]).futures
        needed = ceil(log(1 - CONFIDENCE) / log(1 - self._risk)) if self._risk else _FEWEST
        if self._sampler.rebuilds:
            return min(needed, _MOST_REBUILT)
        return min(max(needed, round(max(_FEWEST, 2 * needed) * self._effort**0.4)), _MOST)

    def _simulate_rules(
        self, vectors: Array, futures: NoisyFutures, player: QuickRuleSimulator | None = None
    ) -> tuple[Array, Array]:
        """Simulate each encoded rule in each future, and return the costs and the excesses over limits.

        Both are infinite where a simulation diverges.
        """
        rules, count = self._candidates.decode_rules(vectors), vectors.shape[1]
        size = max(1, _COLUMNS // len(futures)) if not self._sampler.rebuilds else count
        size = ceil(count / ceil(count / size))
        # Pad the last batch of rules to the same size, so that every batch reuses the same buffers.
        parts = [
            (player or self._player)(pick_rules(rules, np.arange(at, at + size) % count), futures)
            for at in range(0, count, size)
        ]
        cost = np.vstack([part.cost for part in parts])[:count]
        excess = np.vstack([part.excess for part in parts])[:count]
        return np.nan_to_num(cost, nan=np.inf, posinf=np.inf), np.nan_to_num(excess, nan=np.inf)

    def _score_rules(self, vectors: Array, futures: NoisyFutures, typical_count: int) -> Array:
        """Score each encoded rule by its mean cost plus a penalty for breaking limits. Lower is better.

        The mean is over the first `typical_count` futures, which are a random sample. The rest were picked
        for straining the limits. They count only in the penalty, and only if the sample is too small to
        estimate the required quantile of the excess.
        """
        cost, excess = self._simulate_rules(vectors, futures)
        excess = np.log1p(np.clip(excess, -0.99, 1e9))
        if typical_count * self._target >= 2:
            tail = np.quantile(excess[:, :typical_count], 1 - self._target, axis=1)
        else:
            tail = excess.max(axis=1)
        scores = cost[:, :typical_count].mean(axis=1) / self._cost_scale + self._penalty * np.maximum(tail, 0)
        return np.minimum(scores, 1e100)

    def _scan_simple_rules(self, stage: RuleSearchStage) -> Array:
        """Simulate a Sobol sample of evenly spaced rules, and return them sorted as starts for the search.

        They are sorted by their worst excess over a limit, and then by mean cost. The first finite, non-zero
        cost in that order is stored as `_cost_scale`, by which later scores divide the costs.
        """
        self._progress("trying plain rules")
        power = round(np.log2(max(_SCANNED * self._effort**0.3, 1.5 * _RESTARTS * stage.population, 128)))
        vectors = self._candidates.encode_simple_rules(qmc.Sobol(5, rng=self._random).random_base2(power))
        cost, excess = self._simulate_rules(
            vectors, self._sampler.draw_design_futures(max(stage.futures // 2, 3), 99)
        )
        means = cost.mean(axis=1)
        order = np.lexsort([means, np.maximum(excess.max(axis=1), 0)])
        sizes = np.abs(means[order])
        self._cost_scale = next(iter(sizes[np.isfinite(sizes) & (sizes > 0)]), 1.0)
        return vectors[:, order]

    def _find_future_at_risk_quantile(self, vector: Array, pool: NoisyFutures) -> list[int]:
        """Find the most demanding future in `pool` in which the rule should still keep within its limits.

        If the target risk is 4%, that is the future 4% of the way down from the largest excess over a limit.
        Returns its index in a list, which is empty if there are no limits or all futures are the same.
        """
        if not self._limited or not self._sampler.varies:
            return []
        order = np.argsort(-self._simulate_rules(vector, pool)[1][0], kind="stable")
        return [int(order[int(self._target * len(pool))])]

    def _perturb_population(self, population: Array, stage: RuleSearchStage) -> Array:
        """Make a stage's starting population from the best rules and a noisy copy of each.

        The noise is needed because a converged population cannot adapt to new futures.
        """
        population = population.reshape(len(population), -1)
        kept = population[:, np.arange(stage.population) // 2 % population.shape[1]]
        lowest, highest = self._candidates.bounds.T[..., None]
        moves = self._random.normal(size=kept.shape) * self._candidates.perturbation_sizes[:, None]
        return np.clip(kept + moves * (np.arange(stage.population) % 2), lowest, highest)

    def _evolve_population(
        self, population: Array, stage: RuleSearchStage, set_number: int, hard_futures: NoisyFutures
    ) -> Array:
        """Run one stage of differential evolution on the rules, and return them with the best first.

        Rules are scored on newly drawn futures, together with `hard_futures`, which strain the limits.
        """
        futures = self._sampler.draw_design_futures(stage.futures, set_number)
        self._progress(f"searching on {len(futures)} {'futures' if len(futures) > 1 else 'future'}")
        found = differential_evolution(
            self._score_rules,
            self._candidates.bounds,
            args=(futures + hard_futures, len(futures)),
            strategy="randtobest1bin",
            init=population.T,
            maxiter=stage.generations,
            mutation=(0.4, 0.9),
            recombination=0.9,
            tol=1e-5,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=self._random,
        )
        return found.population[np.argsort(found.population_energies, kind="stable")].T
