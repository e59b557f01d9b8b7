"""Made-up hospital series, from a process that shares no equation with any bundled model.

Infections follow a stochastic renewal equation. Transmission wanders, jumps, and answers the load on
hospitals. Severity and stays change, some stays are very long, and reports have weekdays and errors.
"""

import numpy as np
import pandas as pd
from scipy import stats


def _delays(mean: float, shape: float, days: int) -> np.ndarray:
    return np.diff(stats.gamma(shape, scale=mean / shape).cdf(np.arange(days + 1)))


def hospitals(seed: int, days: int = 200) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    people, before = 10 ** random.uniform(5.7, 7.8), int(random.integers(35, 110))
    total = before + days

    def wander(weekly: float) -> np.ndarray:
        return np.exp(np.cumsum(random.normal(0, weekly / 7**0.5, total)))

    generation = _delays(random.uniform(4.5, 7), 3, 25)[::-1]
    alarm, weekly = people * 10 ** random.uniform(-3.3, -2.6), random.uniform(0.03, 0.08)
    new = np.append(np.full(25, people * 2e-5), np.zeros(total))
    level = aim = np.log(random.uniform(1.3, 2.5))
    changed = -99
    for day in range(total):
        seen = new[day + 15] / alarm
        if day - changed > 21:
            if seen > 1 and aim > 0 and random.random() < 0.2:
                aim, changed = np.log(random.uniform(0.65, 0.95)), day
            elif seen < 0.3 and aim < 0.05 and random.random() < 0.03:
                aim, changed = np.log(random.uniform(1.0, 1.45)), day
        aim += random.normal(0, weekly / 7**0.5)
        level += (aim - level) / (3 if aim < level else 12)
        expected = np.exp(level) * (1 - new.sum() / people) * (generation @ new[day : day + 25])
        new[day + 25] = random.poisson(random.gamma(0.3 * max(expected, 0) + 1e-9, 1 / 0.3) + people * 1e-7)
    ill = np.convolve(new[25:], _delays(random.uniform(8, 13), 5, 40))[:total]
    ill *= random.uniform(0.015, 0.04) * wander(0.03)
    share = np.minimum(random.uniform(0.08, 0.25) * wander(0.04), 0.8)

    def occupied(arrivals: np.ndarray, mean: float, shape: float) -> tuple[np.ndarray, np.ndarray]:
        change, leaving = np.zeros(total + 1), np.zeros(total + 1)
        for day, (count, factor) in enumerate(zip(arrivals, wander(0.02), strict=True)):
            chances = np.diff(stats.gamma.cdf(np.arange(200), shape, scale=factor * mean / shape), append=1)
            np.add.at(
                leaving, np.minimum(day + 1 + np.arange(200), total), random.multinomial(count, chances)
            )
            change[day] += count
        return np.cumsum(change - leaving)[:total], leaving[:total].astype(int)

    icu, stepping_down = occupied(random.poisson(ill * share), random.uniform(9, 17), 1.5)
    long = random.uniform(0, 0.25)
    ward = occupied(random.poisson(ill * (1 - share) * (1 - long)), random.uniform(6, 12), 1.5)[0]
    ward += occupied(random.poisson(ill * (1 - share) * long), random.uniform(25, 50), 1.5)[0]
    ward += occupied(random.binomial(stepping_down, 0.7), 10, 2)[0]
    pattern = random.uniform(0, 0.03) * np.array([0.7, 0.2, -0.3, -0.7, -1, 0.1, 1])[np.arange(total) % 7]
    error = 10 ** random.uniform(-2.7, -1.7)
    columns = {"in_hospital": (ward + icu) * np.exp(pattern), "in_icu": icu * np.exp(pattern / 2)}
    reported = {name: np.round(each * random.lognormal(0, error, total)) for name, each in columns.items()}
    dates = pd.date_range("2031-01-06", periods=days).strftime("%Y-%m-%d")
    return pd.DataFrame(
        {"date": dates} | {name: each[before:].astype(int) for name, each in reported.items()}
    )
