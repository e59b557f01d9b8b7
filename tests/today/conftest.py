"""A small town with deaths and beds, whose equations SciPy also solves, from any state and time."""

import shutil
from pathlib import Path

import pytest

import epicontrol as ec

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    shutil.copy(HERE / "town.py", folder / "model.py")
    (folder / "scenario.toml").write_text(
        'model = "model.py"\nhorizon = 140\nstart_date = 2026-01-05\nsolver.method = "shooting"\n'
    )
    return lambda *changes: ec.load(folder, {key: value for each in changes for key, value in each.items()})


@pytest.fixture(scope="session")
def by_scipy():
    """Daily S, I, dead and lockdown cost for a lockdown and an R0 that are functions of the day."""
    import numpy as np
    from scipy.integrate import solve_ivp

    def solve(lockdown, r0=lambda day: 2.0, days=140, seed=100.0):
        def rates(_, y, level, r):
            new = r / 5 * (1 - level) * y[0] * y[1] / 1e6
            return [-new, new - y[1] / 5, 0.01 * y[1] / 5, level**2]

        path = [np.array([1e6 - seed, seed, 0, 0])]
        for day in range(days):
            given = lockdown(day), r0(day)
            path.append(solve_ivp(rates, (0, 1), path[-1], args=given, rtol=1e-10, atol=1e-10).y[:, -1])
        return np.array(path).T

    return solve
