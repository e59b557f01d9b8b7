"""How large a table may be. Each limit is checked before the work that it guards."""

from epicontrol.errors import InputError

# The limits leave room for a national data file by department, age and day: about 60 MB, 1.2 million rows.
LIMITS = {
    "bytes": 150_000_000,
    "bytes when unpacked": 200_000_000,
    "rows": 3_000_000,
    "columns": 20_000,
    "cells": 40_000_000,
}
LONGEST_VALUE = 400
"""No number, age, date or heading has more characters, so patterns need not be tried on longer cells."""


def check_size(name: str, count: int, what: str) -> None:
    """Refuse the file `name` if its count of `what`, such as rows or bytes, is over the limit."""
    if count > LIMITS[what]:
        raise InputError(
            f"{name}: is too large: the limit is {LIMITS[what]:,} {what}. "
            "Save only the rows and columns that you need."
        )
