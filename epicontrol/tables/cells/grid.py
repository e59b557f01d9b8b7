"""A CSV file or a workbook's sheet as rows of text. Every reader starts here."""

import codecs
import csv
import gc
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, time
from decimal import Decimal
from functools import cached_property
from itertools import chain, islice, repeat
from typing import Any, Literal, NamedTuple

from epicontrol.errors import InputError, suggest_word
from epicontrol.tables.cells.formulas import FormulaCell, asks_for_recalculation, find_uncomputed_formulas
from epicontrol.tables.cells.text import (
    UNCOMPUTED,
    WorkbookNumber,
    explain_cell_error,
    find_decimal_marks,
    is_number,
    is_spreadsheet_error,
    reduce_to_words,
)
from epicontrol.tables.limits import LIMITS, check_size
from epicontrol.tables.source import (
    DataFile,
    Source,
    add_message_once,
    join_first_few,
    open_data_file,
    read_choice_option,
    spell_option,
)

# If two separators fit a CSV file equally well, the earlier one in this dict is chosen. Commas and spaces
# come last because they also occur inside numbers.
SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_DATA = re.compile(r'\n(?:"?sep=(.)"?[^\S\n]*|(?:```|# ).*|\|(?=.*--)[ :|-]*)(?=\n)', re.IGNORECASE)
# Eurostat packs a row's labels into its first cell, under a heading such as unit,age,geo\TIME_PERIOD.
_PACKED = re.compile(r"(\w{1,40}(?:,\w{1,40})+)\\\w+")
_FLAGGED = re.compile(r"(:|-?[\d.,]+) ?[a-z]{1,3}")

SkipReason = Literal[
    "title", "heading", "repeated header", "units", "total", "footnote", "not an age", "not data"
]


class FileRow(NamedTuple):
    """One row of a CSV file or a sheet: its line number, from 1, and its cells as text."""

    line: int
    cells: list[str]

    @property
    def filled_cells(self) -> list[str]:
        """The row's cells that are not empty."""
        return [cell for cell in self.cells if cell]


class SkippedRow(NamedTuple):
    """Why a row of a file was not read as data, with the start of its text."""

    reason: SkipReason
    excerpt: str

    def __str__(self) -> str:
        return f"{self.reason} ({self.excerpt})"


class SkippedRowsNote(str):
    """The note that lists a file's skipped rows. It has a class so that code can tell it from other notes."""


@dataclass
class CellGrid:
    """A CSV file or a sheet as rows of text, padded to one length and without the empty rows.

    It also records the file's format, and the rows that readers have skipped, by line number.
    """

    file: DataFile
    rows: list[FileRow]
    encoding: str = ""
    separator: str = ""
    sheet: str = ""
    skipped: dict[int, SkippedRow] = field(default_factory=dict)
    numbered: set[int] = field(default_factory=set)
    """The skipped rows that hold numbers."""

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal marks, point or comma, that the file's numbers prove to be in use.

        The answer is cached, so ask only once the titles and footnotes have been skipped.
        """
        cells = chain.from_iterable(row.cells for row in self.rows if row.line not in self.skipped)
        return find_decimal_marks(cells if self.sheet else set(cells))

    def skip_row(self, row: FileRow, reason: SkipReason) -> None:
        """Record that a row is not data, and why, so that the user can be told."""
        filled = row.filled_cells
        if any(map(is_number, filled)):
            self.numbered.add(row.line)
            if reason != "total":
                # A row of data whose label has become #REF! would otherwise be skipped as a title or a note.
                self.refuse_errors(row)
        self.skipped[row.line] = SkippedRow(reason, " ".join(" ".join(filled).split())[:60])

    def refuse_errors(self, row: FileRow) -> None:
        """Refuse a row that holds a spreadsheet error, such as #REF!."""
        for column, cell in enumerate(row.cells, 1):
            if is_spreadsheet_error(cell):
                raise InputError(
                    f"{self.file.name}, row {row.line}, column {column}: {explain_cell_error(cell)}"
                )

    def note_skipped_rows(self) -> None:
        """Add a note that lists the skipped rows and quotes some with numbers, replacing any earlier one."""
        if not self.skipped:
            return
        lines = ", ".join(map(str, sorted(self.skipped)[:12]))
        if len(self.skipped) > 12:
            lines += ", ..."
        quoted = [f"row {line}, {self.skipped[line]}" for line in sorted(self.numbered & self.skipped.keys())]
        more = f"; and {len(quoted) - 4} more" if len(quoted) > 4 else ""
        numbers = f" With numbers: {'; '.join(quoted[:4])}{more}." if quoted else ""
        notes = self.file.notes
        notes[:] = [note for note in notes if not isinstance(note, SkippedRowsNote)]
        notes.append(SkippedRowsNote(f"{self.file.name}: skipped as not data: row {lines}.{numbers}"))


@contextmanager
def pause_garbage_collection() -> Iterator[None]:
    """Pause Python's garbage collector while a file is read.

    Rows hold no reference cycles, and searching millions of them for cycles takes longer than reading them.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@pause_garbage_collection()
def read_grid(source: Source) -> CellGrid:
    """Read a CSV file or an .xlsx workbook into rows of text, all of one length."""
    file = open_data_file(source)
    check_size(file.name, len(file.content), "bytes")
    if file.content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file.name}: is an old or protected Excel workbook. Save it as .xlsx or CSV.")
    grid = _read_workbook(file) if file.content.startswith(b"PK\x03\x04") else _read_csv_grid(file)
    grid.rows = rows = [row for row in grid.rows if any(row.cells)]
    if not rows:
        raise InputError(f"{file.name}: is empty.")
    _unpack_eurostat_labels(grid)
    widths = {len(row.cells) for row in rows}
    width = max(widths)
    check_size(file.name, width, "columns")
    check_size(file.name, width * len(rows), "cells")
    if len(widths) > 1:
        for row in rows:
            row.cells.extend([""] * (width - len(row.cells)))
    return grid


def _unpack_eurostat_labels(grid: CellGrid) -> None:
    """Split Eurostat's packed first cell, such as `NR,Y5,FR`, into columns, and take flags off numbers."""
    top = next((i for i, row in enumerate(grid.rows[:30]) if _PACKED.fullmatch(row.filled_cells[0])), None)
    if top is None:
        return
    header = grid.rows[top]
    packed = header.cells.index(header.filled_cells[0])
    header.cells[packed] = header.cells[packed].partition("\\")[0]
    commas = header.cells[packed].count(",")
    for _, cells in grid.rows[top:]:
        if len(cells) > packed and cells[packed].strip(",") and cells[packed].count(",") == commas:
            values = [
                match[1] if cell[-1:].isalpha() and (match := _FLAGGED.fullmatch(cell)) else cell
                for cell in cells[packed + 1 :]
            ]
            if values != cells[packed + 1 :] and cells is not header.cells:
                grid.file.add_note("flags after numbers, such as p, were ignored.")
            cells[packed:] = [*cells[packed].split(","), *values]


def _read_csv_grid(file: DataFile) -> CellGrid:
    """Read a CSV file into rows, working out its encoding and its separator."""
    # Rows are counted before the text is decoded, so that too many are refused at once.
    check_size(file.name, max(file.content.count(b"\n"), file.content.count(b"\r")), "rows")
    text, encoding = _decode_file(file)
    if "\0" in text:
        raise InputError(f"{file.name}: is not a CSV file or an .xlsx workbook.")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    grid = CellGrid(file, [], encoding, read_choice_option(file, "separator", list(SEPARATORS)) or "")
    try:
        text = _without_comments(grid, text)
        sample = [match[0][:20_000] for match in islice(re.finditer(r"(?m)^[^\S\n]*\S.*", text), 60)]
        packed = (re.match(rf'"?{_PACKED.pattern}"? ?([\t;|])', line) for line in sample)
        grid.separator = grid.separator or next((m[2] for m in packed if m), "") or _find_separator(sample)
        _check_cell_and_column_counts(grid, text)
        content = io.BytesIO(unicodedata.normalize("NFC", text).encode("utf-8", "replace"))
        lines = io.TextIOWrapper(content, "utf-8", newline="\n")
        brackets = "[" in text or "(" in text
        grid.rows = _split_lines(lines, grid.separator, quotes='"' in text, brackets=brackets)
    except csv.Error as error:
        raise InputError(f"{file.name}: is not a readable CSV file: {error}.") from None
    spanned = text.count("\n") - grid.rows[-1].line + 1
    if spanned > 1 and sum(line.count('"') for line in text.rsplit("\n", spanned + 1)[-spanned - 1 :]) % 2:
        raise InputError(f"{file.name}, row {grid.rows[-1].line}: a quotation mark is never closed.")
    return grid


def _without_comments(grid: CellGrid, text: str) -> str:
    """The CSV text with comments, `sep=` lines and Markdown rules blanked, and with a final newline.

    The blanked lines are recorded as skipped, and a `sep=` line sets the grid's separator if it has none.
    """
    line = position = 0

    def blank_out_line(match: re.Match[str]) -> str:
        nonlocal line, position
        line += match.string.count("\n", position, match.start() + 1)
        position = match.start() + 1
        if match[1] in SEPARATORS:
            grid.separator = grid.separator or match[1]
        grid.skipped[line] = SkippedRow("not data", match[0][1:61])
        if any(map(is_number, re.split(r"[,;\t]", match[0][:1000])[1:])):
            grid.numbered.add(line)
        return "\n"

    return _NOT_DATA.sub(blank_out_line, f"\n{text}\n")[1:]


def _check_cell_and_column_counts(grid: CellGrid, text: str) -> None:
    """Refuse CSV text with too many cells or columns, by counting separators, as splitting would be slow."""
    if grid.separator == " ":
        text = re.sub("  +", " ", text)
    check_size(grid.file.name, text.count(grid.separator), "cells")
    end = 0
    # For speed, check only the line at every Nth character, where N is the limit on columns. A line with more
    # than N columns has at least N characters, so it cannot be missed.
    for position in range(0, len(text), LIMITS["columns"]):
        if position >= end:
            start, end = text.rfind("\n", 0, position) + 1, text.find("\n", position)
            count = text.count(grid.separator, start, end) + 1
            # A separator inside quotes does not start a column, so the count may be too high. Allow a line
            # with quotes ten times the limit.
            quoted = text.find('"', start, end) >= 0
            check_size(grid.file.name, count // 10 if quoted else count, "columns")


def _decode_file(file: DataFile) -> tuple[str, str]:
    """A file's text and the name of its encoding, which is guessed unless the option `encoding` gives it."""
    content = file.content
    encoding = file.options.get("encoding") or next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    if not encoding and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8"), encoding or "utf-8"
    except (ValueError, LookupError, TypeError):
        if encoding:
            raise InputError(f"{file.name}: cannot be read as {encoding} text.") from None

    # A file that is not valid UTF-8 may still be mostly so, with a few bytes pasted from an older program.
    mixed = content.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    strays = len(mixed) - len(content.decode("utf-8", "ignore"))
    if 2 * strays <= len(mixed) - len(mixed.encode("ascii", "ignore")):
        file.add_note("a few bytes are not UTF-8, and were read as cp1252.")
        return stray.sub(lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), mixed), "utf-8"

    # A file does not name its legacy encoding, so it is guessed. Digits are the same in all of them, so a
    # wrong guess can only spoil words.
    sample = content.translate(None, bytes(range(128)))[:100_000]

    def count_western_letters(name: str) -> int:
        """How many of the file's non-ASCII bytes are common western characters in this encoding."""
        return len(re.findall("[àâçèéêîôùûüöäñåøæáíóßÂÉ\xa0–]", sample.decode(name, "replace")))

    encoding = max(("cp1252", "mac-roman", "cp850"), key=count_western_letters)
    # Three non-ASCII bytes in a row suggest a non-Latin alphabet, such as Cyrillic. Only western encodings
    # were tried, so in that case the user gets a warning rather than a note.
    western = b"111" not in content.translate(b"0" * 128 + b"1" * 128)
    add_message_once(
        file.notes if western else file.warnings,
        f"{file.name}: is not UTF-8 and was read as {encoding}. If its words look wrong, name the "
        f"encoding, as in {spell_option(file, 'encoding', 'cp1251')}.",
    )
    return content.decode(encoding, "replace"), encoding


class _StrippedCellCache(dict[str, str]):
    """Maps a cell's raw text to its stripped text, so that a label on many rows is stored only once."""

    def __missing__(self, cell: str) -> str:
        if len(cell) > csv.field_size_limit():
            raise csv.Error("a cell is too long")
        self[cell] = stripped = cell.strip()
        return stripped


def _split_lines(
    lines: Iterable[str], separator: str, *, quotes: bool = True, brackets: bool = True
) -> list[FileRow]:
    """Split CSV lines into rows of stripped cells.

    Pass `quotes` or `brackets` as false if the text has none, which is faster.
    """
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    is_simple = not quotes and separator != " "
    known, rows, line = _StrippedCellCache(), [], 1
    look_up = known.__getitem__
    for cells in map(str.split, lines, repeat(separator)) if is_simple else reader:
        # Stop using the cache once it holds 100,000 cells. So many distinct cells seldom repeat, and
        # stripping them is then faster than looking them up.
        cells = [*map(look_up if len(known) < 100_000 else str.strip, cells)]
        if brackets:
            joined = "\0" + "\0".join(cells)
            if "\0[" in joined or "\0(" in joined:
                cells = _rejoin_bracketed_cells(cells, separator)
        # Making each row with tuple.__new__ is twice as fast as calling the named tuple's class.
        rows.append(tuple.__new__(FileRow, (line, cells)))
        line = (line if is_simple else reader.line_num) + 1
    return rows


def _count_open_brackets(cell: str) -> int:
    """How many more brackets a cell opens than it closes."""
    return cell.count("[") + cell.count("(") - cell.count("]") - cell.count(")")


def _rejoin_bracketed_cells(cells: list[str], separator: str) -> list[str]:
    """Rejoin an unquoted value in brackets, such as `[0,5)` or `[0.7, 0.3]`, that was split at its comma."""
    closing = max((index for index, cell in enumerate(cells) if cell.endswith(("]", ")", "["))), default=-1)
    groups: list[list[str]] = []
    depth = 0
    for index, cell in enumerate(cells):
        if depth > 0 and index <= closing and not cells[index - 1].endswith("["):
            groups[-1].append(cell)
            depth += _count_open_brackets(cell)
        else:
            groups.append([cell])
            depth = _count_open_brackets(cell) if cell.startswith(("[", "(")) else 0
    return [separator.join(group) for group in groups]


def _find_separator(sample: list[str]) -> str:
    """Guess a CSV file's separator: the one that cuts most lines into equally many cells, some numeric."""
    present = [candidate for candidate in SEPARATORS if any(candidate in line for line in sample)]
    if len(present) < 2:
        return present[0] if present else ","

    def score_separator(separator: str) -> float:
        rows = [row.cells for row in _split_lines(sample, separator) if len(row.filled_cells) > 1]
        regular = max(Counter(map(len, rows)).values(), default=0)
        numeric = sum(any(map(is_number, cells)) for cells in rows)
        return (regular + numeric) * {" ": 0.4, ",": 0.8}.get(separator, 1)

    return max(present, key=score_separator)


def _read_workbook(file: DataFile) -> CellGrid:
    """Read the sheet that the option `sheet` names, or else an .xlsx workbook's only sheet of data."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
            check_size(file.name, sum(part.file_size for part in archive.infolist()), "bytes when unpacked")
            recalculates = asks_for_recalculation(archive)
        with warnings.catch_warnings():
            # openpyxl warns about a workbook's styles and extensions, which we do not read.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(file.content), data_only=True, read_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if "sheet" in file.options:
                names = [_find_named_sheet(file, list(sheets))]
            else:
                names = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
            rows = {name: _read_sheet_rows(file, sheets[name]) for name in names}
            formulas = {name: _find_sheet_formulas(sheets[name], recalculates) for name in names}
    except InputError:
        raise
    except Exception:  # zipfile, the XML parser and openpyxl raise many kinds of error on a damaged file.
        raise InputError(f"{file.name}: is not a readable .xlsx workbook. Save it as .xlsx or CSV.") from None
    tables = [name for name in names if _holds_table(rows[name])] or names[:1]
    if len(tables) != 1:
        raise InputError(
            f"{file.name}: has several sheets of data ({', '.join(tables)}). Choose one, as in "
            f"{spell_option(file, 'sheet', next(iter(tables), ''))}."
        )
    if len(names) > 1:
        file.add_note(f"read sheet {tables[0]}, the only one with a table of numbers.")
    grid = CellGrid(file, rows[tables[0]], sheet=tables[0])
    _mark_uncomputed_formulas(grid, *formulas[tables[0]])
    return grid


def _find_sheet_formulas(sheet: Any, recalculates: bool) -> tuple[list[FormulaCell], list[FormulaCell]]:
    """A sheet's formulas that have no computed value, and those that may have none."""
    # The sheet's XML is read directly, because openpyxl gives either a cell's formula or its value, and
    # cannot tell an empty value from none.
    with sheet._get_source() as source:
        return find_uncomputed_formulas(source, recalculates)


def _mark_uncomputed_formulas(
    grid: CellGrid, uncomputed: list[FormulaCell], doubtful: list[FormulaCell]
) -> None:
    """Warn of formulas that have, or may have, no computed value.

    The cells that surely have none get an error value, so that a reader that uses one refuses it.
    """
    from openpyxl.utils import get_column_letter

    rows = {row.line: row.cells for row in grid.rows}
    for line, column, _ in uncomputed:
        if column <= len(rows.get(line, ())):
            rows[line][column - 1] = UNCOMPUTED
    for formulas, fault in (
        (uncomputed, "has no computed value"),
        (doubtful, "may never have been computed"),
    ):
        if formulas:
            cells = join_first_few(
                f"{get_column_letter(formula.column)}{formula.line}" for formula in formulas
            )
            grid.file.add_warning(
                f"the formula in {cells} {fault}. Recalculate the workbook in a spreadsheet, and save it."
            )


def _find_named_sheet(file: DataFile, names: list[str]) -> str:
    """The sheet that the option `sheet` names, matched exactly or else without case and accents."""
    wanted = str(file.options["sheet"])
    matches = [name for name in names if name == wanted] or [
        name for name in names if reduce_to_words(name) == reduce_to_words(wanted)
    ]
    if not matches:
        raise InputError(f"{file.name}: has no sheet {wanted}. {suggest_word(wanted, names)}")
    return matches[0]


def _holds_table(rows: list[FileRow]) -> bool:
    """Whether a sheet looks like data: two or more of its rows have several cells, including a number."""
    return sum(len(row.filled_cells) > 1 and any(map(is_number, row.filled_cells)) for row in rows) > 1


def _read_sheet_rows(file: DataFile, sheet: Any) -> list[FileRow]:
    sheet.reset_dimensions()  # Some programs record a wrong size for a sheet, which would cut it short.
    rows, cells = [], 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row)
        check_size(file.name, line, "rows")
        check_size(file.name, cells, "cells")
        if row:
            rows.append(FileRow(line, [_spell_workbook_cell(cell) for cell in row]))
    return rows


def _spell_workbook_cell(cell: Any) -> str:
    """A workbook cell's value as the text that a CSV file would hold."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        # A cell formatted as a percentage keeps its % sign, or a column headed "%" would be divided by 100
        # twice.
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
            return WorkbookNumber(f"{Decimal(repr(value)).scaleb(2):f}%")
        return WorkbookNumber(repr(value).removesuffix(".0"))
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
