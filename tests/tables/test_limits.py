import io
import zipfile

import pytest

from epicontrol.errors import InputError
from epicontrol.tables.cells.grid import read_grid
from epicontrol.tables.limits import LIMITS
from epicontrol.tables.source import DataFile


@pytest.mark.parametrize(("what", "size"), {"bytes": 18, "rows": 3, "columns": 3, "cells": 9}.items())
def test_a_limit_is_the_largest_size_that_is_read(monkeypatch, what, size):
    file = DataFile("f.csv", b"a,b,c\n1,2,3\n4,5,6\n")
    monkeypatch.setitem(LIMITS, what, size)
    assert len(read_grid(file).rows) == 3
    monkeypatch.setitem(LIMITS, what, size - 1)
    with pytest.raises(InputError, match=f"f.csv: is too large: the limit is {size - 1} {what}"):
        read_grid(file)


def test_a_large_file_is_not_opened(tmp_path):
    with open(path := tmp_path / "f.csv", "wb") as stream:
        stream.truncate(LIMITS["bytes"] + 1)
    with pytest.raises(InputError, match="too large"):
        DataFile.open(path)


def test_a_workbook_is_measured_unpacked(monkeypatch):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 10_001)
    monkeypatch.setitem(LIMITS, "bytes when unpacked", 10_000)
    with pytest.raises(InputError, match="10,000 bytes when unpacked"):
        read_grid(DataFile("f.xlsx", stream.getvalue()))
