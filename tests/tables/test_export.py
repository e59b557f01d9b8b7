import csv

import numpy as np
import pandas as pd
import pytest

from epicontrol.errors import InputError
from epicontrol.tables.export import read_csv, write_csv
from epicontrol.tables.series.policy import read_policy

LABELS = ["NA", "all", "1", "", "=1+1", "+a", "-1", "@a", "\ta", "\ra", "'=a", "'a", 'é,"\n;', "0-4", "nan"]


def test_round_trip(tmp_path):
    values = np.random.default_rng(0).normal(size=len(LABELS)) * 10.0 ** np.arange(-20, 25, 3)
    values[:3] = np.nan, np.inf, -1.0
    frame = pd.DataFrame({"=label": LABELS, "code": "1", "value": values, "n": -2, "ok": True})
    write_csv(frame, tmp_path / "t.csv")
    pd.testing.assert_frame_equal(read_csv(tmp_path / "t.csv", ["code"]), frame, check_exact=True)


def test_a_spreadsheet_sees_no_formula(tmp_path):
    write_csv(pd.DataFrame({"=label": LABELS, "value": -1.5}), tmp_path / "t.csv")
    with open(tmp_path / "t.csv", encoding="utf-8", newline="") as stream:
        rows = list(csv.reader(stream))
    assert not any(row[0].startswith(tuple("=+-@\t\r")) for row in rows)
    assert [row[1] for row in rows[1:]] == ["-1.5"] * len(LABELS)


def test_a_written_policy_reads_back(tmp_path):
    groups = ["+65", "=a", "0-4", "NA", "all", "total", "1", "time"]
    frame = pd.DataFrame({"start": 0.0, "end": 1.125, "control": "-c", "group": groups, "value": 0.1 + 0.2})
    write_csv(frame, tmp_path / "t.csv")
    rows = [(r.start, r.end, r.control, r.group, r.value) for r in read_policy(tmp_path / "t.csv")]
    assert rows == list(frame.itertuples(index=False, name=None))


def test_a_cut_file_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n1,2\n3")
    with pytest.raises(InputError, match="row 3"):
        read_csv(tmp_path / "t.csv")
