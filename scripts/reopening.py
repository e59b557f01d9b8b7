"""Fit French hospital data up to 10 May 2020, test the fit on what came next, and plan the reopening."""

from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import epicontrol as ec

OUT, TODAY, LAST = Path("results/reopening"), pd.Timestamp("2020-05-10"), pd.Timestamp("2020-06-30")

fitted = ec.fit("charpentier2020/france_fit")
fitted.save(OUT / "fit")
print(fitted.tables["fit"].to_string(index=False), *fitted.warnings, sep="\n")
plan = ec.solve(fitted.scenario)
plan.save(OUT / "plan")


def in_people(result: ec.Result) -> pd.DataFrame:
    states = result.states.pivot(index="time", columns="state", values="value")
    states.index = pd.Timestamp(fitted.scenario.start_date) + pd.to_timedelta(states.index, "D")
    series = {"ICU": states.icu, "deaths": states.dead.diff(7), "hospital": states.hospital + states.icu}
    return pd.DataFrame(series) * fitted.scenario.parameters.population


names = {"in_icu": "ICU", "hospital_deaths_cumulative": "deaths", "in_hospital": "hospital"}
file = files("epicontrol.data") / "spf_hospital_national_2020.csv"
data = pd.read_csv(file, index_col="date", parse_dates=True).rename(columns=names)[[*names.values()]]
data["deaths"] = data["deaths"].diff(7)  # A running total would flatter every forecast.
past, future = data[:TODAY], data[data.index > TODAY]

# Each forecast uses only what was known on 10 May. The model's keeps the last level of lockdown.
held = pd.DataFrame({"start": [70], "control": "lockdown", "value": fitted.tables["fit"].estimate.iloc[-1]})
model = in_people(ec.simulate(fitted.scenario, policy=held))
weeks, last, before = np.arange(1, len(future) + 1) / 7, past.iloc[-1], past.iloc[-8]
trend = pd.DataFrame({name: last[name] * (last[name] / before[name]) ** weeks for name in data}, future.index)
rows = {
    "model, fitted period": (model.loc[past.index], past),
    "model, afterwards": (model.loc[future.index], future),
    "last value, afterwards": (last, future),
    "last week's trend, afterwards": (trend, future),
}
errors = {row: (seen - guess).abs().mean() / seen.mean() for row, (guess, seen) in rows.items()}
print("\nMean absolute error, over the mean:", pd.DataFrame(errors).T.map("{:.1%}".format), sep="\n")

lockdown = plan.controls.query("control == 'lockdown' and start >= 70").set_index("start")["value"]
print(f"\nThe plan has {plan['deaths']:,.0f} deaths. Its lockdown, by day:")
print(lockdown.iloc[::35].round(2).to_dict())

figure = Figure(figsize=(7.5, 3), layout="constrained")
for axes, name in zip(figure.subplots(1, 2), ("ICU", "deaths"), strict=True):
    axes.plot(data[name], ".", color="#444444", markersize=3, label="Observed")
    axes.plot(model.loc[:LAST, name], label="Model, lockdown unchanged")
    axes.plot(trend[name], "--", label="Last week's trend")
    axes.axvline(TODAY, color="#999999", linewidth=0.8)
    axes.set_xticks(
        pd.date_range("2020-03-01", periods=5, freq="MS"), ["1 Mar", "1 Apr", "1 May", "1 Jun", "1 Jul"]
    )
    axes.set_ylabel({"ICU": "Patients in intensive care", "deaths": "Deaths in the past seven days"}[name])
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
figure.savefig(OUT / "forecast.png", dpi=110)
