"""A row for each region: how it starts, when each age gets its doses, and its deaths."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure

import epicontrol as ec


def figures(result: ec.Result) -> dict[str, Figure]:
    by_region = "data.regions" in set(result.assumptions["name"])
    return {"doses_and_deaths_by_region": _regions(result)} if by_region else {}


def _regions(result: ec.Result) -> Figure:
    states = result.states[result.states["time"] <= result.run["layout"]["horizon"]]

    def series(name: str) -> pd.DataFrame:
        """By time, with a column for each age and region."""
        rows = states[states["state"] == name].drop_duplicates(["time", "group"])
        wide = rows.pivot(index="time", columns="group", values="value")[list(rows["group"].unique())]
        return wide.set_axis(pd.MultiIndex.from_tuples([each.split("/", 1) for each in wide]), axis=1)

    exposed, vaccinated = series("exposed").iloc[0], series("vaccinated")
    people = series("susceptible").iloc[0] + exposed + series("recovered").iloc[0]
    sizes = people.groupby(level=1).sum()
    infected = (100 * exposed.groupby(level=1).sum() / sizes).sort_values()
    deaths = (1e5 * series("dead").iloc[-1].groupby(level=1).sum() / sizes)[infected.index]
    ages, rows, crowded = people.index.unique(0), range(len(sizes)), len(sizes) > 30

    figure = Figure(figsize=(7.5, 2 + len(rows) * (0.105 if crowded else 0.2)), layout="constrained")
    first, *middle, last = figure.subplots(1, len(ages) + 2, sharey=True)
    first.barh(rows, infected, color="#AAAAAA")
    first.set_yticks(rows, infected.index, fontsize=6.5 if crowded else 8, parse_math=False)
    first.set(ylim=(-0.5, len(rows) - 0.5), xlabel="% of people")
    first.set_title("Infected at first", fontsize=8)
    for axes, age in zip(middle, ages, strict=True):
        shares = (100 * vaccinated[age] / people[age])[infected.index]
        mesh = axes.pcolormesh(shares.index, rows, shares.T, vmin=0, vmax=100, cmap="Blues", rasterized=True)
        axes.set_title(f"Ages {age}", fontsize=8)
        axes.set_xlabel("Day")
    last.barh(rows, deaths, color="#D55E00")
    last.set_title("Deaths", fontsize=8)
    last.set_xlabel("Per 100,000")
    for axes in (*middle, last):
        axes.tick_params(axis="y", left=False)
    figure.colorbar(mesh, ax=middle, location="top", label="Vaccinated so far (%)", aspect=35, pad=0.01)
    return figure
