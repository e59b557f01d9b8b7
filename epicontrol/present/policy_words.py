"""Describe a policy in a sentence for each control: how strongly it is used, when, and for whom."""

from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from epicontrol.present.view import ResultView, format_number, join_with_and
from epicontrol.shares import scale_to_people
from epicontrol.tables.ages.labels import is_age_label, parse_age_band

_IN_FORCE = 0.02
"""A control counts as in force above this share of its own peak."""
_LITTLE = 0.05
"""A group that gets under this share of the most that any group gets is said to get hardly any."""
_RESIDUE = 1e-4
"""A control that stays below this share of its scale is only the solver's noise, and counts as unused."""
_BRIEF = 0.02
"""A pause shorter than this share of the horizon does not split a control's use into two periods."""
_ON_AND_OFF = 0.05
"""A control is said to go on and off if its brief pauses add up to this share of its time in force."""
_MOST_NAMED = 4


class ControlUse:
    """How strongly a policy uses one control from today on, for each group and time interval.

    `effort` is the control's distance from its idle value, the one that it has with no intervention. It has a
    row for each group and a column for each interval, and is relative to the idle value unless that is 0.
    """

    def __init__(self, view: ResultView, name: str) -> None:
        self.view, self.name, self._described = view, name, view.layout["controls"][name]
        rows = view.controls_ahead[view.controls_ahead["control"] == name]
        wide = rows.pivot(index="start", columns="group", values="value").ffill()[rows["group"].unique()]
        self.groups, self.edges = list(map(str, wide.columns)), np.append(wide.index, rows["end"].max())
        by_group = self._described.get("idle_by_group", {})
        idle = np.array([[by_group.get(group, self._described["idle"])] for group in self.groups])
        self._is_change = bool(idle.any())
        self._moves = (wide.to_numpy(float).T - idle) / np.where(idle != 0, np.abs(idle), 1.0)
        self.effort = np.abs(self._moves)

    @property
    def is_used(self) -> bool:
        """Whether the control ever leaves its no-intervention value by more than the solver's noise."""
        return bool(self.effort.max() > _RESIDUE * min(abs(self._described["upper"] or 1.0), 1.0))

    def describe(self) -> str:
        """Say in one sentence when the control is used, how strongly, and for which groups."""
        view, label, peak = self.view, self.view.get_label(self.name), self.effort.max()
        highest = self.effort.max(axis=0)
        on = np.flatnonzero(highest > _IN_FORCE * peak)
        first, last, when = self.edges[on[0]], self.edges[on[-1] + 1], self._describe_period(on)
        strong = np.flatnonzero(highest >= peak / 2)
        begins, ends = self.edges[strong[0]], self.edges[strong[-1] + 1]
        steady = highest[on].min() >= 0.99 * peak
        if self._is_change:
            falls, rises = self._moves.min() < -_IN_FORCE * peak, self._moves.max() > _IN_FORCE * peak
            verb = "Change" if falls and rises else "Cut" if falls else "Raise"
            action, by = f"{verb} {label} {when}", "by"
        else:
            action, by = f"Use {label} {when}", "at"
        how = f"{by} {self._format_level(peak)}"
        if not steady:
            how = f"{by} up to {self._format_level(peak)}"
            if len(self.groups) == 1:
                mean = np.average(self.effort[0, on], weights=np.diff(self.edges)[on])
                average = self._format_level(mean).removesuffix(" of full strength")
                how += f" and {average} on average"
            if ends - begins < 0.75 * (last - first) and np.isin(np.arange(strong[0], strong[-1]), on).all():
                how += f", strongest from {view.format_time(begins, dated=False)} to {format_number(ends)}"
        given = "" if self._described["free"] else " (as the scenario fixes it)"
        return f"{action}, {how}{self._describe_group_differences()}{given}."

    def _describe_period(self, on: np.ndarray) -> str:
        """Say when the control is in force, given the numbers of the intervals in which it is."""
        start, end = self.view.format_time(self.edges[on[0]]), self.view.format_time(self.edges[on[-1] + 1])
        gaps, in_force = self.edges[on[1:]] - self.edges[on[:-1] + 1], np.diff(self.edges)[on].sum()
        is_pause = gaps > _BRIEF * np.ptp(self.edges)
        if gaps[~is_pause].sum() > _ON_AND_OFF * in_force:
            # Each gap is too brief to name, but leaving them all out would overstate the policy.
            return f"on and off between {start} and {end}, for {self.view.format_duration(in_force)} in all"
        if is_pause.any():
            return f"in {is_pause.sum() + 1} spells between {start} and {end}"
        return f"from {start} to {end}"

    def _format_level(self, effort: float) -> str:
        """Write a strength of the control as a percentage, or as an amount in the control's unit."""
        unit = self._described["unit"]
        if self._is_change or (not unit and self._described.get("fraction")):
            percentage = f"{format_number(100 * effort, 2)}%"
            return percentage if self._is_change else f"{percentage} of full strength"
        factor, unit = scale_to_people(unit, self.view.persons, rates=True)
        effort *= factor
        return (
            f"{effort:,.0f} {unit}"
            if unit.startswith("people")
            else f"{format_number(effort, 3)} {unit}".strip()
        )

    def _describe_group_differences(self) -> str:
        """Write the clause that says which groups get most and least of the control, or get it first."""
        if len(self.groups) == 1:
            return ""
        amounts = self.effort * np.diff(self.edges)
        totals = pd.Series(amounts.sum(axis=1), self.groups)
        most, spared = totals >= 0.8 * totals.max(), totals < _LITTLE * totals.max()
        # If the groups get the control at clearly different times, as in a vaccine roll-out, say which get it
        # first and last rather than which get most.
        middles = (amounts @ (self.edges[:-1] + self.edges[1:]) / 2 / totals)[~spared]
        begun = pd.Series(
            self.edges[(self.effort > _IN_FORCE * self.effort.max()).argmax(axis=1)], self.groups
        )
        wait = np.ptp(begun[~spared])
        if (
            self._described["unit"]
            and not self._is_change
            and min(wait, np.ptp(middles)) > _BRIEF * np.ptp(self.edges)
        ):
            first = ~spared & (begun <= begun[~spared].min() + wait / 20)
            last = ~spared & (begun == begun[~spared].max())
            parts = [f"first for {self._name_groups(first)}", f"last for {self._name_groups(last)}"]
        elif most.all():
            return ", about alike for all groups"
        else:
            parts = [f"most for {self._name_groups(most)}"]
            if not spared.any():
                parts.append(f"least for {self._name_groups(~most & (totals <= 1.1 * totals.min()))}")
        if spared.any():
            parts.append(f"hardly at all for {self._name_groups(spared)}")
        return "; " + "; ".join(parts)

    def _name_groups(self, is_chosen: pd.Series) -> str:
        """List the chosen groups in words, joining neighbouring age bands.

        Many groups with two-part labels, such as 65+/Ain, are counted by their first part instead of being
        named.
        """
        firsts = [group.partition("/")[0] for group in self.groups]
        if is_chosen.sum() > _MOST_NAMED and 1 < len(set(firsts)) <= min(
            _MOST_NAMED, len(firsts) / _MOST_NAMED
        ):
            counts = is_chosen.groupby(firsts, sort=False).agg(["sum", "size"]).query("sum > 0")
            return join_with_and(
                [f"{first} ({some} of {size} groups)" for first, some, size in counts.itertuples()]
            )
        names = []
        for kept, run in groupby(self.groups, key=lambda group: bool(is_chosen[group])):
            if kept:
                names += _join_age_bands(list(run))
        # Labels that are plain numbers could be regions, so only clear age labels are called ages.
        kind = "ages " if any(map(is_age_label, self.groups)) else "groups "
        numbered = all(parse_age_band(name) for name in names)
        if len(names) > _MOST_NAMED:
            names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} other groups"]
        return kind + join_with_and(names) if numbered else join_with_and(names)


def _join_age_bands(groups: list[str]) -> list[str]:
    """Merge consecutive age bands into one, as 0-9 and 10-19 into 0-19. Return other labels unchanged."""
    bands = [band for band in map(parse_age_band, groups) if band]
    if len(bands) != len(groups) or len(groups) == 1 or any(a.upper != b.lower for a, b in pairwise(bands)):
        return groups
    lower, upper = bands[0].lower, bands[-1].upper
    return [f"{lower:g}+" if np.isinf(upper) else f"{lower:g}-{upper - 1:g}"]
