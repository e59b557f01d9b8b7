from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from epicontrol.errors import InputError
from epicontrol.tables.series.observations import read_observations
from epicontrol.tables.source import DataFile

# The shape of Santé publique France's file. Sex 0 is the total, and includes people of unknown sex.
DEPARTMENTS = """"dep";"sexe";"jour";"hosp"
"01";0;"2020-06-26";11
"01";1;"2020-06-26";6
"01";2;"2020-06-26";4
"2A";0;"2020-06-26";5
"2A";1;"2020-06-26";2
"2A";2;"2020-06-26";3
1;0;27/06/2020;9
1;1;27/06/2020;5
1;2;27/06/2020;4
2A;0;27/06/2020;3
2A;1;27/06/2020;1
2A;2;27/06/2020;2
"""


def read(text, **options):
    return read_observations(DataFile("o.csv", text.encode(), options))


def test_the_bundled_series_equals_pandas():
    path = files("epicontrol.data") / "spf_hospital_national_2020.csv"
    pd.testing.assert_frame_equal(
        read_observations(path), pd.read_csv(path, parse_dates=["date"]), check_dtype=False
    )


@pytest.mark.parametrize(
    "spelling",
    [
        *("2020-03-18", "2020/3/18", "20200318", "18/03/2020", "3/18/20", "18.03.2020", "18 Mar 2020"),
        *('"March 18th, 2020"', "mercredi 18 mars 2020", "18-Mar-20", "2020-03-18T19:00:00Z", "43908"),
    ],
)
def test_date_spellings(spelling):
    frame = read(f"Date,n\n2020-03-19,2\n{spelling},1")
    assert frame.date.tolist() == [pd.Timestamp(2020, 3, 18), pd.Timestamp(2020, 3, 19)]
    assert frame.n.tolist() == [1, 2]


def test_doubtful_dates_need_the_option():
    text = "date,n\n01/04/2020,1\n02/04/2020,2"
    with pytest.raises(InputError, match=r'row 2, column date: .*dates = "day-first"'):
        read(text)
    assert read(text, dates="day-first").date.dt.month.tolist() == [4, 4]
    assert read(text, dates="month-first").date.dt.month.tolist() == [1, 2]


def test_times_and_gaps():
    frame = read("day,H,share (%),comment\n0,1,5,start\n1,,n/a,\n2.5,3,10,")
    assert list(frame) == ["time", "H", "share (%)"]
    np.testing.assert_array_equal(frame, [[0, 1, 0.05], [1, np.nan, np.nan], [2.5, 3, 0.1]])


def test_a_series_may_mention_a_date():
    assert list(read("day,deaths to date\n0,1\n1,3")) == ["time", "deaths to date"]


def test_departments_and_sexes_give_national_totals():
    file = DataFile("o.csv", DEPARTMENTS.encode())
    assert read_observations(file).hosp.tolist() == [16, 12]
    assert any("sexe = 0 is the total" in note for note in file.notes)
    assert read(DEPARTMENTS, where={"dep": "01"}).hosp.tolist() == [11, 9]
    assert read(DEPARTMENTS, where={"sexe": 2}).hosp.tolist() == [7, 6]


@pytest.mark.parametrize("whole", ["Total", "Utopia"])
def test_a_total_among_places_is_not_counted_twice(whole):
    text = f"time,area,n\n0,A,1\n0,B,2\n0,{whole},3\n1,A,4\n1,B,6\n1,{whole},10"
    assert read(text).n.tolist() == [3, 10]


def test_a_total_with_a_missing_part_is_a_gap():
    np.testing.assert_array_equal(read("time,area,n\n0,A,1\n0,B,\n1,A,4\n1,B,6").n, [np.nan, 10])


def test_a_row_per_series():
    frame = read("time,state,value\n0,H,1\n0,U,2\n1,H,3\n1,U,4")
    assert frame.to_dict("list") == {"time": [0, 1], "H": [1, 3], "U": [2, 4]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,n\n0,1\n1,2\n1,2", "row 4, column time: 1 is already"),
        ("time,n,note\n0,1,\n1,2,\n1,3,revised\n2,1,", "row 4, column time"),
        ("date,n\n2020-02-30,1", "row 2, column date: .* is not a date"),
        ("date,n\n13/01/2020,1\n01/14/2020,1", "month first"),
        ("time,n\n0,1\n1,about 2\n2,3", 'row 3, column n: "about 2"'),
        ("row,n\n0,1\n1,2", "column time"),
        (DEPARTMENTS.replace("2A;0", "2A;"), "row 11, column sexe"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read(text)
