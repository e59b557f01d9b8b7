"""Vaccination under a daily supply, optimised with the lockdown or shared out by a rule.

The control `vaccination` is v, the doses offered to a band each day, as a share of the whole population. In
the Bonnans study it is a rate instead.

    doses[a] = min(N v[a], S[a] / step)        Σ v[a] ≤ daily_doses        v = 0 before vaccination_start

The minimum is rounded, as xy / (x⁴ + y⁴)^¼. Doses offered beyond the unvaccinated susceptibles are lost, and
`doses` in states.csv has those given. The fraction `vaccine_efficacy` become `protected` at once, and the
rest are `unprotected`. `daily_doses` may vary in time.
"""

from typing import Any

import pyomo.core as pyo
from pyomo.dae import DerivativeVar

import epicontrol as ec
from epicontrol.models.richard2020 import model
from epicontrol.models.richard2020.calibration import calibrate
from epicontrol.models.richard2020.inputs import youngest_age

PARAMETERS = (model.PARAMETERS, "richard2020.vaccination.csv")
DATA, DEFAULTS, SIZE_KEYS = model.DATA, model.DEFAULTS, model.SIZE_KEYS

_SHARE_A_DAY = "of the population per day"


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    fit = calibrate(p, [p.data.contacts])
    m = model.declare(p, fit)
    give_doses = _optimised if p.allocation == "optimised" else _by_rule
    give_doses(m, p, fit.population)
    _vaccinated(m, p)
    return m


def _uptake(offered: Any, waiting: Any) -> Any:
    """The fraction of the waiting who get a dose: min(offered / waiting, 1), with the corner rounded."""
    return offered / (offered**4 + waiting**4 + 1e-8) ** 0.25


def _optimised(m: Any, p: ec.Parameters, population: float) -> None:
    # The bound gives the control its scale. It is loose, so that the supply alone is the limit and is priced.
    m.vaccination = pyo.Var(m.t, m.age, bounds=(0, 2 * p.daily_doses))  # v

    @m.Expression(m.t, m.age, doc="doses given")
    def doses(m: Any, t: float, a: str) -> Any:
        waiting = m.susceptible[t, a] / p.infection_age_step
        return _uptake(population * m.vaccination[t, a], waiting) * waiting

    @m.Expression(m.t)
    def doses_offered(m: Any, t: float) -> Any:
        return sum(m.vaccination[t, a] for a in m.age)

    ec.control(m.vaccination, start=float(p.vaccination_start))
    ec.cap(m.doses_offered, p.daily_doses, name="daily_doses")
    ec.unit(_SHARE_A_DAY, m.vaccination, m.doses_offered)


def _by_rule(m: Any, p: ec.Parameters, population: float) -> None:
    """Each rank takes what it can of the doses left by those before it, and shares them pro rata."""
    rank_of = _oldest_first(list(m.age)) if p.allocation == "oldest_first" else dict.fromkeys(m.age, 0)
    m.rank = pyo.RangeSet(0, max(rank_of.values()))

    @m.Expression(m.t, m.rank)
    def _waiting(m: Any, t: float, rank: int) -> Any:
        return sum(m.susceptible[t, a] for a in m.age if rank_of[a] == rank) / p.infection_age_step

    @m.Expression(m.t, m.rank)
    def _left(m: Any, t: float, rank: int) -> Any:
        if rank == 0:
            return population * p.daily_doses if t >= float(p.vaccination_start) else 0
        offered, waiting = m._left[t, rank - 1], m._waiting[t, rank - 1]
        return offered - _uptake(offered, waiting) * waiting

    @m.Expression(m.t, m.age, doc="doses given")
    def doses(m: Any, t: float, a: str) -> Any:
        uptake = _uptake(m._left[t, rank_of[a]], m._waiting[t, rank_of[a]])
        return uptake * m.susceptible[t, a] / p.infection_age_step


def _oldest_first(groups: list[str]) -> dict[str, int]:
    """Each group's rank. The subgroups of an age band share one."""
    ages = sorted(set(map(youngest_age, groups)), reverse=True)
    return {group: ages.index(youngest_age(group)) for group in groups}


def _vaccinated(m: Any, p: ec.Parameters) -> None:
    """A dose acts at once or never, and nobody gets a second: `susceptible` holds the unvaccinated."""
    h = p.infection_age_step
    m.protected = pyo.Var(m.t, m.age, doc="vaccinated and immune")  # V
    m.unprotected = pyo.Var(m.t, m.age, doc="vaccinated, still susceptible")  # U
    for state in (m.protected, m.unprotected):
        m.add_component(f"d_{state.name}", DerivativeVar(state))
        state[0, :].fix(0)

    # A step's doses come before its infections, so that nobody leaves `susceptible` twice.
    def immunised(t: float, a: str) -> Any:
        return h * p.vaccine_efficacy * m.doses[t, a]

    def still_at_risk(t: float, a: str) -> Any:
        return m.unprotected[t, a] + h * m.doses[t, a] - immunised(t, a)

    @m.Constraint(m.t, m.age)
    def protected_balance(m: Any, t: float, a: str) -> Any:
        following = (m.protected[t, a] + immunised(t, a)) * m._surviving[t, a]
        return m.d_protected[t, a] == (following - m.protected[t, a]) / h

    @m.Constraint(m.t, m.age)
    def unprotected_balance(m: Any, t: float, a: str) -> Any:
        following = still_at_risk(t, a) * (1 - m._risk[t, a]) * m._surviving[t, a]
        return m.d_unprotected[t, a] == (following - m.unprotected[t, a]) / h

    def with_the_vaccinated(old: Any, m: Any, t: float, a: str) -> Any:
        return old + m._risk[t, a] * (m.unprotected[t, a] - immunised(t, a))

    def without_the_vaccinated(old: Any, m: Any, t: float, a: str) -> Any:
        return old + (m._risk[t, a] * still_at_risk(t, a) / h - m.doses[t, a]) * m._surviving[t, a]

    ec.amend(m._newly_infected, with_the_vaccinated)
    ec.amend(m.susceptible_balance, without_the_vaccinated)
    ec.people(m.protected, m.unprotected)
    ec.unit("people per day", m.doses)
    ec.measure(m, "vaccinated", running=m.doses, unit="people")
