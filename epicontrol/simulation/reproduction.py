"""The reproduction number and the growth rate of a model written with flows.

Both come from the equations of the *carriers*, linearised where they are empty. A carrier is a state that
infection fills and that leads to new infections: the exposed and the infectious, but also infected mosquitoes
or bacteria in water. Every other state, and every control, has its present value, and a carrier leaves at its
present rate. Only a person's infection begins a new generation, so Rt counts from person to person.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from epicontrol.declare.system import SX, Array, Mask, System, stack_column
from epicontrol.evaluate.instructions import MOVES, Instruction, list_instructions, rebuild_expressions
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.shares import PEOPLE_ROLES
from epicontrol.simulation.checks import find_states_with_role
from epicontrol.simulation.policy import evaluate_control_bounds, find_time_stretch
from epicontrol.simulation.replay import Trajectory

_MOST_STATES, _MOST_CARRIERS = 600, 120
"""A larger model has no Rt, as an eigenvalue at each time would take longer than its simulation."""
_TRIALS = 9
_EMPTY = 1e-12

_Parts = frozenset[tuple[str, int]]


class NextGeneration:
    """Gives Rt and the growth rate along a model's simulations. Make one with `of_system`."""

    def __init__(self, system: System, carriers: Mask) -> None:
        rows = np.flatnonzero(carriers).tolist()
        is_person = find_states_with_role(system, *PEOPLE_ROLES)
        new = ca.SX(len(rows), 1)
        for flow in system.flows:
            is_entry = flow.target in rows and flow.source not in rows
            if flow.target is not None and is_entry and is_person[flow.target]:
                new[rows.index(flow.target)] += flow.value
        # An exit such as isolation by scarce tests is slower now than it would be with few cases.
        exits = [
            flow for flow in system.flows if flow.source in rows and _is_nonlinear(system, flow.value, rows)
        ]
        self._rows = rows
        self._exits = [
            [rows.index(end) if end in rows else None for end in (each.source, each.target)] for each in exits
        ]
        values = stack_column([flow.value for flow in exits])
        self._slopes = _linearise(
            system, ca.vertcat(new, _express_rates(system)[rows], values), carriers, True
        )
        self._exit_values = system.make_exact_function(values) if exits else None

    @classmethod
    def of_system(cls, system: System) -> "NextGeneration | None":
        """None if the model has no flows or no infected states, is very large, or spreads no infection."""
        infected = find_states_with_role(system, "infected")
        if not system.flows or system.members > 1 or not infected.any() or len(infected) > _MOST_STATES:
            return None
        carriers = _find_carriers(system, infected)
        return cls(system, carriers) if 0 < carriers.sum() <= _MOST_CARRIERS else None

    def _evaluate_matrices(self, run: Trajectory, columns: Any) -> tuple[Array, Array]:
        """The slopes of new infections, F, and of the carriers' rates, F - V, as a matrix for each time."""
        (table,) = run.evaluate(self._slopes, columns)
        size, held = len(self._rows), run.x[self._rows][:, columns]
        matrices = table.reshape(2 * size + len(self._exits), -1, size).transpose(1, 0, 2)
        new, rates = matrices[:, :size].copy(), matrices[:, size : 2 * size].copy()
        rates /= find_time_stretch(run.system, run.policy.statics)
        values: Any = run.evaluate(self._exit_values, columns)[0] if self._exits else []
        for place, ((source, target), value) in enumerate(zip(self._exits, values, strict=True)):
            is_filled = held[source] > _EMPTY * held.max()
            change = -matrices[is_filled, 2 * size + place]
            change[:, source] += value[is_filled] / held[source, is_filled]
            rates[is_filled, source] -= change
            if target is not None:
                rates[is_filled, target] += change
        _leave_out_absent(new, rates, (held > 0).T)
        return new, rates

    def compute_rt(self, run: Trajectory, columns: Any) -> Array:
        """The spectral radius of F V⁻¹ at these samples.

        It is NaN where a case would infect without end, as when a reservoir grows by itself.
        """
        new, rates = self._evaluate_matrices(run, columns)
        entries, leaving = np.flatnonzero(np.nan_to_num(new).any(axis=(0, 2))), new - rates
        rt = np.full(len(new), np.nan)
        known = np.asarray(np.isfinite(leaving).all(axis=(1, 2)))
        known[known] = np.linalg.slogdet(leaving[known])[0] > 0
        stays = np.linalg.inv(leaving[known])
        generation = new[known][:, entries] @ stays[:, :, entries]
        radii = np.abs(np.linalg.eigvals(generation)).max(axis=1, initial=0.0)
        ends = stays.min(axis=(1, 2), initial=0.0) >= -1e-9 * stays.max(axis=(1, 2), initial=0.0)
        rt[known] = np.where(ends, radii, np.nan)
        return rt

    def compute_growth_rate(self, run: Trajectory, column: int) -> float:
        """The rate at which infections grow once they have settled to the conditions at this sample."""
        (rates,), step = self._evaluate_matrices(run, [column])[1], run.system.step
        if not np.isfinite(rates).all():
            return np.nan
        rate = np.linalg.eigvals(rates).real.max()
        return float(np.log(max(1 + step * rate, 1e-300)) / step if step else rate)


def _is_nonlinear(system: System, value: SX, rows: list[int]) -> bool:
    """Whether a flow is other than proportional to the states in these rows."""
    return any(ca.which_depends(system.with_exact_kinks([ca.SX(value)])[0], system.x[rows], 2, False))


def _leave_out_absent(new: Array, rates: Array, is_filled: Mask) -> None:
    """Take out of each time's matrices the carriers that no present infection leads to, as an absent strain.

    With no infection at all, every carrier stays, so that Rt is that of a first case.
    """
    size = rates.shape[1]
    leads_to = np.zeros((size + 1, size + 1))
    leads_to[:-1, :-1] = (rates > 0).any(axis=0).T
    for filled in np.unique(is_filled[is_filled.any(axis=1) & ~is_filled.all(axis=1)], axis=0):
        leads_to[-1, :-1] = filled
        reached = breadth_first_order(leads_to, size, return_predecessors=False)
        times, absent = np.flatnonzero((is_filled == filled).all(axis=1)), np.setdiff1d(range(size), reached)
        for matrices in (new, rates):
            matrices[np.ix_(times, absent)] = matrices[np.ix_(times, np.arange(size), absent)] = 0
        # They then empty faster than any other, so that they set no growth rate.
        fastest = 1 + np.abs(rates[times]).sum(axis=2).max(axis=1)
        rates[times[:, None], absent, absent] = -fastest[:, None]


def _express_rates(system: System) -> SX:
    """Each state's change per unit of time, in a model of either continuous or discrete time."""
    return (system.dynamics - system.x) / system.step if system.step else system.dynamics


def _linearise(system: System, expressions: SX, empty: Mask, holds_totals: bool = False) -> Any:
    """Make a function for the expressions' Jacobian in the states `empty`, where those are all zero."""
    (expressions,) = system.with_exact_kinks([ca.densify(expressions)])
    rows = np.flatnonzero(empty).tolist()
    few, x = ca.SX.sym("few", len(rows)), ca.SX(system.x)
    x[rows] = few
    moved = _substitute_outside_totals(system, expressions, empty, x) if holds_totals else None
    moved = ca.substitute(expressions, system.x, x) if moved is None else moved
    slopes = ca.substitute(ca.jacobian(moved, few), few, ca.SX.zeros(len(rows)))
    return ca.Function("slopes", system.symbols, [ca.densify(slopes)])


def _substitute_outside_totals(system: System, expressions: SX, carriers: Mask, x: SX) -> SX | None:
    """Put `x` in place of the states, except within totals that count carriers among other people.

    Emptying the carriers must not shrink the population in S I / (S + I + R), nor add to the susceptible in
    (N - I) I. Returns None if there is no such total.
    """
    steps = list_instructions(ca.Function("terms", system.symbols, [expressions]))
    if not (uses := _find_uses_of_totals(steps, carriers, find_states_with_role(system, *PEOPLE_ROLES))):
        return None
    present, moved = rebuild_expressions(steps, system.symbols)[0], list[SX]()

    def hold_total(place: int, value: SX) -> SX:
        if place in uses:
            code, operands = steps[place]
            terms = [present[each] if each == uses[place] else moved[each] for each in operands]
            value = ca.SX.binary(code, *terms) if len(terms) == 2 else ca.SX.unary(code, *terms)
        moved.append(value)
        return value

    outputs = rebuild_expressions(steps, [x, *system.symbols[1:]], hold_total)[1]
    return stack_column([outputs[0, row] for row in range(expressions.numel())])


def _find_uses_of_totals(steps: list[Instruction], carriers: Mask, people: Mask) -> dict[int, int]:
    """Find the operations that divide by a total, or multiply carriers by one, and that operand of each."""
    # A term that is linear in the states is described by the kinds of its parts, with their signs.
    parts: list[_Parts | None] = []
    carried: list[frozenset[int]] = []
    uses = {}
    for place, (code, operands) in enumerate(steps):
        if code in MOVES:
            is_state = code == ca.OP_INPUT and not operands[0]
            kind = "number" if not is_state else "carrier" if carriers[operands[1]] else "other"
            parts.append(frozenset({(kind, -1 if code == ca.OP_CONST and operands < 0 else 1)}))
            carried.append(frozenset(operands[1:] if kind == "carrier" else ()))
            continue
        first, last = operands[0], operands[-1]
        if code in (ca.OP_DIV, ca.OP_INV) and _is_total(parts[last]):
            uses[place] = last
        elif code == ca.OP_MUL:
            for total, factor in ((first, last), (last, first)):
                if _is_total(parts[total]) and carried[factor] and not _is_total(parts[factor]):
                    # A reservoir that limits its own growth, as in B (1 - B / K), counts no susceptibles.
                    is_logistic = carried[factor] == carried[total] and not people[list(carried[total])].any()
                    uses |= {} if is_logistic else {place: total}
        parts.append(_combine_parts(code, [parts[each] for each in operands]))
        carried.append(frozenset().union(*(carried[each] for each in operands if each != uses.get(place))))
    return uses


def _is_total(parts: _Parts | None) -> bool:
    """Whether a linear term adds carriers to other states, or takes carriers from something."""
    if parts is None:
        return False
    if ("carrier", 1) in parts:
        return ("other", 1) in parts
    return ("carrier", -1) in parts and any(sign > 0 for _, sign in parts)


def _combine_parts(code: int, operands: list[Any]) -> _Parts | None:
    """Describe the result of one operation on linear terms, or give None if it is not linear."""

    def scale(parts: Any, sign: int) -> _Parts:
        return frozenset((kind, sign * own) for kind, own in parts)

    if None in operands:
        return None
    first, last = operands[0], operands[-1]
    is_number = [all(kind == "number" for kind, _ in each) for each in operands]
    signs = [max(sign for _, sign in each) for each in operands]
    if code in (ca.OP_ADD, ca.OP_SUB):
        return first | scale(last, 1 if code == ca.OP_ADD else -1)
    if code in (ca.OP_NEG, ca.OP_TWICE):
        return scale(first, -1 if code == ca.OP_NEG else 1)
    if code in (ca.OP_MUL, ca.OP_DIV) and is_number[1]:
        return scale(first, signs[1])
    if code == ca.OP_MUL and is_number[0]:
        return scale(last, signs[0])
    return frozenset({("number", 1)}) if all(is_number) else None


def _find_carriers(system: System, infected: Mask) -> Mask:
    """Mark the states that infection fills, and that lead to new infections."""
    count, flows = len(system.states), system.flows
    terms = ca.vertcat(_express_rates(system), stack_column([flow.value for flow in flows]))
    # The state outside the model is given the last place.
    sources, targets = (
        np.array([count if row is None else row for row in ends])
        for ends in zip(*((flow.source, flow.target) for flow in flows), strict=True)
    )
    # A source is susceptible if other states decide how fast its people are infected.
    uses = np.array(ca.DM(ca.jacobian_sparsity(system.with_exact_kinks([terms])[0][count:], system.x), 1))
    is_driven = (uses * (np.arange(count) != sources[:, None])).any(axis=1)
    filled, excluded = np.append(infected, False), np.append([not each.name for each in system.states], True)
    excluded[sources[is_driven & filled[targets] & ~filled[sources]]] = True
    while True:
        slopes = np.zeros((count + len(flows), count))
        slopes[:, filled[:-1]] = _sample_slopes(system, terms, filled[:-1])
        excluded[sources[slopes[count:].any(axis=1) & ~filled[sources]]] = True
        excluded[:-1] |= ~filled[:-1] & (slopes[:count] < 0).any(axis=1)
        if not (more := (slopes[:count] > 0).any(axis=1) & ~filled[:-1] & ~excluded[:-1]).any():
            break
        filled[:-1] |= more
    infects = (slopes[count:][np.append(infected, False)[targets] & ~filled[sources]] > 0).any(axis=0)
    # Walk back from new infections, which get the last place, along each state's sources.
    leads_to = np.zeros((count + 1, count + 1))
    leads_to[:-1, :-1], leads_to[-1, :-1] = (slopes[:count] > 0) & filled[:-1, None], infects
    return np.isin(np.arange(count), breadth_first_order(leads_to, count, return_predecessors=False))


def _sample_slopes(system: System, terms: SX, empty: Mask) -> Array:
    """Each term's slope in each of the states `empty`: the largest in size among some trial conditions."""
    generator, times = np.random.default_rng(0), np.linspace(system.start, system.horizon, _TRIALS)
    lower, upper, idle = evaluate_control_bounds(system, np.array([system.start, system.horizon]))
    lower, upper = np.where(np.isfinite(lower), lower, idle), np.where(np.isfinite(upper), upper, idle + 1)
    statics, signals = (
        np.array([each.guess for each in system.statics]),
        system.evaluate_signals(times, times),
    )
    rest = [lower + (upper - lower) * generator.random((len(idle), _TRIALS)), statics, signals]
    (first,) = evaluate_columns(system.make_exact_function(system.initial), 0, *rest, system.theta_values)
    x = first + 1e-3 * np.abs(first[first != 0]).min(initial=1.0) * generator.uniform(1, 2, first.shape)
    (table,) = evaluate_columns(_linearise(system, terms, empty), x, *rest, system.theta_values)
    trials = np.nan_to_num(table.reshape(terms.numel(), _TRIALS, -1))
    return np.take_along_axis(trials, np.abs(trials).argmax(axis=1)[:, None], axis=1)[:, 0]
