import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec


@pytest.fixture(scope="session")
def city(tmp_path_factory):
    """The scenario of a user's own model: the SEIR starter, for a million people."""
    folder = tmp_path_factory.mktemp("fit") / "city"
    ec.new(folder)
    return folder / "scenario.toml"


@pytest.fixture(scope="session")
def epidemic():
    """The starter's equations integrated apart from the product: shares, by day."""

    def run(days, r0=3.1, initial_infected=2e-4, lockdown=lambda _: 0.0):
        def rates(time, x):
            infections = r0 * (1 - lockdown(time)) * x[0] * x[2] / 6
            return [-infections, infections - x[1] / 4, x[1] / 4 - x[2] / 6, x[2] / 6]

        times, first = np.arange(days + 1), [1 - initial_infected, initial_infected, 0, 0]
        x = solve_ivp(rates, (0, days), first, t_eval=times, rtol=1e-9, atol=1e-14).y
        columns = {"infectious": x[2], "recovered": x[3], "hospital_load": 0.04 * x[2]}
        return pd.DataFrame(columns, pd.Index(times, name="time"))

    return run


@pytest.fixture(scope="session")
def fit_city(city):
    """Fit the starter to a frame. Keywords are keys of [fit]."""

    def run(frame, overrides=None, **keys):
        table = {"data": frame.reset_index(), "parameters": ["r0", "initial_infected"], **keys}
        return ec.fit(city, {"fit": table, **(overrides or {})})

    return run


@pytest.fixture(scope="session")
def estimates():
    return lambda result: dict(result.tables["fit"][["parameter", "estimate"]].to_numpy())
