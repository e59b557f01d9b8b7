"""The scenario that plans onward from a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.analysis.fit.trial import Trial
from epicontrol.discretise import mesh
from epicontrol.discretise.policy import bounds
from epicontrol.tables.source import DataFile


def onward_overrides(trial: Trial, values: Sequence[float], today: float) -> dict[str, Any]:
    """The estimates, and every control's history as its `past`."""
    system, policy = trial.model_for(values).simulator.system, trial.policy(values)
    edges = mesh.merged(system, policy.edges, [today])
    edges = edges[edges <= today + 1e-9 * (system.horizon - system.start)]
    levels, idle = policy.on(edges).values, bounds(system, edges)[2]
    settings, rows = trial.scenario._settings.controls, []
    for name in system.control_labels:
        own = [index for index, channel in enumerate(system.channels) if channel.name == name]
        fixed = (name in settings and settings[name].fixed is not None) or (
            system.channels[own[0]].fixed is not None
        )
        if fixed and not any(spell.control == name for spell in trial.spells):
            continue
        shared = (levels[own] == levels[own[0]]).all()
        for index in own[:1] if shared else own:
            # An idle level that is a parameter is left empty, to follow that parameter when it changes.
            cells = np.where((levels[index] == idle[index]) & (idle[index] != 0), np.inf, levels[index])
            firsts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
            group = "all" if shared else system.channels[index].group
            spans = zip(edges[firsts], edges[np.append(firsts[1:], -1)], cells[firsts], strict=True)
            rows += [(start, end, name, group, None if np.isinf(at) else at) for start, end, at in spans]
    table = pd.DataFrame(rows, columns=["start", "end", "control", "group", "value"])
    past = DataFile("past.csv", table.to_csv(index=False, lineterminator="\n").encode())
    pasts = {f"controls.{name}.past": past for name in table["control"].unique()}
    return {**trial.overrides(values), **pasts}
