from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec

START = date(2025, 10, 5)
ADMITTED = {"0-59": 52_000, "60+": 156_000}
"""Those who would be admitted if everyone were infected."""


@pytest.fixture(scope="session")
def course():
    """The equations of towns.py, integrated apart from the product: people, by date. All ages fare alike."""

    def run(r0=1.8, seed=3e-4, lockdown=lambda _: 0.0, stepped=False, days=140):
        def rates(time, x):
            infections = r0 / 6 * (1 - lockdown(time)) * x[0] * x[1]
            return np.array([-infections, infections - x[1] / 6, x[1] / 6, x[1] / 6 - x[3] / 10, x[3] / 50])

        x = np.tile([[1 - seed], [seed], [0], [0], [0]], days + 1)
        for day in range(days):
            if stepped:
                x[:, day + 1] = x[:, day] + rates(day, x[:, day])
            else:
                within = solve_ivp(
                    lambda _, y, day=day: rates(day, y), (0, 1), x[:, day], rtol=1e-10, atol=1e-15
                )
                x[:, day + 1] = within.y[:, -1]
        everyone = sum(ADMITTED.values())
        columns = {"infected": 5e6 * (1 - x[0]), "admitted": everyone * x[2], "in_hospital": everyone * x[3]}
        return pd.DataFrame(
            columns | {"dead": everyone * x[4]}, pd.date_range(START, periods=days + 1, name="date")
        )

    return run


@pytest.fixture(scope="session")
def truth(course):
    return course()


@pytest.fixture(scope="session")
def towns(tmp_path_factory):
    """Load the scenario of towns.py. Its day 0 is a Sunday."""
    path = tmp_path_factory.mktemp("surveillance") / "towns.toml"
    path.write_text(
        f"model = '{Path(__file__).with_name('towns.py')}'\nhorizon = 140\nstart_date = {START}\n"
        "solver.method = 'shooting'\n"
    )
    return lambda keys=None: ec.load(path, keys)


@pytest.fixture(scope="session")
def fit_towns(towns):
    """Fit R0 and the seed to a frame, with the options of a file as keywords."""

    def run(frame, keys=None, analysis=ec.fit, **options):
        table = frame.reset_index() if frame.index.name else frame
        fit = {"fit.data": {"file": table, **options}, "fit.parameters": ["r0", "seed"]}
        return analysis(towns(fit | (keys or {})))

    return run
