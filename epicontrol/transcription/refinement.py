"""Choose where to cut the mesh when the check finds that it was too coarse."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from epicontrol.declare.system import Array
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.simulation import mesh
from epicontrol.simulation.replay import Trajectory
from epicontrol.simulation.stepping import MIDDLE, take_runge_kutta_step
from epicontrol.transcription.solution import Solution

_SUBSTEPS = 8
_SHARE_OF_WORST = 0.03


def refine_mesh(solution: Solution, overshoot_allowed: float, inaccurate: bool, excess: float) -> Array:
    """Return a finer mesh, made by splitting the intervals inside which the solution exceeds a limit.

    The intervals with the largest integration error are split too if the objective was `inaccurate`, or if no
    interval exceeds a limit by as much as `excess`, the size of the worst failed check.
    """
    errors, overshoot = _estimate_interval_errors(solution)
    parts = np.clip(np.sqrt(np.maximum(overshoot, 0) / overshoot_allowed), 1, 4)
    parts[parts > 1] = np.maximum(parts[parts > 1], 2)
    # If the simulation exceeded a limit by more than any single interval does when integrated from the
    # solver's own state, integration errors have accumulated. So we split where they are largest.
    if inaccurate or (parts == 1).all() or excess > overshoot.max() + overshoot_allowed:
        relative = errors / (errors.max() or 1.0)
        parts = np.maximum(parts, np.select([relative > 0.3, relative > _SHARE_OF_WORST], [4, 2], 1))
    return mesh.split_intervals(solution.plan.edges, parts if (parts > 1).any() else 2)


def refine_around_switches(run: Trajectory, edges: Array, widths: Mapping[int, float]) -> Array:
    """Cut the mesh finely wherever a smoothed on-off switch in the model turns over.

    `widths` gives each switch's present smoothing width, by its index among the model's kinks.
    """
    if not widths:
        return edges
    corners = run.evaluate_expressions([run.system.corners[list(widths)]], run.find_columns(edges))
    corners = corners / np.array(list(widths.values()))[:, None]
    near = (corners[:, :-1] * corners[:, 1:] < 0) | (
        np.minimum(np.abs(corners[:, :-1]), np.abs(corners[:, 1:])) < 3
    )
    return mesh.split_intervals(edges, np.minimum((near * np.abs(np.diff(corners))).max(axis=0) * 4, 32))


def _estimate_interval_errors(solution: Solution) -> tuple[Array, Array]:
    """Estimate each interval's integration error, and the most by which a limit is exceeded inside it.

    Every interval is crossed again in short steps from the solver's own state, all intervals at once.
    """
    formulation, edges = solution.formulation, solution.plan.edges
    u = solution.values[formulation.levers] / formulation.control_scale
    middles, step = mesh.find_midpoints(edges), np.diff(edges) / _SUBSTEPS
    always = np.array([row.at is None and not row.on_slacks for row in formulation.rows], dtype=bool)
    overshoot = np.full(len(middles), -np.inf)

    def evaluate_model(y: Array, steps_done: float) -> list[Array]:
        w = formulation.system.evaluate_signals(edges[:-1] + steps_done * step, middles)
        k, _ = formulation.initialise_slacks_and_statics(y, u, w, solution.statics)
        return evaluate_columns(formulation.point, y, u, k, solution.s, w, formulation.theta)

    def evaluate_rates(substep: int, y: Array, stage: int) -> Array:
        return evaluate_model(y, substep + (0.5 if stage == MIDDLE else 1))[0]

    y = solution.y[:, :-1]
    with np.errstate(all="ignore"):
        for substep in range(_SUBSTEPS):
            first, _, rows = evaluate_model(y, substep)
            overshoot = np.fmax(overshoot, rows[always].max(axis=0, initial=-np.inf))
            y = take_runge_kutta_step(y, first, step, partial(evaluate_rates, substep))
        errors = np.abs(y - solution.y[:, 1:]).max(axis=0, initial=0.0)
    return np.minimum(np.nan_to_num(errors, nan=1.0), 1.0), overshoot
