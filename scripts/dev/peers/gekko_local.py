"""The settings and the start that both Gekko peers share."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np
from gekko import GEKKO
from scipy.integrate import odeint

from peers.policy import Array, Policy


@contextmanager
def local_model(times: Array) -> Iterator[GEKKO]:
    """A collocation model that solves on this machine, and whose files are removed afterwards."""
    m = GEKKO(remote=False)
    m.time = times
    m.options.IMODE = 6  # simultaneous optimal control
    m.options.NODES = 3  # with 2, implicit Euler, the replayed policy breaks Miclo's cap by over 1%
    m.options.SOLVER = 3  # Ipopt
    m.options.MAX_TIME = 600
    m.options.MAX_ITER = 1000
    m.options.MV_TYPE = 0  # constant over each interval
    try:
        yield m
    finally:
        m.cleanup()


def simulate_sir(transmission: float, recovery: float, first_infected: float, times: Array) -> Array:
    """The susceptible and infected shares under a constant transmission, as two rows."""

    def derivatives(state: Array, time: float) -> list[float]:
        infections = transmission * state[0] * state[1]
        return [-infections, infections - recovery * state[1]]

    return odeint(derivatives, [1 - first_infected, first_infected], times).T


def optimise(m: GEKKO, transmission: Any, cost: Any) -> Policy:
    """Minimise the last value of `cost`. Gekko raises if the solver fails."""
    m.Minimize(cost * m.Param(value=1.0 * (m.time == m.time[-1])))
    transmission.STATUS, transmission.DCOST = 1, 0
    m.free_initial(transmission)  # or the first interval stays at the guess
    # The number of iterations appears only in the log.
    with redirect_stdout(io.StringIO()) as log:
        m.solve(disp=True)
    iterations = int(re.findall(r"^ *(\d+)r? +-?\d\.\d+[eE]", log.getvalue(), re.MULTILINE)[-1])
    # With 3 nodes a value acts on the interval that starts at its time (with 2, on the one that ends there).
    values = np.clip(transmission.value[:-1], transmission.LOWER, transmission.UPPER)
    return Policy("transmission", m.time, values[None], ["all"], cost.value[-1], iterations)
