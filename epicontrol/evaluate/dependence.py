"""Which states a simulation or a solve must carry."""

from typing import Any

import casadi as ca

from epicontrol.evaluate.instructions import instructions


def needed_states(states: Any, rates: Any, outputs: Any) -> list[int]:
    """The states that the outputs depend on, at once or through other states.

    Following the operations backwards takes a linear time, which the Jacobian's sparsity does not.
    """
    steps = instructions(ca.Function("uses", [states], [ca.densify(rates), outputs], {"allow_free": True}))
    ends = [operands for code, operands in steps if code == ca.OP_OUTPUT]
    rate_of = {state: place for place, result, state in ends if result == 0}
    reached = {place for place, result, _ in ends if result == 1}
    waiting, found = list(reached), set()
    while waiting:
        code, operands = steps[waiting.pop()]
        if code == ca.OP_INPUT:
            found.add(operands[1])
            operands = [rate_of[operands[1]]]
        if code != ca.OP_CONST:
            waiting += [place for place in operands if place not in reached]
            reached.update(operands)
    return sorted(found)
