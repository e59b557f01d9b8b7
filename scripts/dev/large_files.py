"""Time and peak memory of reading large files, and of refusing those past the limits.

python scripts/dev/large_files.py                      # 25 MB of each layout, and the refusals
python scripts/dev/large_files.py --megabytes 25 50 100 --only departments
"""

import argparse
import itertools
import random
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from epicontrol.errors import InputError
from epicontrol.tables.ages.pyramid import read_pyramid
from epicontrol.tables.limits import LIMITS
from epicontrol.tables.series.observations import read_observations
from epicontrol.tables.source import DataFile

DAYS = [str(date(2020, 3, 18) + timedelta(day)) for day in range(1100)]


def departments() -> Iterator[str]:
    yield '"dep";"sexe";"jour";"hosp";"rea";"rad";"dc"'
    for place, day in ((place, day) for place in itertools.count(1) for day in DAYS):
        men, women = ([random.randrange(top) for top in (900, 90, 9000, 2000)] for _ in range(2))
        for sex, counts in enumerate((map(sum, zip(men, women, strict=True)), men, women)):
            yield f'"{place:02}";{sex};"{day}";' + ";".join(map(str, counts))


def dates_across() -> Iterator[str]:
    yield "county,Lat,Long," + ",".join(DAYS)
    for place in itertools.count():
        yield f"c{place},40.1,-3.5," + ",".join(str(random.randrange(9000)) for _ in DAYS)


def one_series() -> Iterator[str]:
    yield "time,beds,deaths"
    for step in itertools.count():
        yield f"{step / 16:.4f},{random.random() * 900:.6f},{random.random() * 90:.6f}"


def pyramids() -> Iterator[str]:
    yield "place,year,sex,age,population"
    for place in itertools.count():
        for year, sex, age in itertools.product(range(2000, 2021), "MF", range(101)):
            yield f"place {place},{year},{sex},{age},{random.randrange(90_000)}"


LAYOUTS = {each.__name__: each for each in (departments, dates_across, one_series, pyramids)}


def write(path: Path, layout: str, megabytes: float) -> None:
    random.seed(0)
    size = 0
    with path.open("w") as stream:
        for line in LAYOUTS[layout]():
            size += stream.write(line + "\n")
            if size > megabytes * 1e6:
                return


def write_too_large(path: Path, what: str) -> None:
    count = LIMITS[what] + 1
    if what == "bytes when unpacked":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/worksheets/sheet1.xml", b" " * count)
        return
    line, lines = {
        "bytes": (b"0" * 99 + b"\n", count // 100 + 1),
        "rows": (b"2020-03-18,somewhere,12345\n", count),
        "columns": (b"1," * count + b"\n", 1000),
        "cells": (b"1," * 1000 + b"1\n", count // 1000 + 1),
    }[what]
    path.write_bytes(line * lines)


def measure(path: str, layout: str) -> None:
    """Read one file in this process. The times include importing pandas and SciPy, where they are used."""
    if layout in LIMITS:
        resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        if layout == "pyramids":
            pyramid = read_pyramid(DataFile.open(path, year=2020, where={"place": "place 1"}))
            outcome = f"{pyramid.total:,.0f} people"
        else:
            outcome = f"{len(read_observations(path)):,} rows"
    except InputError as error:
        outcome = str(error).removeprefix(f"{path}: ").partition(". ")[0]
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    # Unlike getrusage, this does not inherit the peak of the process that wrote the file.
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1000
    size = Path(path).stat().st_size / 1e6
    print(f"{layout:<20}{size:5.0f} MB {wall:6.2f} s wall {cpu:6.2f} s CPU {peak:6.0f} MB peak  {outcome}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--megabytes", type=float, nargs="+", default=[25])
    parser.add_argument("--only", nargs="+", choices=[*LAYOUTS, *LIMITS], default=[*LAYOUTS, *LIMITS])
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(*arguments.measure)
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.csv"
        for layout in arguments.only:
            for megabytes in arguments.megabytes if layout in LAYOUTS else [0]:
                if layout in LAYOUTS:
                    write(path, layout, megabytes)
                else:
                    write_too_large(path, layout)
                subprocess.run([sys.executable, __file__, "--measure", str(path), layout], check=True)


if __name__ == "__main__":
    main()
