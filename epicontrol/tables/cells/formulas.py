"""Find a workbook's formulas that no spreadsheet program has computed."""

import re
import zipfile
from collections.abc import Iterator
from typing import IO, NamedTuple
from xml.etree import ElementTree

_HAS_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


class FormulaCell(NamedTuple):
    """A workbook cell that holds a formula: its position, and the result stored with it."""

    line: int
    column: int
    """Counted from 1, like the line."""
    value: str | None
    """What the file stores as its result, if anything."""


def asks_for_recalculation(archive: zipfile.ZipFile) -> bool:
    """Whether a workbook asks to be recalculated when it is opened.

    Libraries that write formulas without computing them set this flag.
    """
    parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
    return any(_RECALCULATE.search(archive.read(name)) for name in parts)


def find_uncomputed_formulas(
    sheet: IO[bytes], recalculates: bool
) -> tuple[list[FormulaCell], list[FormulaCell]]:
    """The formulas in a sheet's XML that have no computed value, and those that may have none.

    openpyxl stores no value. XlsxWriter stores 0 unless its caller gives a value, so beside formulas that
    have other values, a 0 may be a true one.
    """
    content = sheet.read()
    if not _HAS_FORMULA.search(content):
        return [], []
    sheet.seek(0)
    formulas = list(_list_formulas(sheet))
    empty = [formula for formula in formulas if formula.value is None]
    zeros = [formula for formula in formulas if recalculates and formula.value in ("0", "")]
    if len(empty) + len(zeros) == len(formulas):
        return formulas, []
    return empty, zeros


def _list_formulas(sheet: IO[bytes]) -> Iterator[FormulaCell]:
    """Each cell in a sheet's XML that holds a formula, with its stored result."""
    from openpyxl.utils.cell import coordinate_to_tuple

    line = 0
    for _, row in ElementTree.iterparse(sheet):
        if row.tag.rpartition("}")[2] != "row":
            continue
        # In a sheet's XML, a row or a cell that does not give its position follows the one before.
        line, column = int(float(row.get("r", line + 1))), 0
        for cell in row:
            column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
            if cell.find("{*}f") is not None:
                value = cell.findtext("{*}v")
                # An empty stored result is valid for a text formula (type "str"). For any other, it means
                # that the formula was never computed.
                yield FormulaCell(line, column, value if value or cell.get("t") == "str" else None)
        row.clear()
