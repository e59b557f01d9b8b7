"""A rule against the fixed plan and perfect foresight, on futures that none of them was made for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from epicontrol.analysis.rule import exact
from epicontrol.analysis.rule.alert import Rule
from epicontrol.analysis.rule.binding import ReviewTimes
from epicontrol.analysis.rule.futures import Futures
from epicontrol.analysis.rule.measures import Measures, measured
from epicontrol.analysis.rule.plans import MOST_IN_A_FAN, WORTH_WORKERS, ByFuture
from epicontrol.analysis.rule.quick import QuickPlayer, picked
from epicontrol.analysis.uncertainty import outcomes
from epicontrol.errors import InputError, SolveError
from epicontrol.workers import mapped

RULE, FIXED, FORESIGHT, ALIKE = "rule", "fixed plan", "perfect foresight", "rule, in the same futures"
BREACH = "chance_of_breach"
_FAN = {"p05": 0.05, "median": 0.5, "p95": 0.95}


class Comparison(NamedTuple):
    tables: dict[str, pd.DataFrame]
    notes: list[str]
    warnings: list[str]


def replays(
    rule: Rule, calendar: ReviewTimes, fresh: Futures, player: QuickPlayer, progress: Callable[[str], None]
) -> ByFuture:
    """The rule in each future, by the accurate simulator. The quick player only guesses its levels."""
    guesses = player(picked(rule, None), fresh).levels[:, 0]

    def replay(at: int) -> Measures | str:
        member = fresh.members[at]
        try:
            course = exact.play(rule, calendar, member, fresh.errors[:, at], guesses[:, at])
        except (InputError, SolveError) as error:
            return str(error)
        return measured(course.series, member.plan, rule.control, at < MOST_IN_A_FAN)

    count = len(fresh)
    found = mapped(
        replay, range(count), count >= WORTH_WORKERS, lambda done: progress(f"fresh future {done} of {count}")
    )
    return dict(enumerate(found))


def compared(fresh: Futures, own: ByFuture, fixed: ByFuture, foreseen: ByFuture) -> Comparison:
    """A future is left out of every row if the rule or the fixed plan cannot be simulated in it."""
    lost = {at: each for at, each in [*fixed.items(), *own.items()] if isinstance(each, str)}
    if len(lost) == len(fresh):
        raise SolveError(f"none of the {len(fresh)} fresh futures could be simulated. The first: {lost[0]}")
    notes, warnings = [], outcomes.left_out([lost[at] for at in sorted(lost)], len(fresh))
    warnings += [
        f"Perfect foresight leaves out the future {e}" for e in foreseen.values() if isinstance(e, str)
    ]

    def kept(replays: ByFuture) -> dict[int, Measures]:
        pairs = sorted(replays.items())
        return {at: each for at, each in pairs if at not in lost and not isinstance(each, str)}

    cases = {RULE: kept(own), FIXED: kept(fixed), FORESIGHT: kept(foreseen)}
    rows = [
        {"policy": name, "future": at + 1, **outcomes.as_columns(fresh.values[at]), **each.outcome}
        for name, case in cases.items()
        for at, each in case.items()
    ]
    cases[ALIKE] = {at: cases[RULE][at] for at in cases[FORESIGHT]}
    if cases[FORESIGHT]:
        notes.append(
            f"Perfect foresight needs a solve per future, so it is a mean over {len(cases[ALIKE])} of "
            f"the {len(fresh)} fresh futures, spread evenly from the mildest epidemic to the worst."
        )
    elif fixed and not fresh.values[0]:
        notes.append("No parameter is uncertain, so the fixed plan has perfect foresight.")
        cases[FORESIGHT] = cases[FIXED]
    means = outcomes.risk({name: [each.outcome for each in case.values()] for name, case in cases.items()})
    fans = [_fan(name, cases[name], fresh) for name in (RULE, FIXED) if cases[name]]
    tables = {
        "rule_comparison": means.rename(
            columns={"case": "policy", "samples": "futures", "mean_breach": BREACH}
        ),
        "rule_fan": pd.concat(fans, ignore_index=True),
        "rule_futures": pd.DataFrame(rows),
    }
    return Comparison(tables, notes, warnings)


def _fan(policy: str, case: dict[int, Measures], fresh: Futures) -> pd.DataFrame:
    times, frames = np.round(fresh.members[0].simulator.report_times, 10), []
    curves = [each.curves for each in case.values() if each.curves]
    for series, unit in (key for key in curves[0] if all(key in each for each in curves)):
        bands = np.quantile([each[series, unit] for each in curves], list(_FAN.values()), axis=0)
        columns = {"policy": policy, "time": times, "series": series, **dict(zip(_FAN, bands, strict=True))}
        frames.append(pd.DataFrame({**columns, "unit": unit}))
    return pd.concat(frames)
