"""Files laid out as statistics offices publish them, against their clean twins."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from epicontrol.errors import InputError
from epicontrol.tables.ages.matrix import read_contact_matrix
from epicontrol.tables.ages.pyramid import read_pyramid
from epicontrol.tables.cells.grid import read_grid
from epicontrol.tables.describe import describe_file
from epicontrol.tables.series.observations import read_observations
from epicontrol.tables.series.policy import read_policy, read_time_table
from epicontrol.tables.source import DataFile

FOLDER = Path(__file__).parent / "offices"
CASES = {row["case"]: row for row in csv.DictReader((FOLDER / "expected.csv").read_text().splitlines())}
KINDS = {
    "population": "a population by age",
    "observations": "series over time",
    "contacts": "a contact matrix",
}


def contents(kind, file):
    if kind == "population":
        pyramid = read_pyramid(file)
        return {"bands": pyramid.bands, "people": pytest.approx(pyramid.people["total"].tolist(), rel=1e-12)}
    if kind == "contacts":
        matrix = read_contact_matrix(read_grid(file))
        return {"bands": matrix.bands, "values": matrix.values.tolist()}
    if kind == "observations":
        return read_observations(file).to_dict("list")
    return {"rows": (read_policy if kind == "policy" else read_time_table)(file)}


def saved(name, form):
    """The case's file, as another program would save it."""
    content = (FOLDER / f"{name}.csv").read_bytes()
    if form == "as published":
        return content
    text = content.decode("cp1252" if name == "destatis" else "utf-8-sig")
    separator = {"destatis": ";", "istat": ";", "eurostat_tsv": "\t"}.get(name, ",")
    rows = list(csv.reader(io.StringIO(text), delimiter=separator))
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([float(cell) if cell.replace(".", "", 1).isdigit() else cell for cell in row])
        book.save(binary := io.BytesIO())
        return binary.getvalue()
    csv.writer(stream := io.StringIO(), delimiter=form[0]).writerows(rows)
    return stream.getvalue().encode(form[1:])


@pytest.mark.parametrize("form", ["as published", ";cp1252", "\tutf-16", ",utf-8-sig", "xlsx"])
@pytest.mark.parametrize("name", CASES)
def test_case(name, form):
    case = CASES[name]
    options = json.loads(case["options"] or "{}")
    file = DataFile("f.csv", saved(name, form), options)
    if case["right"].startswith("refuse") or name == "ons_all_ages_chosen":
        with pytest.raises(InputError, match=case["right"].partition("refuse:")[2]):
            contents(case["kind"], file)
        return
    expected = contents(case["kind"], DataFile.open(FOLDER / f"{name}.clean.csv", **options))
    found = contents(case["kind"], file)
    if case["kind"] == "population":
        found["people"] = found["people"].expected
    assert {key: found[key] for key in expected} == expected
    assert file.warnings == []


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case["right"] == "same"])
def test_inspect_knows_the_kind(name):
    file = DataFile.open(FOLDER / f"{name}.csv", **json.loads(CASES[name]["options"] or "{}"))
    assert KINDS[CASES[name]["kind"]] in describe_file(file)


def test_blocks_give_the_sexes():
    people = read_pyramid(FOLDER / "nomis_blocks.csv").people
    assert [np.sum(people[sex]) for sex in ("total", "men", "women")] == [1522534, 751324, 771210]
