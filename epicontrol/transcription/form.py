"""The ways in which a problem can be put to a solver."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class FormulationOptions:
    """Options for how a problem is written for the solver, such as its scaling and smoothing.

    Most leave the true optimum unchanged, so a failed solve can be retried with others. `chord` and `relax`
    do change the problem, and are used only to find starting points.
    """

    slacks: bool = True
    """Whether kinks without a width are slack variables, rather than smoothed."""
    sharpness: float = 1.0
    """Smoothing widths are divided by this."""
    chord: bool = False
    """Whether a cost that is concave in a control is replaced by its chord."""
    logarithms: bool = True
    """Whether states that grow in proportion to themselves are replaced by their logarithms."""
    dormancy: bool = True
    """Whether infected states have no effect until the time at which simulations first show them."""
    scale_states: bool = True
    """Whether states are divided by their largest simulated values, which matters if they are unknowns.
    """
    bound_states: bool = False
    """Whether states that cannot be negative get a lower bound of zero."""
    relax: Literal["caps", "all"] | None = None
    """Ignore the cost, and minimise the relative amount by which these limits are exceeded."""
