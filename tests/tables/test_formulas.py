"""Formulas in a workbook that no spreadsheet program has computed."""

import io
import re
import zipfile

import openpyxl
import pytest

import epicontrol as ec
from epicontrol.errors import InputError
from epicontrol.tables.ages.pyramid import read_pyramid
from epicontrol.tables.parameters import read_parameters
from epicontrol.tables.series.observations import read_observations
from epicontrol.tables.series.policy import read_policy
from epicontrol.tables.source import DataFile


def workbook(rows, values=(), recalculates=True):
    """As openpyxl writes it, then with these stored values for its formulas, in order."""
    book, written, patched, stored = openpyxl.Workbook(), io.BytesIO(), io.BytesIO(), iter(values)
    for row in rows:
        book.active.append(row)
    book.save(written)

    def store(match):
        value = next(stored)
        kind = ' t="str"' if value == "" else ""
        return f"{match[1]}{kind}{match[2]}<v>{value}</v>"

    with zipfile.ZipFile(written) as source, zipfile.ZipFile(patched, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            if values:
                text = re.sub(r'(<c r="\w+")(><f>[^<]*</f>)(<v ?/>|<v></v>)', store, text)
            target.writestr(name, text if recalculates else text.replace('fullCalcOnLoad="1"', ""))
    return DataFile("book.xlsx", patched.getvalue())


@pytest.mark.parametrize("values", [(), [0]])
@pytest.mark.parametrize(
    ("reader", "rows"),
    [
        (read_parameters, [["name", "value"], ["r0", "=2*1.25"], ["ward_days", 8]]),
        (read_policy, [["start", "end", "value"], [0, "=7*2", 0.5], [20, 30, 0.5]]),
        (read_policy, [["start", "value"], ["=0", 0.5], [20, 0.5]]),
        (read_observations, [["time", "n"], [0, "=1+1"], [1, 3]]),
        (read_pyramid, [["age", "population"], ["0-19", "=1+1"], ["20+", 3]]),
    ],
)
def test_a_formula_with_no_value_is_refused(reader, rows, values):
    with pytest.raises(InputError, match=r"book\.xlsx, row 2.*formula with no computed value"):
        reader(workbook(rows, values))


def test_computed_formulas_are_read_even_if_zero_or_empty():
    file = workbook([["time", "n"], [0, "=1+1"], [1, "=1-1"], [2, '=""']], [2, 0, ""], recalculates=False)
    assert read_observations(file)["n"].fillna(-1).tolist() == [2, 0, -1]
    assert file.warnings == []


def test_a_formula_that_is_not_used_is_only_warned_of():
    file = workbook([["age", "population"], ["0-19", 2], ["20+", 3], ["Total", "=SUM(B2:B3)"]])
    assert read_pyramid(file).total == 5
    assert "the formula in B4 has no computed value" in file.warnings[0]


RULE = ["level", "control", "value", "enter_at", "signal", "every"]


@pytest.mark.parametrize(
    ("key", "rows"),
    [
        ("data.parameters", [["name", "value"], ["r0", "=2"], ["hospitalised_share", "=0"]]),
        ("uncertainty.draws", [["r0", "hospitalised_share"], ["=2", 0.01], [2.1, "=0"]]),
        ("parameters.r0", [["start", "value"], [0, "=2"], [5, "=0"]]),
        ("controls.lockdown.fixed", [["start", "value"], ["=2", 0.5], [5, "=0"]]),
        ("policy", [["start", "value"], ["=2", 0.5], [5, "=0"]]),
        ("policy", [RULE, [1, "lockdown", 0, "=0", "rt", 7], [2, "lockdown", 0.5, "=2", "rt", 7]]),
    ],
)
def test_a_zero_among_stored_values_is_warned_of_by_every_route(tmp_path, key, rows):
    values = [cell[1:] for row in rows for cell in row if str(cell).startswith("=")]
    (path := tmp_path / "book.xlsx").write_bytes(workbook(rows, values).content)
    town = ec.new(tmp_path / "town")
    (tmp_path / "town" / "parameters.csv").write_text(
        (tmp_path / "town" / "parameters.csv").read_text().replace('"(0,', '"[0,')
    )
    scenario = ec.load(town, {} if key == "policy" else {key: path})
    result = ec.simulate(scenario, {"horizon": 10}, policy=path if key == "policy" else None)
    assert any("book.xlsx: the formula in" in each for each in result.warnings)


def test_a_parameter_with_no_computed_value_does_not_fall_back_to_its_default(tmp_path):
    rows = [["name", "value"], ["r0", "=2*1.25"], ["ward_days", 8]]
    (path := tmp_path / "book.xlsx").write_bytes(workbook(rows).content)
    with pytest.raises(InputError, match="formula"):
        ec.load("general/lockdown", {"data.parameters": path})
