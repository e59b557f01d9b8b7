import functools

import pytest

import epicontrol as ec


@pytest.fixture(scope="session")
def solved():
    """Solve a bundled scenario by shooting, once for all the tests that ask for it."""
    return functools.cache(lambda name: ec.solve(name, {"solver.method": "shooting"}))


@pytest.fixture(scope="session")
def series():
    """One state of a result against time, summed over groups."""
    return lambda result, name: result.states.query("state == @name").groupby("time")["value"].sum()
