"""A CSV file or a workbook's sheet as rows of text. Every reader starts here."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, time
from decimal import Decimal
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from epicontrol.errors import InputError, suggestion
from epicontrol.tables.cells import Stored, decimal_marks, is_number, words
from epicontrol.tables.source import DataFile, Source, as_file, choice, spell_option, tell

# Commas come last because they also occur inside numbers, so they lose a tie.
SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass
class Grid:
    """A file's rows that are not empty, all of one length, and how they were found."""

    file: DataFile
    rows: list[Row]
    encoding: str = ""
    separator: str = ""
    sheet: str = ""
    skipped: dict[int, str] = field(default_factory=dict)

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The marks that the data prove. Ask once the titles and footnotes have been skipped."""
        return decimal_marks(cell for row in self.rows if row.line not in self.skipped for cell in row.cells)

    def skip(self, row: Row, reason: str) -> None:
        self.skipped[row.line] = f"{reason} ({' '.join(' '.join(row.filled).split())[:60]})"

    def note_skipped(self) -> None:
        if self.skipped:
            lines = ", ".join(map(str, sorted(self.skipped)[:12])) + ", ..." * (len(self.skipped) > 12)
            tell(self.file.notes, f"{self.file.name}: skipped as not data: row {lines}.")


def read_grid(source: Source) -> Grid:
    file = as_file(source)
    if file.content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file.name}: is an old or protected Excel workbook. Save it as .xlsx or CSV.")
    grid = _read_workbook(file) if file.content.startswith(b"PK\x03\x04") else _read_text(file)
    rows = [row for row in grid.rows if any(row.cells)]
    if not rows:
        raise InputError(f"{file.name}: is empty.")
    width = max(len(row.cells) for row in rows)
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    grid.rows = rows
    return grid


def _read_text(file: DataFile) -> Grid:
    text, encoding = _decode(file)
    if "\0" in text:
        raise InputError(f"{file.name}: is not a CSV file or an .xlsx workbook.")
    lines = re.split(r"\r\n|\r|\n", unicodedata.normalize("NFC", text).replace("\ufeff", ""))
    separator = choice(file, "separator", list(SEPARATORS))
    skipped = {}
    for index, line in enumerate(lines):
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', line, re.IGNORECASE):
            separator = separator or (declared[1] if declared[1] in SEPARATORS else None)
        if declared or line.startswith(("```", "# ")) or re.fullmatch(r"\|[ :|-]*--[ :|-]*", line):
            skipped[index + 1] = f"not data ({line[:60]})"
            lines[index] = ""
    try:
        separator = separator or _find_separator(lines)
        rows = list(_split(lines, separator))
    except csv.Error as error:
        raise InputError(f"{file.name}: is not a readable CSV file: {error}.") from None
    if rows and rows[-1].line < len(lines) and "\n".join(lines[rows[-1].line - 1 :]).count('"') % 2:
        raise InputError(f"{file.name}, row {rows[-1].line}: a quotation mark is never closed.")
    return Grid(file, rows, encoding, separator, skipped=skipped)


def _decode(file: DataFile) -> tuple[str, str]:
    content = file.content
    encoding = file.options.get("encoding") or next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    if not encoding and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8"), encoding or "utf-8"
    except (UnicodeError, LookupError, TypeError):
        if encoding:
            raise InputError(f"{file.name}: cannot be read as {encoding} text.") from None

    # UTF-8 with a few bytes pasted in from an older program.
    mixed = content.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if 2 * len(stray.findall(mixed)) <= sum(not letter.isascii() for letter in mixed):
        tell(file.notes, f"{file.name}: a few bytes are not UTF-8, and were read as cp1252.")
        return stray.sub(lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), mixed), "utf-8"

    # Nothing in a file names its code page. Digits are the same in all, so only words are at stake.
    def plausibility(name: str) -> int:
        return len(re.findall("[àâçèéêîôùûüöäñÂÉ\xa0–]", content.decode(name, "replace")))

    encoding = max(("cp1252", "mac-roman", "cp850"), key=plausibility)
    western = not re.search(rb"[\x80-\xff]{3}", content)
    tell(
        file.notes if western else file.warnings,
        f"{file.name}: is not UTF-8 and was read as {encoding}. If its words look wrong, name the "
        f"encoding, as in {spell_option(file, 'encoding', 'cp1251')}.",
    )
    return content.decode(encoding, "replace"), encoding


def _split(lines: list[str], separator: str) -> Iterator[Row]:
    reader = csv.reader(
        ((line.strip() if separator == " " else line) + "\n" for line in lines),
        delimiter=separator,
        skipinitialspace=True,
    )
    line = 1
    for cells in reader:
        yield Row(line, _mend_brackets([cell.strip() for cell in cells], separator))
        line = reader.line_num + 1


def _mend_brackets(cells: list[str], separator: str) -> list[str]:
    """Rejoin `[0,5)` or `[0.7, 0.3]` typed without quotes."""
    mended: list[str] = []
    for index, cell in enumerate(cells):
        last = mended[-1] if mended else ""
        if (
            last.startswith(("[", "("))
            and len(re.findall(r"[\[(]", last)) > len(re.findall(r"[\])]", last))
            and not last.endswith("[")
            and any(later.endswith(("]", ")", "[")) for later in cells[index:])
        ):
            mended[-1] += separator + cell
        else:
            mended.append(cell)
    return mended


def _find_separator(lines: list[str]) -> str:
    """The separator that cuts most rows into the same number of cells, some of them numbers."""
    sample = list(islice(filter(str.strip, lines), 60))
    present = [s for s in SEPARATORS if any(s in line for line in sample)]
    if len(present) < 2:
        return present[0] if present else ","

    def score(separator: str) -> float:
        rows = [row.cells for row in _split(sample, separator) if len(row.filled) > 1]
        regular = max(Counter(map(len, rows)).values(), default=0)
        numeric = sum(any(map(is_number, cells)) for cells in rows)
        return (regular + numeric) * {" ": 0.4, ",": 0.8}.get(separator, 1)

    return max(present, key=score)


def _read_workbook(file: DataFile) -> Grid:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which we do not read.
            book = openpyxl.load_workbook(io.BytesIO(file.content), data_only=True, read_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if "sheet" in file.options:
                names = [_named_sheet(file, list(sheets))]
            else:
                names = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
            rows = {name: _sheet_rows(sheets[name]) for name in names}
    except InputError:
        raise
    except Exception:  # A damaged archive fails in zipfile, the XML parser or openpyxl, in many ways.
        raise InputError(f"{file.name}: is not a readable .xlsx workbook. Save it as .xlsx or CSV.") from None
    tables = [name for name in names if _holds_table(rows[name])] or names[:1]
    if len(tables) != 1:
        raise InputError(
            f"{file.name}: has several sheets of data ({', '.join(tables)}). Choose one, as in "
            f"{spell_option(file, 'sheet', next(iter(tables), ''))}."
        )
    if len(names) > 1:
        tell(file.notes, f"{file.name}: read sheet {tables[0]}, the only one with a table of numbers.")
    return Grid(file, rows[tables[0]], sheet=tables[0])


def _named_sheet(file: DataFile, names: list[str]) -> str:
    wanted = str(file.options["sheet"])
    matches = [n for n in names if n == wanted] or [n for n in names if words(n) == words(wanted)]
    if not matches:
        raise InputError(f"{file.name}: has no sheet {wanted}. {suggestion(wanted, names)}")
    return matches[0]


def _holds_table(rows: list[Row]) -> bool:
    return sum(len(row.filled) > 1 and any(map(is_number, row.filled)) for row in rows) > 1


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong size.
    return [Row(line, [_cell_text(cell) for cell in row]) for line, row in enumerate(sheet.iter_rows(), 1)]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        # Keep the % that the user sees, or a column headed "%" would be divided by 100 twice.
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
            return Stored(f"{Decimal(repr(value)).scaleb(2):f}%")
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
