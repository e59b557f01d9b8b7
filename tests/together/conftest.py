"""One small scenario with any choice of features, and the laws that its policies keep, checked by SciPy."""

import functools
import os
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epicontrol as ec

START, HORIZON, AFTERMATH, TODAY = date(2026, 1, 5), 70, 28, 21
LEVELS, MIN_DURATION, BUDGET, BEDS, MEMBERS = [0, 0.4, 0.8], 14, 25, 60_000, [2.3, 2.5]
DONE = [(14, TODAY, 0.8)]
"""The past lists no earlier day. It is too late for the beds, and its level has a week still to run."""


@dataclass(frozen=True)
class Setting:
    """Times in this class are in days, and the scenario's are in its own unit."""

    features: frozenset
    folder: Path

    def __contains__(self, feature):
        return feature in self.features

    def without(self, feature):
        return Setting(self.features - {feature}, self.folder)

    @property
    def days(self):
        return 7 if "weeks" in self else 1

    @property
    def today(self):
        return TODAY if "past" in self else 0

    def written(self, day):
        """A day as the files of this setting give it."""
        return str(START + timedelta(day)) if "dates" in self else day / self.days

    def table(self, rows):
        cells = [(self.written(start), self.written(end), value) for start, end, value in rows]
        return pd.DataFrame(cells, columns=["start", "end", "value"])

    def scenario(self, **further):
        keys = {
            "past": {"controls.lockdown.past": self.table(DONE)},
            "aftermath": {"aftermath": AFTERMATH / self.days},
            "uncertainty": {"uncertainty.r0": MEMBERS, "uncertainty.samples": 4},
            "levels": {
                "controls.lockdown.levels": LEVELS,
                "controls.lockdown.min_duration": MIN_DURATION / self.days,
            },
            "budget": {"controls.lockdown.budget": BUDGET / self.days},
            "groups": {"parameters.mixing": "two groups"},
            "dates": {"start_date": START},
            "weeks": {"parameters.time_unit": "week"},
        }
        chosen = {key: value for feature in self.features for key, value in keys[feature].items()}
        chosen |= {"horizon": HORIZON / self.days, "solver.method": "shooting"}
        return ec.load(self.folder, chosen | further)

    @functools.cache  # noqa: B019
    def solved(self):
        return ec.solve(self.scenario())

    def by_day(self, controls):
        """A policy table as a value for each group and day."""
        groups = ["young", "old"] if "groups" in self else ["all ages"]
        values = np.full((len(groups), HORIZON), np.nan)
        for row in controls.itertuples():
            first, last = row.start * self.days, row.end * self.days
            assert (first, last) == pytest.approx((round(first), round(last)), abs=1e-6)
            rows = slice(None) if row.group == "all" else groups.index(row.group)
            values[rows, round(first) : round(last)] = row.value
        assert controls["end"].max() * self.days == pytest.approx(HORIZON) and not np.isnan(values).any()
        return values

    def by_scipy(self, values, r0=2.4, r0_from_today=None):
        """The objective, and the people who are ill, twenty times a day."""
        people, harm = ([6e5, 4e5], [0.5, 1.75]) if "groups" in self else ([1e6], [1])
        people, count = np.array(people), len(people)
        values = np.pad(values, [(0, 0), (0, AFTERMATH if "aftermath" in self else 0)])

        def rates(_, y, lockdown, vaccination, r0):
            s, i = y[:count], y[count:-1]
            new = r0 / 4 * (1 - lockdown) * s * i.sum() / 1e6
            return [*(-new - vaccination * s), *(new - i / 4), 5e-6 * i @ harm + people @ lockdown**2 / 1e6]

        y, ill = [*(0.999 * people), *(0.001 * people), 0], [1000]
        changes = np.flatnonzero(np.diff(values).any(axis=0)) + 1
        for first, last in pairwise(np.union1d([0, self.today, 42, values.shape[1]], changes).astype(int)):
            times, given = (
                np.linspace(first, last, 20 * (last - first) + 1),
                (
                    values[:, first],
                    0.015 * (first >= 42),
                    (r0_from_today or r0) if first >= self.today else r0,
                ),
            )
            path = solve_ivp(rates, (first, last), y, t_eval=times, args=given, rtol=1e-9, atol=1e-9).y
            y, ill = path[:, -1], [*ill, *path[count:-1, 1:].sum(axis=0)]
        return y[-1], np.array(ill)

    @property
    def members(self):
        return MEMBERS if "uncertainty" in self else [2.4]

    def highest_ahead(self, values, members=None):
        return max(self.by_scipy(values, r0)[1][20 * self.today :].max() for r0 in members or self.members)

    def require_past(self, values):
        if "past" in self:
            assert (values[:, :14] == 0).all() and (values[:, 14:TODAY] == 0.8).all()

    def require_rules(self, values, levels=None):
        """The past is unchanged, and the budget and the levels are kept, counting the past."""
        self.require_past(values)
        if "budget" in self:
            assert values.sum(axis=1).max() <= BUDGET * 1.001
        if "levels" in self or levels:
            assert set(values.ravel()) <= set(levels or LEVELS)
        for row in values if "levels" in self else ():
            assert np.diff(np.flatnonzero(np.diff(row, prepend=-1, append=-1))).min() >= MIN_DURATION

    def require_replay(self, controls, objective, members=None):
        values = self.by_day(controls)
        expected = np.mean([self.by_scipy(values, r0)[0] for r0 in members or self.members])
        assert objective == pytest.approx(expected, rel=1e-5)
        return values

    def require_plan(self, controls, objective, beds=BEDS, levels=None):
        """All that holds of an optimised policy."""
        values = self.require_replay(controls, objective)
        self.require_rules(values, levels)
        assert self.highest_ahead(values) <= beds * 1.001


@pytest.fixture(scope="session")
def setting(tmp_path_factory):
    folder = tmp_path_factory.mktemp("together")
    (folder / "model.py").write_bytes((Path(__file__).parent / "model.py").read_bytes())
    (folder / "scenario.toml").write_text('model = "model.py"')
    return lambda *features: Setting(frozenset(features), folder)


@pytest.fixture(scope="session")
def ipopt():
    """An Ipopt program for a discretised model, or else the solver that the tests install with pip."""
    import pyomo.environ as pyo

    for folder in filter(None, os.environ.get("EPICONTROL_TEST_SOLVERS", "").split(os.pathsep)):
        return pyo.SolverFactory("ipopt", executable=str(Path(folder) / "ipopt"))
    pytest.importorskip("pyomo_pounce")
    return pyo.SolverFactory("pounce")
