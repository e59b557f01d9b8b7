"""Appendix A: daily transition rates from the probabilities and durations of Table 3."""

from dataclasses import dataclass

import epicontrol as ec


@dataclass(frozen=True)
class Rates:
    recovery: float  # γ_IR
    admission: float  # γ_IH
    discharge: float  # γ_HR
    worsening: float  # γ_HU
    icu_recovery: float  # γ_UR, in a bed
    icu_death: float  # γ_UD, in a bed
    overflow_death: float  # γ_UD, without one

    @property
    def removal(self) -> float:
        """The rate at which an infection ends without a test."""
        return self.recovery + self.admission

    @property
    def icu_per_infected(self) -> float:
        """U / I under a steady prevalence, while there are beds."""
        patients = self.admission / (self.discharge + self.worsening)
        return patients * self.worsening / (self.icu_recovery + self.icu_death)


def clinical_rates(p: ec.Parameters) -> Rates:
    symptomatic = 1 - p.asymptomatic_share
    return Rates(
        recovery=symptomatic * (1 - p.hospitalised_share) / p.symptomatic_recovery_days
        + p.asymptomatic_share / p.asymptomatic_recovery_days,
        admission=symptomatic * p.hospitalised_share / p.days_to_hospital,
        discharge=(1 - p.icu_share) / p.hospital_recovery_days,
        worsening=p.icu_share / p.days_to_icu,
        icu_recovery=(1 - p.icu_fatality) / p.icu_recovery_days,
        icu_death=p.icu_fatality / p.icu_death_days,
        overflow_death=p.overflow_death_factor / p.icu_death_days,
    )
