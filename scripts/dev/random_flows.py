"""Simulate seeded random models that are written with flows, and compare each with SciPy.

The audit reads Pyomo, so it cannot see a mistake in the Pyomo that `flow`, `staged` and `force_of_infection`
write. Here an epidemic is drawn as arrays. `Writer` declares it with those functions, in one of the ways that
users might, and `equations` writes it again in NumPy alone. Some models leave out an argument that says what
they mean. They may differ from SciPy, but only with a warning that names that argument.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.dae import ContinuousSet
from scipy.integrate import solve_ivp

import epicontrol as ec

Array = NDArray[np.float64]

AGES, STRAINS, SYMPTOMS = ["0-4", "5-17", "18-64", "65+"], ["wild", "alpha"], ["none", "some"]
DAYS, EDGES = 120, (0, 30, 60, 120)
AGREEMENT = 1e-6
WARNING_ABOUT = {"stage": 'stage="each"', "cut_on": "cut_on", "living": "living=", "rate": "infectiousness"}


@dataclass(frozen=True)
class Epidemic:
    """Rates are per day. Arrays are by age, then by strain, and then by symptoms."""

    people: Array
    seeds: Array
    contacts: dict[str, Array]
    cuts: dict[str, Array]
    cut_on: str
    levels: Array
    r0: Array | None
    rate: Array
    susceptibility: Array
    infectiousness: Array
    by_symptoms: Array
    symptoms: Array
    stages: dict[str, int]
    onset: Array
    recovery: Array
    fatality: Array
    dying: str
    """Whether disease kills at the end of the illness, or in "each" of its stages."""
    first_dose: Array
    second_dose: Array
    leak: Array
    breakthrough: str
    """In which stages of the wait for a second dose: "each", the "first", the "final", or as it ends."""
    ageing: Array
    births: float
    deaths: Array
    keeps_contacts: bool
    """Whether each person's contacts stay the same as the population changes."""
    unsaid: str | None
    """The argument that the model leaves out, though it needs it."""


def drawn(generator: np.random.Generator) -> Epidemic:
    ages, strains, symptoms = generator.integers((2, 1, 1), (5, 3, 3))
    chance, between = generator.random, generator.uniform

    def one_of(*choices: Any) -> Any:
        return choices[generator.integers(len(choices))]

    def differing(low: float, high: float, *shape: int) -> Array:
        """They differ along each dimension, or along some, or not at all."""
        own = [size if chance() < 0.75 else 1 for size in shape]
        return np.broadcast_to(between(low, high, own), shape).copy()

    settings = ["home", "work", "school"][: generator.integers(1, 4)]
    halves = {name: between(0, 5, (ages, ages)) for name in settings}
    people = between(0.1, 1, ages)
    people *= one_of(1.0, 3e6) / people.sum()
    shares = between(0.2, 1, (ages, symptoms))
    unsaid = one_of(None, None, None, None, *WARNING_ABOUT)
    demography = chance() < 0.6 or unsaid == "living"
    has_r0 = chance() < 0.5 and unsaid != "rate"
    return Epidemic(
        people=people,
        seeds=people[:, None] * between(0, 2e-3, (ages, strains)),
        contacts={name: half + half.T for name, half in halves.items()},
        cuts={name: differing(0, 1, ages) for name in settings if chance() < 0.7},
        cut_on=one_of("susceptible", "infectious", "both"),
        levels=between(0, 0.8, len(EDGES) - 1),
        r0=differing(1.2, 3.5, strains) if has_r0 else None,
        rate=differing(0.3, 0.7, strains),
        susceptibility=differing(0.4, 1.5, ages, strains),
        infectiousness=differing(0.4, 1.5, ages, strains),
        by_symptoms=np.ones(symptoms) if has_r0 or unsaid == "rate" else between(0.3, 1, symptoms),
        symptoms=shares / shares.sum(axis=1, keepdims=True),
        stages={name: int(generator.integers(1, 5)) for name in "EIV"},
        onset=differing(0.15, 0.6, ages, strains),
        recovery=differing(0.1, 0.4, ages, strains),
        fatality=differing(0, 0.02, ages),
        dying=one_of("last", "each"),
        first_dose=differing(0, 0.02, ages),
        second_dose=differing(0.01, 0.05, ages),
        leak=differing(0.2, 0.9, ages),
        breakthrough=one_of("each", "each", "first", "final", "last"),
        ageing=np.append(between(0, 0.01, ages - 1), 0) * (chance() < 0.7),
        births=between(0, 0.004) if demography else 0.0,
        deaths=differing(0, 0.003, ages) * demography,
        keeps_contacts=chance() < 0.6,
        unsaid=unsaid,
    )


def equations(e: Epidemic) -> tuple[Callable[[float, Array, float], Array], dict[str, Array]]:
    """The right-hand side for the time, the states and the lever; and the first states, by name."""
    ages, strains = e.seeds.shape
    first = {
        "S": e.people - e.seeds.sum(axis=1),
        "V": np.zeros((ages, e.stages["V"])),
        "E": np.zeros((ages, strains, e.stages["E"])),
        "I": np.zeros((ages, strains, len(e.by_symptoms), e.stages["I"])),
        "R": np.zeros(ages),
        "D": np.zeros(1),
    }
    first["E"][:, :, 0] = e.seeds
    everywhere, per_contact = sum(e.contacts.values()), np.zeros(strains)
    for strain in range(strains):
        generation = e.people[:, None] * everywhere
        if e.r0 is not None:
            case = e.infectiousness[:, strain] / e.recovery[:, strain]
            generation = np.outer(e.susceptibility[:, strain], case) * generation
        wanted = e.rate if e.r0 is None else e.r0
        per_contact[strain] = wanted[strain] / max(abs(np.linalg.eigvals(generation)))

    def chain(x: Array, arriving: Array, pace: Array) -> Array:
        """The change of a row of stages, each of which is left at `pace`."""
        leaving = pace[..., None] * x
        return np.concatenate([arriving[..., None], leaving[..., :-1]], axis=-1) - leaving

    def rates(_: float, x: Array, lever: float) -> Array:
        now = unpacked(x, first)
        s, v, exposed, ill = now["S"], now["V"], now["E"], now["I"]
        living = x.sum() - now["D"][0]
        mixing = np.zeros((ages, ages))
        for name, matrix in e.contacts.items():
            left = 1 - lever * e.cuts.get(name, np.zeros(ages))
            kept = {"susceptible": left[:, None], "infectious": left[None, :], "both": np.outer(left, left)}
            mixing += kept[e.cut_on] * matrix
        force = (
            per_contact * e.susceptibility * (mixing @ (e.infectiousness * (ill.sum(axis=3) @ e.by_symptoms)))
        )
        if e.keeps_contacts:
            force *= e.people.sum() / living
        hazard, waits = e.leak[:, None] * force, e.stages["V"]

        exposure, pace = np.zeros(waits), waits * e.second_dose
        if e.breakthrough == "last":
            pace, broken = pace + waits * hazard.sum(axis=1), waits * hazard * v[:, -1:]
        else:
            exposure[{"each": slice(None), "first": slice(1), "final": slice(-1, None)}[e.breakthrough]] = 1
            broken = hazard * (v @ exposure)[:, None]
        change = {"S": -s * (force.sum(axis=1) + e.first_dose)}
        change["V"] = chain(v, e.first_dose * s, pace) - np.outer(hazard.sum(axis=1), exposure) * v
        change["E"] = chain(exposed, s[:, None] * force + broken, e.stages["E"] * e.onset)

        falling_ill = (e.stages["E"] * e.onset * exposed[:, :, -1])[:, :, None] * e.symptoms[:, None, :]
        recovering, fatal = e.stages["I"] * e.recovery[:, :, None], e.fatality[:, None, None]
        if e.dying == "last":
            change["I"] = chain(ill, falling_ill, recovering + e.stages["I"] * fatal)
            dead = (e.stages["I"] * fatal * ill[..., -1]).sum()
        else:
            change["I"] = chain(ill, falling_ill, recovering) - fatal[..., None] * ill
            dead = (fatal[..., None] * ill).sum()
        change["R"] = (recovering * ill[..., -1]).sum(axis=(1, 2)) + waits * e.second_dose * v[:, -1]

        for name in change:
            older = (e.ageing * now[name].T).T
            change[name] = change[name] - older + np.roll(older, 1, axis=0) - (e.deaths * now[name].T).T
        change["S"][0] += e.births * living
        return np.concatenate([*(change[name].ravel() for name in "SVEIR"), [dead]])

    return rates, first


def unpacked(x: Array, like: dict[str, Array]) -> dict[str, Array]:
    parts = np.split(x, np.cumsum([each.size for each in like.values()])[:-1])
    return {name: part.reshape(like[name].shape) for name, part in zip(like, parts, strict=True)}


def by_scipy(e: Epidemic) -> Array:
    """The last states, each summed over its stages."""
    rates, first = equations(e)
    x = np.concatenate([each.ravel() for each in first.values()])
    for span, lever in zip(pairwise(EDGES), e.levels, strict=True):
        x = solve_ivp(rates, span, x, "DOP853", args=(lever,), rtol=1e-11, atol=1e-15 * e.people.sum()).y[
            :, -1
        ]
    last = unpacked(x, first)
    return np.concatenate(
        [(last[name].sum(axis=-1) if name in e.stages else last[name]).ravel() for name in last]
    )


class Writer:
    """Declares an epidemic with flows. The generator chooses how it is written, never what it means."""

    def __init__(self, e: Epidemic, generator: np.random.Generator) -> None:
        self.e, self.generator = e, generator
        self.unit, self.days = self.one_of(("day", 1.0), ("year", 365.25))
        m = self.m = pyo.ConcreteModel()
        m.t = ContinuousSet(bounds=(0, DAYS / self.days))
        ec.unit(self.unit, m.t)
        m.age = pyo.Set(initialize=AGES[: len(e.people)])
        m.strain = pyo.Set(initialize=STRAINS[: e.seeds.shape[1]])
        m.symptoms = pyo.Set(initialize=SYMPTOMS[: len(e.by_symptoms)])
        m.S, m.V = pyo.Var(m.t, m.age), ec.staged(m.t, m.age, stages=e.stages["V"])
        m.E = ec.staged(m.t, m.age, m.strain, stages=e.stages["E"])
        m.I = ec.staged(m.t, m.age, m.strain, m.symptoms, stages=e.stages["I"])
        m.R, m.D, m.lever = pyo.Var(m.age, m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 1))
        for row, age in enumerate(m.age):
            m.S[0, age].fix(e.people[row] - e.seeds[row].sum())
            for column, strain in enumerate(m.strain):
                m.E[0, age, strain, 1].fix(e.seeds[row, column])
        self.living = [m.S, m.V, m.E, m.I, m.R]
        m.force = self.force()
        flows = [*self.disease(), *self.demography()]
        for place in generator.permutation(len(flows)):
            arguments, options = flows[place]
            ec.flow(*arguments, **options)
        ec.control(m.lever)
        ec.people(m.S, m.V, m.R, infected=[m.E, m.I], dead=m.D)

    def one_of(self, *choices: Any) -> Any:
        return choices[self.generator.integers(len(choices))]

    def shuffled(self, table: Any) -> Any:
        table = table.iloc[self.generator.permutation(len(table))]
        return table if table.ndim == 1 else table.iloc[:, self.generator.permutation(table.shape[1])]

    def written(self, values: Array, *sets: Any, constant: bool = False) -> Any:
        """Values by the first of a flow's sets, as a dict, a series, a frame, a Param or a rule."""
        keys = [key if len(key) > 1 else key[0] for key in product(*sets)]
        by_key = dict(zip(keys, values.ravel().tolist(), strict=True))
        form = self.one_of("dict", "series", "frame", "turned", "Param", "dict" if constant else "rule")
        if form == "rule":
            return lambda m, t, *key: by_key[key[: len(sets)] if len(sets) > 1 else key[0]]
        if form == "Param":
            name = f"given_{len(list(self.m.component_objects(pyo.Param)))}"
            self.m.add_component(name, pyo.Param(*sets, initialize=by_key))
            return self.m.component(name)
        if form in ("frame", "turned") and len(sets) == 2:
            frame = self.shuffled(pd.DataFrame(values, list(sets[0]), list(sets[1])))
            return frame if form == "frame" else frame.T
        return by_key if form == "dict" else self.shuffled(pd.Series(by_key))

    def force(self) -> Any:
        e, m, ages = self.e, self.m, list(self.m.age)
        contacts = {
            name: self.one_of(matrix, self.shuffled(pd.DataFrame(matrix, ages, ages)))
            for name, matrix in e.contacts.items()
        }
        people = self.one_of(e.people, self.shuffled(pd.Series(e.people, ages)))

        def cut(shares: Array) -> Any:
            if e.unsaid == "cut_on" and e.cut_on == "both" and not any(map(np.ptp, e.cuts.values())):
                # A cut that is the same for all, with no side named, means the share of contacts prevented.
                return lambda m, t, age, strain: 1 - (1 - float(shares[0]) * m.lever[t]) ** 2
            return lambda m, t, age, strain: float(shares[ages.index(age)]) * m.lever[t]

        options: dict[str, Any] = {"summed": m.symptoms, "cut": {name: cut(e.cuts[name]) for name in e.cuts}}
        has_r0 = e.r0 is not None
        options["susceptibility"] = self.written(e.susceptibility, m.age, m.strain, constant=has_r0)
        if e.r0 is not None:
            options["r0"] = self.written(e.r0, m.strain)
            options["duration"] = self.written(1 / e.recovery / self.days, m.age, m.strain, constant=True)
            options["infectiousness"] = self.written(e.infectiousness, m.age, m.strain, constant=True)
        elif e.unsaid == "rate":
            options["rate"] = self.written(self.days * e.rate * e.infectiousness, m.age, m.strain)
        else:
            options["rate"] = self.shuffled(pd.Series(self.days * e.rate, list(m.strain)))
            weights = e.infectiousness[:, :, None] * e.by_symptoms
            options["infectiousness"] = self.written(weights, m.age, m.strain, m.symptoms)
        # What is not said must keep its usual meaning.
        if e.unsaid != "cut_on":
            options["cut_on"] = self.one_of(None, e.cut_on) if e.cut_on == "susceptible" else e.cut_on
        if e.unsaid != "living":
            options["living"] = self.living if e.keeps_contacts else self.one_of(None, e.people.sum())
        return ec.force_of_infection(m.I, contacts, people, **options)

    def stage(self, meant: str) -> str | None:
        if meant == "last":
            return self.one_of(None, "last")
        return None if self.e.unsaid == "stage" else meant

    def disease(self) -> list[tuple[tuple[Any, ...], dict[str, Any]]]:
        e, m, days = self.e, self.m, self.days
        leak = dict(zip(m.age, e.leak.tolist(), strict=True))
        onset = days * e.onset[:, :, None] * e.symptoms[:, None, :]
        named = {"first": 1, "final": e.stages["V"]}.get(e.breakthrough)
        waiting = (lambda m, t, age, strain: m.V[t, age, named]) if named else m.V

        def breakthrough(m: Any, t: float, age: str, strain: str) -> Any:
            return leak[age] * m.force[t, age, strain]

        return [
            (("infection", m.S, m.E, m.force), {}),
            (("first_dose", m.S, m.V, self.written(days * e.first_dose, m.age)), {}),
            (
                ("second_dose", m.V, m.R, self.written(days * e.second_dose, m.age)),
                {"stage": self.stage("last")},
            ),
            (
                ("breakthrough", waiting, m.E, breakthrough),
                {} if named else {"stage": self.stage(e.breakthrough)},
            ),
            (("onset", m.E, m.I, self.written(onset, m.age, m.strain, m.symptoms)), {}),
            (
                ("recovery", m.I, m.R, self.written(days * e.recovery, m.age, m.strain)),
                {"stage": self.stage("last")},
            ),
            (("dying", m.I, m.D, self.written(days * e.fatality, m.age)), {"stage": self.stage(e.dying)}),
        ]

    def demography(self) -> list[tuple[tuple[Any, ...], dict[str, Any]]]:
        e, m, flows = self.e, self.m, []
        if e.ageing.any():
            flows += [self.ageing(state) for state in self.living]
        for state in self.living if e.births else ():
            options = {"stage": self.stage("each")} if state.name in e.stages else {}
            flows.append(
                ((f"deaths_{state.name}", state, None, self.written(self.days * e.deaths, m.age)), options)
            )

        def births(m: Any, t: float) -> Any:
            parts = (m.S[t, :], m.V[t, :, :], m.E[t, :, :, :], m.I[t, :, :, :, :], m.R[:, t])
            return self.days * e.births * sum(sum(part) for part in parts)

        if e.births:
            flows.append((("births", None, lambda m, t: m.S[t, AGES[0]]), {"total": births, "over": []}))
        return flows

    def ageing(self, state: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """People keep their stage as they grow older, which can be written in three ways."""
        m, name, ages = self.m, state.name, list(self.m.age)
        older = dict(zip(ages, [*ages[1:], ages[-1]], strict=True))
        rate = self.written(self.days * self.e.ageing, m.age)
        if name == "R":
            return ("ageing_R", state, lambda m, t, age: m.R[older[age], t], rate), {}
        if name == "S":
            return ("ageing_S", state, lambda m, t, age: m.S[t, older[age]], rate), {}
        _, *sets, stages = state.index_set().subsets()
        source, options = state, {"over": [*sets, stages]}
        way = self.one_of("its stages", "a set of the user's", "each")
        if way == "a set of the user's":
            m.add_component(f"steps_{name}", pyo.RangeSet(len(stages)))
            source, options = (
                lambda m, *at: m.component(name)[at],
                {"over": [*sets, m.component(f"steps_{name}")]},
            )
        targets = {
            "V": lambda m, t, age, k: m.V[t, older[age], k],
            "E": lambda m, t, age, strain, k: m.E[t, older[age], strain, k],
            "I": lambda m, t, age, strain, symptoms, k: m.I[t, older[age], strain, symptoms, k],
        }
        return (f"ageing_{name}", source, targets[name], rate), {
            "stage": "each"
        } if way == "each" else options


def outcome(number: int, seed: int = 0) -> str:
    """One of "agrees", "warned: ...", "refused: ..." and "disagrees: ..."."""
    generator = np.random.default_rng([seed, number])
    epidemic = drawn(generator)
    try:
        writer = Writer(epidemic, generator)
        edges = np.array(EDGES) / writer.days
        policy = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "value": epidemic.levels})
        result = ec.simulate(writer.m, policy=policy)
    except ec.EpicontrolError as error:
        return f"refused: {error}"
    last = result.states.query("time == time.max()")
    ours = np.concatenate([last.loc[last["state"] == name, "value"] for name in "SVEIRD"])
    theirs = by_scipy(epidemic)
    gap = float(np.max(np.abs(ours - theirs) / (np.abs(theirs) + 1e-6 * epidemic.people.sum())))
    if gap <= AGREEMENT:
        return "agrees"
    if epidemic.unsaid and any(WARNING_ABOUT[epidemic.unsaid] in each for each in result.warnings):
        return f"warned: it does not give {epidemic.unsaid}"
    return f"disagrees: a state is off by {gap:.2g} of itself, with {epidemic.unsaid or 'nothing'} unsaid"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    counts: Counter[str] = Counter()
    for number in range(options.first, options.first + options.count):
        said = outcome(number, options.seed)
        counts[said.partition(":")[0]] += 1
        print(f"{number:4} {said}", flush=True)
    print(", ".join(f"{count} {kind}" for kind, count in counts.items()))
    return int(counts["disagrees"] + counts["refused"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
