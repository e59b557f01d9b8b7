"""Give a bundled model the values of a pathogen that its scenario names, from daedalus's table of seven."""

import csv
from functools import cache
from typing import Any

from epicontrol.scenario.catalogue import DATA
from epicontrol.scenario.layers import LayerStack
from epicontrol.scenario.study import Study
from epicontrol.tables.source import DataFile

PATHOGEN_ORIGIN = "the pathogen's data"
"""Recorded in place of a file's name as the origin of each scenario key that a pathogen has filled."""
_PATHOGEN = "pathogen"
_FILLED = ("r0", "latent_days", "infectious_days", "days_to_admission", "ward_days", "icu_days")
_SHORTEST_WAIT = 1.0
"""The table admits patients as they cease to be infectious, but the model needs a wait of some days."""


def add_pathogen(stack: LayerStack, study: Study) -> None:
    """Fill the scenario's parameters and severity from `parameters.pathogen`, but for those the user set."""
    rows, given = study.parameters or {}, stack.document.get("parameters", {})
    if study.code is not None or _PATHOGEN not in rows or not isinstance(given, dict):
        return
    name, table = given.get(_PATHOGEN), _read_pathogens()
    # The default pathogen fills these keys too, so that a stored scenario can be run with another.
    supplied: dict[str, Any] = {
        f"parameters.{each}": rows[each].value for each in (*_FILLED, "symptomatic_share")
    }
    supplied["data.severity"] = usual = study.defaults["data"]["severity"]
    if isinstance(name, str) and name in table:
        supplied |= {f"parameters.{key}": value for key, value in _convert_durations(table[name]).items()}
        supplied["data.severity"] = _make_severity_table(name, table[name], usual)
    stack.supply(supplied, PATHOGEN_ORIGIN, study.name, study.defaults)


def name_source(pathogen: str, parameter: str) -> str | None:
    """Say where a parameter that a pathogen filled comes from, unless it is the model's own value."""
    if pathogen not in _read_pathogens():
        return None
    if parameter == "days_to_admission":
        return "Illustrative: daedalus's table has no wait"
    return f"from daedalus's table for {pathogen}"


@cache
def _read_pathogens() -> dict[str, dict[str, float]]:
    """Each pathogen's column of the table, by the labels of its rows."""
    lines = (DATA / "daedalus_seven_pathogens.csv").read_text(encoding="utf-8-sig").splitlines()
    (_, *names, _), *rows = csv.reader(lines)
    return {name: {row[0]: float(row[column]) for row in rows} for column, name in enumerate(names, 1)}


def _convert_durations(values: dict[str, float]) -> dict[str, float]:
    """The model has one infectious state for the table's two, so its length keeps the generation time."""
    share, with_symptoms, without = values["ps"], values["Tsr"], values["Tay"]
    spread = share * with_symptoms, (1 - share) * values["red"] * without
    return {
        "r0": values["R0"],
        "latent_days": values["Tlat"],
        "infectious_days": round((spread[0] * with_symptoms + spread[1] * without) / sum(spread), 2),
        "days_to_admission": _SHORTEST_WAIT,
        "ward_days": values["Threc"],
        "icu_days": values["Threc"],
        "symptomatic_share": share,
    }


def _make_severity_table(name: str, values: dict[str, float], usual: DataFile) -> DataFile:
    """The pathogen's risks by age. The table has no intensive care, so that share stays the usual one."""
    lines = ["age_group,hospitalised_share,icu_share,fatality"]
    for band, row in enumerate(csv.DictReader(usual.content.decode().splitlines()), 1):
        lines.append(f"{row['age_group']},{values[f'ihr{band}']},{row['icu_share']},{values[f'ifr{band}']}")
    return DataFile(f"{name.replace(' ', '_')}_severity.csv", "\n".join(lines).encode())
