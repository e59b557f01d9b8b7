"""Fuzz every reader and the scenario loader: any input must give a result or an InputError, and soon.

    python scripts/dev/fuzz.py --minutes 20

Each failure is printed with its input, and the status is then 1. The tests run the same checks briefly.
"""

import argparse
import copy
import csv
import io
import random
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path
from typing import Any

import openpyxl
import tomli_w
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from pydantic import BaseModel

from epicontrol.errors import InputError
from epicontrol.scenario.catalogue import find_scenario_paths
from epicontrol.scenario.scenario import _find_settings_class, load_scenario
from epicontrol.scenario.settings import Settings
from epicontrol.tables.ages.by_age import read_by_age
from epicontrol.tables.ages.contacts import read_contacts
from epicontrol.tables.ages.pyramid import read_pyramid
from epicontrol.tables.cells.grid import read_grid
from epicontrol.tables.describe import describe_file
from epicontrol.tables.draws import read_draws
from epicontrol.tables.parameters import read_parameters
from epicontrol.tables.regions.regions import read_regions
from epicontrol.tables.rule import read_rule
from epicontrol.tables.series.observations import read_observations
from epicontrol.tables.series.policy import read_policy, read_time_table
from epicontrol.tables.source import OPTIONS, DataFile

HANG = 10
"""CPU seconds on one small input."""

BANDS = ["0-19", "20-64", "65+"]
PEOPLE = "code,name,0-19,20-64,65+,recent_cases\n01,Ain,10,20,10,4\n2A,Corse,30,40,30,1"
LINKS = "from,to,people\n01,01,30\n01,2A,10\n2A,2A,90\n2A,01,10"
PYRAMID = read_pyramid(DataFile("p.csv", b"age,n\n0-19,200\n20-64,500\n65+,100"))
READERS: dict[str, Callable[[DataFile], object]] = {
    "pyramid": lambda file: read_pyramid(file).counts(BANDS),
    "rates": lambda file: read_by_age(file, "n", BANDS, PYRAMID, kind="rate"),
    "counts": lambda file: read_by_age(file, None, BANDS, PYRAMID, kind="count"),
    "contacts": lambda file: read_contacts(file, BANDS, PYRAMID),
    "observations": read_observations,
    "policy": read_policy,
    "time table": read_time_table,
    "parameters": read_parameters,
    "draws": lambda file: read_draws(file, ["r0", "share"]),
    "rule": lambda file: read_rule(read_grid(file)),
    "regions": lambda file: read_regions(file, DataFile("links.csv", LINKS.encode())),
    "coupling": lambda file: read_regions(DataFile("people.csv", PEOPLE.encode()), file),
    "inspect": describe_file,
}

TABLES = [
    PEOPLE,
    LINKS,
    ",01,2A\n01,0.9,0.1\n2A,0.2,0.8",
    "region,age,n\n01,0-59,5\n01,60+,3\n2A,0-59,7\n2A,60+,2",
    "age,men,women,total\n0-19,1,2,3\n20-64,4,5,9\n65+,1,1,2\nTotal,6,8,14",
    "year,sex,age,n\n2020,M,0-59,1\n2020,F,0-59,2\n2020,M,60+,3\n2020,F,60+,4",
    "age,n\nMen\n0-59,1\n60+,2\nWomen\n0-59,3\n60+,4",
    ",Men,,,Women\narea,0-19,20-64,65+,0-19,20-64,65+\nX,1,2,3,4,5,6",
    "age,0-19,20-64,65+\n0-19,8,5,0.4\n20-64,2.6,9,0.8\n65+,1,3.9,2",
    "4,2\n3,6",
    "age,contact age,value\n0-59,0-59,4\n0-59,60+,1\n60+,0-59,2\n60+,60+,3",
    "start,end,control,group,value\n0,7,lockdown,0-19,0.5\n7,inf,lockdown,0-19,0",
    "time,value\n0,400\n30,450",
    "time,state,value\n0,H,1\n0,U,2\n1,H,3\n1,U,4",
    "dep,sexe,jour,hosp\n01,0,2020-06-26,3\n01,1,2020-06-26,1\n01,2,2020-06-26,2\n02,0,2020-06-26,5",
    'name,value,unit\nr0,1/4,days\nshare,"[0.7, 0.3]",',
    'r0,share\n2.5,"[0.1, 0.2]"\n3,"[0.3, 0.4]"',
    "level,control,value,enter_at,signal,every,first\n1,u,0,,H,7,yes\n2,u,0.5,10,H,7,",
]
SAMPLES = [list(csv.reader(text.splitlines())) for text in TABLES]
SAMPLES += [
    [row.cells[:30] for row in read_grid(path).rows[:110]]
    for path in sorted((Path(__file__).parents[2] / "tests/tables/offices").glob("*.csv"))
    if "clean" not in path.name and path.name not in ("expected.csv", "matrix_85.csv")
]
CELLS = st.one_of(
    st.sampled_from(sorted({cell for rows in SAMPLES for row in rows[:6] for cell in row[:8]})),
    st.sampled_from(
        [
            *(
                "",
                "0",
                "-1",
                "999",
                "1e308",
                "1e-320",
                "1e999",
                "nan",
                "inf",
                "1,234",
                "1.234",
                "5%",
                ":",
                "²",
            ),
            *("#REF!", "#N/A", "Total", "0+", "129+", "Y_OPEN", "UNK", "(thousands)", "[", "[[1]", "{}", '"'),
            *("Notes:", "date", "time", "year", "2020", "0000-00-00", "31/12/2199", "9" * 5000, "[" * 2000),
        ]
    ),
    st.text(max_size=6),
)
VALUES = st.recursive(
    st.one_of(
        st.booleans(),
        st.sampled_from(
            [0, 1, -1, 2, 7, 2020, 10**6, 2**63 - 1, 0.5, date(2020, 3, 1), "t.csv", "all", "data"]
        ),
        st.sampled_from([",", ";", ".", "day-first", "linear", "utf-16", "idna", "FRA", "free", BANDS]),
        st.sampled_from([10**400, "9" * 500, "9" * 500 + ".csv", "a\0.csv", "x.py"]),
        st.floats(),
        # With no slash or tilde, a path stays inside the scenario's folder.
        CELLS.filter(lambda cell: not set(cell) & set("/~")),
    ),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["file", "time", "start", "value", "age", "sex", "normal", "uniform", *OPTIONS]),
            inner,
            max_size=2,
        )
    ),
    max_leaves=4,
)


@st.composite
def tables(draw: st.DrawFn) -> list[list[str]]:
    """A good table after a few slips."""
    rows = copy.deepcopy(draw(st.sampled_from(SAMPLES)))
    for _ in range(draw(st.integers(0, 4))):
        slip = draw(st.sampled_from(["cell"] * 4 + ["row", "column", "drop", "cut", "twice", "turn", "end"]))
        at = draw(st.integers(0, len(rows) - 1))
        column = draw(st.integers(0, max(len(rows[at]) - 1, 0)))
        if slip == "cell":
            rows[at][column : column + 1] = [draw(CELLS)]
        elif slip == "row":
            rows.insert(at, draw(st.lists(CELLS, max_size=4)))
        elif slip == "column":
            cell = draw(CELLS)
            rows[at:] = [[*row[:column], cell, *row[column + 1 :]] for row in rows[at:]]
        elif slip == "drop":
            rows = rows[:at] + rows[at + 1 :] or [[]]
        elif slip == "cut":
            rows = [row[:column] + row[column + 1 :] for row in rows]
        elif slip == "twice":
            rows += copy.deepcopy(rows[at:])
        elif slip == "turn":
            rows = [list(cells) for cells in zip(*rows, strict=False)] or [[]]
        else:
            rows = rows[: at + 1]
    return rows


@st.composite
def files(draw: st.DrawFn) -> DataFile:
    rows = draw(tables())
    encoding = draw(st.sampled_from(["utf-8"] * 5 + ["utf-16", "cp1252", "xlsx"]))
    if encoding == "xlsx":
        book = openpyxl.Workbook()
        for row in rows[:25]:
            cells = [ILLEGAL_CHARACTERS_RE.sub("", cell) for cell in row]
            book.active.append([int(c) if c.isdecimal() and len(c) < 9 else c for c in cells])
        book.save(binary := io.BytesIO())
        content = binary.getvalue()
    else:
        csv.writer(text := io.StringIO(), delimiter=draw(st.sampled_from(",,;\t| "))).writerows(rows)
        content = text.getvalue().encode(encoding, "replace")
    if draw(st.integers(0, 7)) == 7:
        # A workbook holds the time, so its length varies, and what is drawn must not depend on that.
        at = len(content) * draw(st.integers(0, 10_000)) // 10_000
        content = content[:at] + draw(st.binary(max_size=8)) + content[at + draw(st.integers(0, 50)) :]
    options = {}
    if draw(st.integers(0, 3)) == 3:
        own = st.sampled_from([cell for row in rows[:5] for cell in row] or [""])
        values = VALUES | own | st.dictionaries(own, own, max_size=1)
        options = draw(st.dictionaries(st.sampled_from([*OPTIONS, "where", "year"]), values, max_size=2))
    return DataFile("t.csv", content, options)


def _keys(section: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in section.model_fields.items():
        yield prefix + name
        if inner := _find_settings_class(field.annotation):
            keyed = str(field.annotation).startswith(("dict", "collections"))
            yield from _keys(inner, f"{prefix}{name}.lockdown." if keyed else f"{prefix}{name}.")


KEYS = [*_keys(Settings), "model", "extends", "data.parameters", "data.population", "uncertainty.draws"]


@st.composite
def scenarios(draw: st.DrawFn) -> tuple[bytes, bytes]:
    """A scenario file that changes a bundled one, and a table beside it."""
    base = draw(st.sampled_from(sorted(find_scenario_paths())))
    document: dict[str, Any] = {"extends": base}
    names = st.sampled_from(sorted(load_scenario(base).parameters) or ["none"])
    named = st.tuples(st.sampled_from(["parameters", "uncertainty"]), names).map(".".join)
    for key in draw(st.lists(st.sampled_from(KEYS) | named, min_size=1, max_size=3)):
        *path, last = key.split(".")
        table = document
        for part in path:
            if not isinstance(table.get(part), dict):
                table[part] = {}
            table = table[part]
        table[last] = draw(VALUES)
    content = tomli_w.dumps(document).encode("utf-8", "replace")
    if draw(st.integers(0, 7)) == 7:
        at = draw(st.integers(0, len(content)))
        content = content[:at] + draw(CELLS).encode("utf-8", "replace") + content[at:]
    return content, "\n".join(map(",".join, draw(tables()))).encode("utf-8", "replace")


class Hang(BaseException):
    """Not an Exception, so that no reader can take it for a fault of the file."""


@contextmanager
def guarded() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise Hang

    previous = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, HANG)
    try:
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Overflow, in sums of numbers such as 1e308.
            yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def fuzz(number: int, tables: int, documents: int) -> dict[str, str]:
    """Try so many files on every reader, and so many scenarios. Gives a report for each line that failed."""
    failures: dict[str, str] = {}

    def attempt(action: Callable[[Any], object], argument: Any, shown: object) -> None:
        try:
            with guarded():
                action(argument)
        except (Exception, Hang) as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = ([each for each in frames if "epicontrol" in Path(each.filename).parts] or frames)[-1]
            place = f"{type(error).__name__} at {last.filename}:{last.lineno}"
            failures.setdefault(place, f"{str(error)[:200]}\n{last.line}\n{str(shown)[:1500]}")

    def read(file: DataFile) -> None:
        for name, reader in READERS.items():
            attempt(
                reader, DataFile(file.name, file.content, file.options), (name, file.options, file.content)
            )

    def open_scenario(contents: tuple[bytes, bytes]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name, content in zip(("s.toml", "t.csv"), contents, strict=True):
                Path(folder, name).write_bytes(content)
            attempt(load_scenario, Path(folder, "s.toml"), contents)

    for check, inputs, count in ((read, files(), tables), (open_scenario, scenarios(), documents)):
        rules = settings(
            max_examples=count,
            deadline=None,
            database=None,
            derandomize=False,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        seed(number)(rules(given(inputs)(check)))()
    return failures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=random.randrange(10**9))
    arguments = parser.parse_args()
    end, rounds, seen = time.monotonic() + 60 * arguments.minutes, 0, set()
    while time.monotonic() < end:
        for place, report in fuzz(arguments.seed + rounds, 200, 100).items():
            if place not in seen:
                seen.add(place)
                print(f"seed {arguments.seed + rounds}: {place}\n{report}\n", flush=True)
        rounds += 1
    print(
        f"From seed {arguments.seed}: {200 * rounds:,} files on {len(READERS)} readers and "
        f"{100 * rounds:,} scenarios, with {len(seen)} failures."
    )
    return bool(seen)


if __name__ == "__main__":
    sys.exit(main())
