"""Warn of the unknowns that the data cannot determine, and of the series that the fit misses."""

import re
from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from epicontrol.analysis.fit.estimator import Estimate
from epicontrol.analysis.fit.unknowns import FitUnknown
from epicontrol.declare.system import SX, Array, System
from epicontrol.simulation.labels import split_label
from epicontrol.surveillance.observed import ObservedSeries

_NO_INFORMATION = 3.0
"""The data say nothing of an unknown with a larger standard error: a factor of 20 either way."""
_WELL_KNOWN = 0.05
"""An unknown whose interval is within about this share counts as known, whatever it is correlated with."""
_PERSISTENT = 0.7
"""Residuals with a higher autocorrelation suggest that the model lacks something."""
_POOR_FIT = 0.3
"""The user is warned of a series whose mean relative error is larger than this."""


def mark_unknowns_without_information(estimate: Estimate) -> NDArray[np.bool_]:
    """Mark the unknowns that the data would say nothing about, even if all the others were known."""
    return estimate.errors_alone > _NO_INFORMATION


def warn_of_unidentified_unknowns(unknowns: Sequence[FitUnknown], estimate: Estimate) -> list[str]:
    """Warn of estimates that run to a bound, that the data say nothing of, or that cannot be told apart."""
    warnings = []
    for unknown, z, is_uninformed in zip(
        unknowns, estimate.z, mark_unknowns_without_information(estimate), strict=True
    ):
        low, high, moved = (
            unknown.to_search_scale(unknown.lowest),
            unknown.to_search_scale(unknown.highest),
            abs(z - unknown.first_guess),
        )
        if min(z - low, high - z) < 1e-3 or (is_uninformed and moved > _NO_INFORMATION):
            warnings.append(
                f"{unknown.name} runs to an end of its range, at {unknown.to_model_units(z):.4g}, "
                "so its interval is only a rough guide."
            )
        elif is_uninformed:
            warnings.append(
                f"The data say nothing about {unknown.name}. Its estimate is only the first guess."
            )
    for group in _find_confounded_groups(estimate):
        *names, last = (unknowns[index].name for index in group)
        warnings.append(
            f"The data cannot tell {', '.join(names)} and {last} apart: a change in one is offset by the "
            "rest. Fix one from other knowledge, or add a series."
        )
    return warnings


def _find_confounded_groups(estimate: Estimate) -> list[NDArray[np.intp]]:
    """Find the groups of unknowns that the data cannot tell apart, as arrays of their indices.

    Estimates are nearly always correlated, so a group counts only if that is what makes its intervals wide.
    """
    errors = estimate.standard_errors
    widths, inflation = estimate.quantile * errors, errors / estimate.errors_alone
    vague = ~mark_unknowns_without_information(estimate) & (
        ((widths > 1) & (inflation > 3)) | ((widths > 0.2) & (inflation > 10))
    )
    correlations = np.abs(estimate.covariance / np.outer(errors, errors)) - np.eye(len(errors))
    strongest = correlations == correlations.max(axis=1, keepdims=True)
    partners = (strongest | (correlations > 0.9) | (vague & (correlations > 0.3))) & (widths > _WELL_KNOWN)
    count, labels = connected_components(vague[:, None] & partners, directed=False)
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    return [group for group in groups if len(group) > 1]


def measure_relative_error(observed: ObservedSeries, fitted: Array) -> float:
    """The mean absolute error of the fitted values, divided by the mean size of the observed ones."""
    return float(
        np.abs(observed.allow_for_withheld(fitted) - observed.values).sum()
        / (np.abs(observed.values - observed.baseline).sum() or 1.0)
    )


def _expect_error_of_counts(observed: ObservedSeries, fitted: Array) -> float:
    """The relative error that Poisson counts would show even if the model were right."""
    deviations = np.sqrt(np.abs(fitted) * (observed.observation.one_person or 0.0))
    return float(np.sqrt(2 / np.pi) * deviations.sum() / (np.abs(fitted).sum() or 1.0))


def warn_of_poorly_fitted_series(
    observed: Sequence[ObservedSeries], curves: Sequence[Array], autocorrelations: Sequence[float]
) -> list[str]:
    """Warn of series that the fit misses widely, or stays on one side of for long stretches.

    `autocorrelations` are those of each series' residuals.
    """
    errors = [measure_relative_error(each, curve) for each, curve in zip(observed, curves, strict=True)]
    rows = list(zip(observed, errors, autocorrelations, strict=True))
    warnings = [
        f"The fit misses {each.name} by {error:.0%} on average. Look at its unit, fit.periods and the model."
        for (each, error, _), curve in zip(rows, curves, strict=True)
        if error > _POOR_FIT + _expect_error_of_counts(each, curve)
    ]
    if one_sided := [each.name for each, error, rho in rows if rho > _PERSISTENT and error > 0.01]:
        warnings.append(
            f"The fit stays on one side of {', '.join(one_sided)} for long stretches, so the model lacks "
            "something. The intervals are widened for that, but still assume that the model is right."
        )
    return warnings


def are_deaths_observed(observed: Sequence[ObservedSeries], system: System) -> bool | None:
    """Whether some observed series counts the dead or those who die, or None if the model has no dead."""
    names = {each.name for each in system.series if each.role == "dead"}
    if not (dead := [row for row, state in enumerate(system.states) if state.name in names]):
        return None

    def find_states_in(expression: SX) -> set[int]:
        (exact,) = system.with_exact_kinks([expression])
        return set(np.flatnonzero(ca.which_depends(exact, system.x, 1, False)).tolist())

    dying, flows = (
        find_states_in(system.dynamics[dead]),
        {each.name for each in system.flows if each.target in dead},
    )
    for each in observed:
        labels, states = each.observation.series, find_states_in(each.observation.express(system))
        # A sum of the flows into the dead is just an expression in those at risk, so its name must tell.
        is_named = re.search("death|died|deces", " ".join([each.name, *labels]).lower()) and states <= dying
        if is_named or states & set(dead) or flows & {split_label(label)[0] for label in labels}:
            return True
    return False
