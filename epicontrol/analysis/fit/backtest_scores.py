"""The tables of a backtest, and what they say in words."""

import numpy as np
import pandas as pd

from epicontrol.analysis.fit.tables import BAND
from epicontrol.declare.system import Array

AHEAD = (7, 14, 28)
LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
"""The quantiles that the forecast hubs ask for."""
_COLUMNS = ["origin", "series", "ahead", "observed", *BAND, "trend", "flat"]
_BASELINES = {"trend": "last week's trend", "flat": "the last value"}
_LEAST_COVERAGE = 0.75


def tables(days: pd.DataFrame, location: str) -> dict[str, pd.DataFrame]:
    """`days` has a row for each origin, series and day ahead, and a column for each of `LEVELS`."""
    days = days.assign(**{name: days[level] for name, level in BAND.items()})
    chosen = days[days["ahead"].isin(AHEAD)]
    scored = chosen[chosen["observed"].notna()].reset_index(drop=True)
    found = {
        "backtest_scores": _scores(scored),
        "backtest_days": days[_COLUMNS],
        "backtest": scored[_COLUMNS],
        "backtest_quantiles": _hubverse(chosen, location),
    }
    return {name: table.set_axis(list(table), axis=1) for name, table in found.items()}


def weighted_interval_score(observed: Array, quantiles: Array) -> Array:
    """Of Bracher et al. (2021), which is twice the mean quantile loss. A point forecast scores its error."""
    gaps = observed[:, None] - quantiles
    return np.asarray(2 * np.mean(gaps * (np.array(LEVELS) - (gaps < 0)), axis=1))


def _scores(scored: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for series, own in scored.groupby("series", sort=False):
        for ahead, each in own.groupby("ahead"):
            observed = each["observed"]
            gaps = each[["forecast", *_BASELINES]].sub(observed, axis=0).abs()
            # Against a count of zero, no error is relative; one person stands in for it.
            errors = gaps.div(
                observed.where(observed > 0, min(1.0, own["observed"].max()) or 1.0), axis=0
            ).mean()
            beaten = [name for name in _BASELINES if errors[name] <= errors["forecast"]]
            rows.append(
                {"series": series, "ahead": ahead, "origins": len(each), "error": errors["forecast"]}
                | {f"{name}_error": errors[name] for name in _BASELINES}
                | {"coverage": observed.between(each["lower"], each["upper"]).mean()}
                | {"wis": weighted_interval_score(observed.to_numpy(), each[list(LEVELS)].to_numpy()).mean()}
                | {f"{name}_wis": gaps[name].mean() for name in _BASELINES}
                | {"verdict": f"loses to {' and '.join(beaten)}" if beaten else "beats both"}
            )
    return pd.DataFrame(rows)


def _hubverse(chosen: pd.DataFrame, location: str) -> pd.DataFrame:
    """A model-output table. Its horizon is in weeks; without dates, the model's times stand in for them."""
    long = chosen.melt(["origin", "series", "ahead"], list(LEVELS), "level", "value", ignore_index=False)
    long = long.sort_index(kind="stable").reset_index(drop=True)
    ends = pd.Series("", long.index)
    if not pd.api.types.is_numeric_dtype(long["origin"]):
        ends = (pd.to_datetime(long["origin"]) + pd.to_timedelta(long["ahead"], "D")).dt.strftime("%Y-%m-%d")
    return pd.DataFrame(
        {
            "reference_date": long["origin"],
            "target": long["series"],
            "horizon": long["ahead"] // 7,
            "location": location,
            "target_end_date": ends,
            "output_type": "quantile",
            "output_type_id": long["level"].astype(float),
            "value": long["value"],
        }
    )


def verdicts(scores: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Notes of where the model wins, and warnings of where it loses or is too sure."""
    notes, warnings = [], []
    for series, own in scores.groupby("series", sort=False):
        for name, words in _BASELINES.items():
            lost = own[own[f"{name}_error"] <= own["error"]]
            cases = [
                f"{row['ahead']} days ahead ({row['error']:.1%} against {row[f'{name}_error']:.1%})"
                for _, row in lost.iterrows()
            ]
            warnings += [f"On {series}, the model loses to {words}: {', '.join(cases)}."] * bool(cases)
        if (own["verdict"] == "beats both").all():
            notes.append(f"On {series}, the model beats both baselines at every distance.")
        if (coverage := np.average(own["coverage"], weights=own["origins"])) < _LEAST_COVERAGE:
            warnings.append(f"The 90% intervals of {series} are too narrow: they cover {coverage:.0%}.")
    return notes, warnings
