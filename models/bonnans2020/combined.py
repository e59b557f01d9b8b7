"""The three extensions of section 6.1 together."""

import pyomo.core as pyo

import epicontrol as ec
from epicontrol.models.bonnans2020 import detection, hospital_age, model, vaccination

PARAMETERS = (
    *dict.fromkeys([*vaccination.PARAMETERS, *detection.PARAMETERS, *hospital_age.PARAMETERS]),
    "bonnans2020.combined.csv",
)
DATA, DEFAULTS, SIZE_KEYS = model.DATA, model.DEFAULTS, hospital_age.SIZE_KEYS


def build(p: ec.Parameters) -> pyo.ConcreteModel:
    m = hospital_age.build(p) if p.hospital_age else model.build(p)
    vaccination.add_vaccination(m, p)
    detection.add_detection(m, p)
    return m
