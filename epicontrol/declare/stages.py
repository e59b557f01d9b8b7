"""States whose time is a delay of several stages, and what a flow out of one can mean."""

from collections import defaultdict
from typing import Any

import pyomo.core as pyo
from pyomo.dae import ContinuousSet

from epicontrol.declare.marks import Cell, Component, FlowMark, ModelMarks, get_marks
from epicontrol.errors import InputError

_MOST_STAGES = 100


def staged(time: Component, *sets: Component, stages: int) -> Component:
    """A state for flows, like `Var(time, *sets)`, in which the time spent is a delay of several stages.

    The mean time is one over the sum of the rates that end the delay. Its last index is the stage, from 1.
    """
    if getattr(time, "ctype", None) is not ContinuousSet:
        raise InputError("staged() takes the time set first, as in m.E = staged(m.t, m.age, stages=3).")
    if not isinstance(stages, int | float) or not 1 <= stages <= _MOST_STAGES or stages != int(stages):
        raise InputError(f"staged(): stages must be a whole number from 1 to {_MOST_STAGES}, not {stages!r}.")
    model, marks, name = time.model(), get_marks(time), f"stage_of_{int(stages)}"
    if name not in marks.stages:
        model.add_component(name, pyo.RangeSet(int(stages)))
        marks.stages.append(name)
        marks.cohorts.append(name)
    return pyo.Var(time, *sets, model.component(name))


def with_stage(cell: Cell, stage: int) -> Cell:
    """The same state and group as `cell`, but in this stage."""
    state, index = cell
    return state, (*index[:-1], stage)


def get_stage(cell: Cell) -> int:
    return cell[1][-1]


def name_advancing_flow(name: str) -> str:
    """The name of the hidden flow that moves people from stage to stage, given that of the exit flow."""
    return f"_{name}_advancing"


def sources_advance_through_stages(marks: ModelMarks, mark: FlowMark) -> bool:
    """Whether people already move from stage to stage in every state and group that this flow leaves.

    Hidden flows that were added only because a rule's one stage was read as the whole state do not count.
    """
    tentative = {name_advancing_flow(other.name) for other in marks.flows.values() if other.as_named}
    moving = {
        with_stage(source, 1)
        for other in marks.flows.values()
        if other.stages > 1 and other.name not in tentative
        for source, target in other.moves.values()
        if source and target and target == with_stage(source, get_stage(source) + 1)
    }
    sources = (source for source, _ in mark.moves.values() if source)
    # A state that is not in `marks.balanced` has an equation that the user wrote. That equation is assumed to
    # move people through the stages.
    return all(with_stage(source, 1) in moving or source[0] not in marks.balanced for source in sources)


def list_stage_warnings(model: Any) -> list[str]:
    """A warning for each flow out of a state with stages that leaves unclear which stages it takes from."""
    marks = get_marks(model)
    exits = [mark for mark in marks.flows.values() if mark.stages > 1 and not mark.advances]
    sharing: dict[Cell, set[str]] = defaultdict(set)
    for mark in exits:
        for source, _ in mark.moves.values():
            if source and mark.ends_delay:
                sharing[source].add(mark.name)

    warnings = []
    for mark in exits:
        sources = [source for source, _ in mark.moves.values() if source]
        if not sources:
            continue
        state = sources[0][0]
        others = sorted({name for source in sources for name in sharing[source]} - {mark.name})
        if mark.as_named:
            warnings.append(
                f"The flow {mark.name} names one stage of {state}, but nothing moves people through the "
                'stages, so it was taken to end the delay. Say so with stage="last".'
            )
        elif mark.ends_delay and others and not mark.says_stage:
            warnings.append(
                f"The flow {mark.name} shares the delay of {state} with {', '.join(others)}: it takes people "
                'only from the last stage, and shortens the delay. If so, give it stage="last". If it acts '
                'throughout the wait, as infection, ageing and natural death do, give it stage="each".'
            )
        elif not mark.ends_delay and not sources_advance_through_stages(marks, mark):
            warnings.append(
                f"The flow {mark.name} takes from stages of {state} that nothing moves people through. "
                'One exit should end the delay, with stage="last".'
            )
    return warnings
