"""Find which options are efficient, and what each further unit of effect costs along their frontier."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epicontrol.declare.system import Array

EFFICIENT, DOMINATED, EXTENDED = "efficient", "dominated", "extendedly dominated"
_ROUNDING = 1e-9
_VALUES, _BEYOND_RATIOS = 121, 10


def find_twins(points: pd.DataFrame, tolerance: float) -> dict[str, str]:
    """Pair each option with an earlier one of the same `cost` and `effect`, to a share of their spreads.

    The ratio between such twins would be one rounding error over another.
    """
    values = points[["cost", "effect"]].to_numpy()
    slack = np.maximum(tolerance * np.ptp(values, axis=0), max(tolerance**2, _ROUNDING) * abs(values).max(0))
    twins: dict[str, str] = {}
    for row, name in enumerate(points.index):
        same = points.index[:row][(abs(values[:row] - values[row]) <= slack).all(axis=1)]
        if originals := [each for each in same if each not in twins]:
            twins[name] = originals[0]
    return twins


def rank_options(points: pd.DataFrame, twins: Mapping[str, str]) -> pd.DataFrame:
    """Sort options by `cost`, and add their `status` and `icer`. Their `effect` is a harm, so less is better.

    The ratio is over the next cheaper efficient option, so the cheapest has none.
    """
    table = points.sort_values(["cost", "effect"], kind="stable").assign(status=DOMINATED, icer=np.nan)
    cost, effect = table["cost"], table["effect"]
    slack = _ROUNDING * effect.abs().max()

    def compute_ratio(cheaper: str, dearer: str) -> float:
        return float((cost[dearer] - cost[cheaper]) / (effect[cheaper] - effect[dearer]))

    frontier: list[str] = []
    for name in table.index:
        if name in twins or (frontier and effect[name] >= effect[frontier[-1]] - slack):
            continue
        while len(frontier) > 1 and (
            compute_ratio(*frontier[-2:]) > compute_ratio(frontier[-1], name) * (1 + _ROUNDING)
        ):
            table.loc[frontier.pop(), "status"] = EXTENDED
        frontier.append(name)
    table.loc[frontier, "status"] = EFFICIENT
    table.loc[frontier[1:], "icer"] = list(map(compute_ratio, frontier[:-1], frontier[1:]))
    return table


def tabulate_acceptability(samples: Mapping[str, Array], ratios: pd.Series) -> pd.DataFrame:
    """Tabulate the share of samples in which each option has the least of cost plus value times effect.

    An option's array has a row for each sample, with its cost and effect. The values span the `ratios`.
    """
    cost, effect = np.array(list(samples.values())).transpose(2, 0, 1)
    ratios = ratios[ratios > 0]
    if ratios.empty:
        # One option beats all others on average, so the options' spread gives the scale.
        spreads = np.ptp(cost, axis=0).mean(), np.ptp(effect, axis=0).mean()
        ratios = pd.Series([spreads[0] / spreads[1] if all(spreads) else 1.0])
    spaced = np.geomspace(ratios.min() / _BEYOND_RATIOS, ratios.max() * _BEYOND_RATIOS, _VALUES)
    rows = []
    for value in np.unique([0.0, *(float(f"{each:.3g}") for each in spaced)]):
        total = cost + value * effect
        is_best = total == total.min(axis=0)
        chances = (is_best / is_best.sum(axis=0)).mean(axis=1)
        rows += [(value, name, chance) for name, chance in zip(samples, chances, strict=True)]
    return pd.DataFrame(rows, columns=["value_of_effect", "option", "chance"])
