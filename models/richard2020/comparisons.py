"""The policies that section 5.4 sets against an optimum. Each is simulated in that optimum's scenario."""

import math

import pandas as pd

import epicontrol as ec
from epicontrol.models.richard2020.inputs import youngest_age


def deaths_averted(result: ec.Result) -> float:
    """Δ(c, 0) of section 3.1: the fraction of the deaths with no intervention that the policy avoids."""
    unchecked = float(result.baseline_summary.set_index("quantity")["value"]["deaths"])
    return 1 - result["deaths"] / unchecked if unchecked else 0.0


def equal_cost(optimum: ec.Result, ages: str = "all", start: float = 7, level: float = 0.95) -> ec.Result:
    """One lockdown of `ages`, such as "0-24", that lasts until it has cost as much as the optimum's.

    It costs less only if the horizon comes first.
    """
    step, horizon = optimum.scenario.parameters.infection_age_step, optimum.controls["end"].max()
    if not (0 <= start < horizon and level > 0):
        raise ec.InputError(f"equal_cost() needs a start from 0 to before {horizon:g}, and a level above 0.")
    start = step * math.floor(start / step + 1e-9)

    def simulated(*periods: tuple[float, float, float]) -> ec.Result:
        policy = pd.DataFrame(periods, columns=["start", "end", "value"]).query("end > start")
        return ec.simulate(optimum.scenario, policy=policy.assign(control="lockdown", group=ages))

    longest = simulated((start, horizon, level))
    affordable = optimum["unweighted_lockdown"] / longest["unweighted_lockdown"]
    if affordable >= 1:
        return longest
    steps, remainder = divmod(affordable * (horizon - start) / step, 1)
    end = start + steps * step
    # The cost is quadratic, so a last, weaker step spends the remainder exactly.
    return simulated((start, end, level), (end, end + step, level * math.sqrt(remainder)))


def block_means(optimum: ec.Result, years: int = 10, days: float = 21) -> ec.Result:
    """The optimum's lockdown, averaged over blocks of `years` of age by `days` (figure S1)."""
    if years <= 0 or days <= 0:
        raise ec.InputError("block_means() needs years and days above 0.")
    policy = optimum.controls.copy()
    rows = policy[policy["control"] == "lockdown"]
    ages = rows["group"].map(lambda group: 0 if group == "all" else youngest_age(group) // years)
    blocks, lengths = [ages, (rows["start"] + 1e-9) // days], rows["end"] - rows["start"]
    totals = (rows["value"] * lengths).groupby(blocks).transform("sum")
    policy.loc[rows.index, "value"] = totals / lengths.groupby(blocks).transform("sum")
    return ec.simulate(optimum.scenario, policy=policy)
