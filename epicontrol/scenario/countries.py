"""The bundled countries: find one by name, give a model its data, and say what is not specific to it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from math import expm1
from pathlib import Path
from typing import Any

from epicontrol.errors import InputError, MessageKind, mark_message
from epicontrol.scenario.catalogue import DATA, find_scenario_paths
from epicontrol.scenario.layers import LayerStack
from epicontrol.scenario.parameters import FROM_DATA
from epicontrol.scenario.settings import Settings
from epicontrol.scenario.study import Study
from epicontrol.tables.source import DataFile

_CONTACT_SETTINGS = ("home", "school", "work", "other")
_COUNTRY_TABLES = (
    "population",
    "contacts",
    *(f"{setting}_contacts" for setting in _CONTACT_SETTINGS),
    "life_table",
)
"""The keys of [data] that a country fills."""
COUNTRY_ORIGIN = "the country's data"
"""Recorded in place of a file's name as the origin of each scenario key that a country has filled."""
_BEDS, _LATITUDE, _INCOME = "beds_per_1000", "latitude", "income_per_person"
_FRENCH = ("insee_", "comesf_", "spf_", "prem2017_france")
"""How the names of the bundled French tables begin."""


@dataclass(frozen=True)
class Country:
    """A bundled country: its three-letter code, name, population and, if known, hospital beds."""

    code: str
    name: str
    population: int
    beds_per_1000: float | None
    beds_year: int | None


def _read_world_table(table_name: str, country_code: str = "") -> list[dict[str, str]]:
    """The rows of a bundled table of all countries, or only those of one country."""
    header, *lines = (DATA / f"world_{table_name}.csv").read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader([header, *(line for line in lines if line.startswith(country_code))]))


@cache
def read_countries() -> dict[str, Country]:
    """Every bundled country, by its three-letter code."""
    beds, by_code = {row["iso3"]: row for row in _read_world_table("hospital_beds")}, {}
    for row in _read_world_table("population_2020"):
        code, name, *people = row.values()
        beds_row = beds.get(code)
        figure = (float(beds_row["beds_per_1000"]), int(beds_row["year"])) if beds_row else (None, None)
        by_code[code] = Country(code, name, sum(map(int, people)), *figure)
    return by_code


def _simplify_name(name: str) -> str:
    """A country's name without accents, capitals, punctuation or "the", so that spellings match."""
    bare = (
        unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower().replace("&", " and ")
    )
    return " ".join(
        "saint" if word == "st" else word for word in re.findall(r"[a-z0-9]+", bare) if word != "the"
    )


@cache
def _index_countries_by_name() -> dict[str, Country]:
    """Every bundled country, under the simplified form of each of its names and codes."""
    by_name = {}
    for row in _read_world_table("names"):
        country = read_countries()[row["iso3"]]
        for name in (country.code, row["iso2"], country.name, *filter(None, row["other_names"].split("|"))):
            by_name[_simplify_name(name)] = country
    return by_name


def find_country(name: Any) -> Country:
    """The country with this ISO code or name, in any case. An unknown name raises `InputError`."""
    if not isinstance(name, str):
        raise InputError(f'must be a code or a name, such as "KEN" or "Kenya", not {name!r}.')
    known, plain = _index_countries_by_name(), _simplify_name(name)
    if plain not in known:
        containing = [each for each in known if f" {plain} " in f" {each} "]
        nearest = known[get_close_matches(plain, containing or known, 1, 0.0)[0]]
        raise InputError(
            f"is {name!r}, which is not among the {len(read_countries())} bundled countries. "
            f"The nearest name is {nearest.name} ({nearest.code}). "
            "`epicontrol countries` lists them; for any other, give [data]."
        )
    return known[plain]


def make_country_table(country: Country, key: str) -> DataFile:
    """A country's population, contacts or life table, as a CSV file like those that users give."""
    # Setting `transpose` turns off the check for swapped rows and columns. Some of the bundled synthetic
    # matrices are so far from reciprocal that they would get a false warning.
    options = {"transpose": False} if key.endswith("contacts") else {}
    return DataFile(f"{country.code}_{key}.csv", _make_country_csv(country.code, key), options)


@cache
def _make_country_csv(code: str, key: str) -> bytes:
    """The CSV text of one country's table. `key` is the table's key in `[data]`."""
    if key == "population":
        (row,) = _read_world_table("population_2020", code)
        return _format_csv(["age", "population"], list(row.items())[2:])
    if key == "life_table":
        sexes = ("", "_men", "_women")
        lines = []
        for row in _read_world_table("life_table_2015_2020", code):
            chances = [-expm1(-float(row[f"death_rate{sex}"])) for sex in sexes]
            lines.append([row["age_group"], *chances, row["life_expectancy"]])
        return _format_csv(["age", *(f"death_probability{sex}" for sex in sexes), "life_expectancy"], lines)
    rows = [
        row
        for row in _read_world_table("contacts_prem2017", code)
        if key in ("contacts", f"{row['setting']}_contacts")
    ]
    bands, lines = list(rows[0])[3:], []
    for age in bands:
        of_age = [row for row in rows if row["age_group"] == age]
        lines.append([age, *(round(sum(float(row[band]) for row in of_age), 12) for band in bands)])
    return _format_csv(["age", *bands], lines)


def _format_csv(header: list[str], rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue().encode()


def add_country(stack: LayerStack, study: Study) -> None:
    """Fill the scenario's parameters and data tables from its `country`, but for those that the user set."""
    country = stack.document.get("country")
    supplied = {} if country is None else _collect_country_values(find_country(country), study)
    if country is not None and not supplied:
        raise InputError(
            f"changes nothing: {study.name or 'the model'} has no parameter population or {_BEDS}, and reads "
            f"none of the tables {', '.join(_COUNTRY_TABLES)}."
        )
    stack.supply(supplied, COUNTRY_ORIGIN, study.name, study.defaults)


def _collect_country_values(country: Country, study: Study) -> dict[str, Any]:
    """The tables and parameters that a country can give this model, by dotted scenario key."""
    rows, tables = study.parameters or {}, [key for key in _COUNTRY_TABLES if key in study.tables]
    supplied: dict[str, Any] = {f"data.{key}": make_country_table(country, key) for key in tables}
    supplied |= {f"parameters.{name}": FROM_DATA for name, row in rows.items() if row.from_data in tables}
    if "population" in rows and "population" not in tables:
        supplied["parameters.population"] = country.population
    if _BEDS in rows:
        supplied[f"parameters.{_BEDS}"] = country.beds_per_1000 or rows[_BEDS].value
    if _LATITUDE in rows and study.code is None:
        supplied[f"parameters.{_LATITUDE}"] = float(_read_world_table("latitude", country.code)[0][_LATITUDE])
    if _INCOME in rows and study.code is None:
        figures = [float(row[_INCOME]) for row in _read_world_table("income", country.code)]
        supplied[f"parameters.{_INCOME}"] = figures[0] if figures else rows[_INCOME].value
    return supplied


def describe_country_inputs(
    study: Study, settings: Settings, origins: Mapping[str, str]
) -> tuple[list[str], list[str]]:
    """Return notes and warnings about the inputs of a scenario that sets `country`.

    The notes say which inputs came from that country's data. The warnings name those that did not and may be
    wrong for it, such as French tables, or default counts of people that were not rescaled.
    """
    if settings.country is None:
        return [], []
    country, rows = find_country(settings.country), study.parameters or {}
    supplied_keys = [key for key, origin in origins.items() if origin == COUNTRY_ORIGIN]
    sources = {
        "population": "its population (United Nations, 2020)",
        "contacts": "its contacts (synthetic, Prem et al. 2017)",
        "life_table": "its life table (from United Nations rates, 2015 to 2020)",
    }
    taken = [text for name, text in sources.items() if any(key.endswith(name) for key in supplied_keys)]
    notes, warnings = [], []
    if taken:
        notes.append(f"{country.name} gives {', '.join(taken)}.")
    if f"parameters.{_BEDS}" in supplied_keys and country.beds_per_1000:
        notes.append(
            f"The {country.beds_per_1000:g} beds per 1,000 people in {country.name} (World Bank, "
            f"{country.beds_year}) are hospital beds of all kinds, not intensive care, and not all are free."
        )
    elif f"parameters.{_BEDS}" in supplied_keys:
        warnings.append(
            f"There is no figure for the beds of {country.name}, so {_BEDS} is the model's default."
        )
    if f"parameters.{_INCOME}" in supplied_keys:
        for figure in (figures := _read_world_table("income", country.code)):
            notes.append(
                f"Income in {country.name} is {float(figure[_INCOME]):,.0f} international dollars a person "
                f"(World Bank, {figure['year']}), and all costs are in those dollars."
            )
        if not figures:
            warnings.append(
                f"There is no figure for the income of {country.name}, so {_INCOME} is the world's mean. "
                "Costs in dollars may be far out: set it."
            )
    bundled_layers = {study.name, *find_scenario_paths()}
    defaults = {}
    for name, row in rows.items():
        value, origin = settings.parameters.get(name), origins.get(f"parameters.{name}")
        if (
            value not in (None, FROM_DATA)
            and origin != COUNTRY_ORIGIN
            and (value == row.value or origin in bundled_layers)
        ):
            defaults[name] = row
    if illustrative := [name for name, row in defaults.items() if "illustrative" in row.source.lower()]:
        notes.append(f"These values are illustrative: {', '.join(illustrative)}.")
    notes = [mark_message(MessageKind.BACKGROUND, each) for each in notes]
    if country.code == "FRA":
        return notes, warnings
    paths = {key: Path(file.name) for key, file in settings.data.items()}
    bundled = {f"data.{key}": path.name for key, path in paths.items() if path.parent == DATA}
    if french := [key for key, name in bundled.items() if name.startswith(_FRENCH)]:
        warnings.append(f"These tables are still French, not those of {country.name}: {', '.join(french)}.")
    counts = [
        name for name, row in defaults.items() if row.unit.partition(" per ")[0] in ("people", "deaths")
    ]
    if counts:
        warnings.append(
            f"These parameters count people, and are not rescaled for {country.name}: {', '.join(counts)}."
        )
    others = "".join(f", and {key}," for key in bundled if key not in french)
    general = f"The other parameters{others} are not specific to {country.name}."
    notes.append(mark_message(MessageKind.BACKGROUND, general))
    return notes, warnings
