"""A model's flows as movements of whole people, or the reason why they cannot be read so."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.sparse import csr_array

from epicontrol.declare.population import find_region_population
from epicontrol.declare.system import SX, Array, Flow, Indices, Mask, System, stack_column
from epicontrol.errors import InputError
from epicontrol.evaluate.numeric import evaluate_columns
from epicontrol.shares import PEOPLE_ROLES
from epicontrol.simulation.checks import find_states_with_role
from epicontrol.simulation.policy import find_time_stretch
from epicontrol.simulation.replay import Trajectory

OUTSIDE = -1
"""Stands for the source or target of a flow that enters or leaves the population."""
_CANNOT = "the model cannot be replayed with whole people"
_MOST_PEOPLE = 1e15
"""The largest count of people that floats are trusted to hold exactly."""
_MOST_SAMPLES = 2000


@dataclass(frozen=True)
class PeopleFlows:
    """A model's states and flows in numbers of people, as the stochastic simulator needs them.

    `counted` marks the states that hold people. `sources` and `targets` give each flow's two states by row,
    or `OUTSIDE` where people enter or leave the model.
    """

    system: System
    counted: Mask
    sizes: Array
    """People per unit of each state, and 1 for a state that is not counted."""
    flows: tuple[Flow, ...]
    sources: Indices
    targets: Indices
    rates: SX
    """The people in each flow per unit of the model's declared time."""

    def find_states(self, role: str) -> Mask:
        """Mark the states that have this role, such as "infected"."""
        return find_states_with_role(self.system, role)

    def make_incidence_matrix(self, rows: Indices) -> csr_array:
        """A matrix of states by flows, with a 1 where the state is the flow's entry in `rows`.

        Multiplied by the flows' rates, it gives each state's outflow if `rows` is `sources`, or inflow if
        `targets`.
        """
        (inside,) = np.nonzero(rows != OUTSIDE)
        return csr_array((np.ones(len(inside)), (rows[inside], inside)), (len(self.sizes), len(rows)))

    def make_negative_flow_error(self, flow: int, time: float) -> InputError:
        """The error to raise when a flow is negative or undefined at this time."""
        return InputError(
            f"{_CANNOT}: the flow {self.flows[flow].name} is negative or undefined at time {time:.4g}. "
            "Write a movement in each direction as a flow of its own, and never below zero."
        )

    def round_to_whole_people(self, start: Array, generator: np.random.Generator) -> Array:
        """Round each column of initial states, which are in people, to whole numbers.

        The infected are rounded as a total, to at least one if there are any, and so is the population. The
        people that the fractions add up to are placed at random, in proportion to those fractions.
        """
        exact, infected = np.maximum(np.round(start, 6), 0), self.find_states("infected")
        whole = np.where(self.counted[:, None], np.floor(exact), start)
        totals = round_infected(start[infected].sum(axis=0)), np.round(exact[self.counted].sum(axis=0))
        for rows, among, total in zip(
            (infected, self.counted & ~infected), (infected, self.counted), totals, strict=True
        ):
            fractions = exact[rows] - whole[rows]
            fractions = np.where(fractions.any(axis=0), fractions, np.maximum(start[rows], 0))
            missing, sums = np.maximum(total - whole[among].sum(axis=0), 0), fractions.cumsum(axis=0)
            shares = np.divide(sums, sums[-1:], out=np.zeros_like(sums), where=sums[-1:] > 0)
            placed = np.floor(shares * missing + generator.random(len(total)))
            whole[rows] += np.diff(placed, axis=0, prepend=0)
        return whole


def round_infected(exact: Array) -> Array:
    """Round numbers of infected people to the nearest whole, but any fraction of one person up to one."""
    return np.maximum(np.floor(exact + 0.5), exact > 0)


def require_flows(system: System) -> None:
    """Raise `InputError` unless the model declares flows and a population, as a stochastic replay needs."""
    if not system.flows:
        raise InputError(
            f"{_CANNOT}: it has no flows, and its equations do not say who moves where. Write it with "
            "ec.flow(), or run the stress test without chance."
        )
    if not find_states_with_role(system, *PEOPLE_ROLES).any() or not (system.persons or system.group_sizes):
        raise InputError(
            f"{_CANNOT}: its population is not known. Name the states that hold people, as in "
            "ec.people(m.S, m.R, infected=m.I, population=50_000)."
        )


def read_people_flows(run: Trajectory) -> PeopleFlows:
    """Read a model's flows as movements of whole people, or raise `InputError` if they cannot be.

    The flows are checked along `run`, a deterministic simulation of the model.
    """
    system = run.system
    require_flows(system)
    sizes = _find_state_sizes(system)
    flows = tuple(each for each in system.flows if each.source in sizes or each.target in sizes)
    if not flows:
        raise InputError(f"{_CANNOT}: none of its flows touches a state that ec.people() names.")
    rows = range(len(system.states))
    sources = np.array([OUTSIDE if each.source is None else each.source for each in flows])
    targets = np.array([OUTSIDE if each.target is None else each.target for each in flows])
    scales = [
        sizes[row] * find_time_stretch(system, run.policy.statics) for row in np.maximum(sources, targets)
    ]
    people = PeopleFlows(
        system,
        np.array([row in sizes for row in rows]),
        np.array([sizes.get(row, 1.0) for row in rows]),
        flows,
        sources,
        targets,
        stack_column([each.value for each in flows]) * ca.DM(scales),
    )
    _check_flows_along_run(people, run)
    return people


def _find_state_sizes(system: System) -> dict[int, float]:
    """The number of people in one unit of each state that holds people, by the state's row.

    A state holds people if its role says so, or if a chain of flows connects it to such a state.
    """
    sizes = {
        row: system.persons or find_region_population(system.states[row].group, system.group_sizes) or 0.0
        for row in np.flatnonzero(find_states_with_role(system, *PEOPLE_ROLES)).tolist()
    }
    if not all(size > 0 for size in sizes.values()):
        raise InputError(f"{_CANNOT}: ec.people() gives a region no population.")
    known = 0
    while known < len(sizes):
        known = len(sizes)
        for flow in system.flows:
            ends = [row for row in (flow.source, flow.target) if row is not None]
            end_sizes = {sizes[row] for row in ends if row in sizes}
            if len(end_sizes) > 1:
                raise InputError(
                    f"{_CANNOT}: the flow {flow.name} moves a share between populations of different sizes, "
                    "so those who arrive are not those who left. Write the states as people."
                )
            sizes |= {row: size for row in ends for size in end_sizes}
    return sizes


def _check_flows_along_run(people: PeopleFlows, run: Trajectory) -> None:
    """Raise `InputError` unless the flows alone move the people, and stay possible throughout this run."""
    system, sizes, counted = people.system, people.sizes[:, None], people.counted
    counts = (run.x * sizes)[counted]
    if counts.max() > _MOST_PEOPLE or counts[:, 0].min() < -1e-6:
        raise InputError(f"{_CANNOT}: a state holds fewer than none, or more than {_MOST_PEOPLE:g}.")
    change = (system.dynamics - system.x) / system.step if system.step else system.dynamics
    function = system.make_exact_function(people.rates, change)
    leaving, arriving = (
        people.make_incidence_matrix(people.sources),
        people.make_incidence_matrix(people.targets),
    )
    spread = np.linspace(0, len(run.times) - 1, _MOST_SAMPLES).astype(int)
    columns = np.unique([*spread, *run.find_columns(run.simulator.landmarks)])
    x, u, *others = run.list_arguments(columns)
    # The flows must explain every change in the states of people. Check that at random nearby points too: a
    # term may be zero all along this run, as with an idle control, but not in a stochastic simulation.
    generator = np.random.default_rng(0)
    elsewhere = x + generator.random(x.shape) * np.abs(x[counted]).mean(), u + generator.random(u.shape)
    for point in (elsewhere, (x, u)):
        rates, changes = evaluate_columns(function, *point, *others)
        with np.errstate(invalid="ignore"):
            gaps = np.abs(changes * sizes - (arriving - leaving) @ rates)
            rounding = 1e-12 * np.abs(point[0]) * sizes / system.step if system.step else 0.0
            by_hand = counted & (gaps > 1e-9 * ((arriving + leaving) @ np.abs(rates)) + rounding).any(axis=1)
        if names := dict.fromkeys(system.states[row].name for row in np.flatnonzero(by_hand)):
            raise InputError(
                f"{_CANNOT}: the equation of {', '.join(names)} has terms written by hand, which do not say "
                "who moves where. Write each as an ec.flow()."
            )
    if (negative := rates < -1e-7 * np.abs(rates).max(axis=1, keepdims=True) - 1e-9).any():
        first = negative.any(axis=0).argmax()
        raise people.make_negative_flow_error(int(negative[:, first].argmax()), run.times[columns[first]])
    if system.step:
        emptied = (system.step * (leaving @ rates) > x * sizes * (1 + 1e-9) + 1e-6)[:, :-1].any(axis=1)
        if emptied.any():
            name = system.states[emptied.argmax()].name
            raise InputError(f"{_CANNOT}: more people leave {name} in a step than it holds.")
