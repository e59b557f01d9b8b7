from math import inf

import pytest

from epicontrol.errors import InputError
from epicontrol.tables.series.policy import PolicyRow, read_policy, read_time_table
from epicontrol.tables.source import DataFile


def file(text, **options):
    return DataFile("p.csv", text.encode(), options)


def test_long_form():
    assert read_policy(file("start,end,control,group,value\n0,7,c,0–4,0.5\n0,,c,'-1,1\n7,inf,c,0-4,25%")) == [
        PolicyRow(0, 7, "c", "0-4", 0.5, 2),
        PolicyRow(0, inf, "c", "-1", 1, 3),
        PolicyRow(7, inf, "c", "0-4", 0.25, 4),
    ]


def test_a_missing_end_is_the_next_start():
    assert read_policy(file("Début;Valeur\n10,5;0\n0;0,5")) == [
        PolicyRow(10.5, inf, None, None, 0, 2),
        PolicyRow(0, 10.5, None, None, 0.5, 3),
    ]


def test_wide_form():
    rows = read_policy(file("Time (days),lockdown,testing\n0,0.5,0\n7,0,0.1"))
    assert [(row.control, row.start, row.end, row.value) for row in rows] == [
        ("lockdown", 0, 7, 0.5),
        ("lockdown", 7, inf, 0),
        ("testing", 0, 7, 0),
        ("testing", 7, inf, 0.1),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end,value\n0,8,1\n7,9,1", "row 3: starts at 7, so it overlaps row 2"),
        ("start,value\n0,1\n0,1", "overlaps"),
        ("start,end,value\n5,5,1", "row 2: ends at 5"),
        ("start,value\n0,1\n7,", "row 3, column value: is empty"),
        ("start,value\n0,1\nlater,high", 'row 3, column start: "later"'),
        ("start,control,value\n0,c,1\n7,,1", "row 3, column control: is empty"),
        ("start,value\n0,1\n7;0.5\n9,1", 'row 3, column start: "7;0.5"'),
        ("start,duration,value\n0,14,1", "column duration: .* Give a column end"),
        ("row,value\n0,1", "start or time"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read_policy(file(text))


@pytest.mark.parametrize(
    ("text", "options", "at_five"),
    [
        ("start,value\n0,1\n10,3", {}, 1),
        ("start,end,beds\n0,10,1\n10,20,3", {}, 1),
        ("day,beds\n10,3\n0,1", {}, 2),
        ("time,value\n0,1\n10,3", {"interpolation": "steps"}, 1),
        ("start,value\n0,1\n10,3", {"interpolation": "linear"}, 2),
        ("time,a,b\n0,9,1\n10,9,3", {"column": "b"}, 2),
    ],
)
def test_time_tables(text, options, at_five):
    assert read_time_table(file(text, **options))([5, 99]).tolist() == [at_five, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end,value\n0,5,1\n10,20,3", "no value from 5 to 10"),
        ("time,a,b\n0,1,2", 'column = "a"'),
        ("time,group,value\n0,a,1\n0,b,2", 'where = { group = "a" }'),
    ],
)
def test_time_table_refusals(text, message):
    with pytest.raises(InputError, match=message):
        read_time_table(file(text))


def test_two_spellings_of_a_control_are_warned_of():
    policy = file("start,control,value\n0,Lockdown,1\n7,lockdown,0")
    read_policy(policy)
    assert "different controls" in policy.warnings[0]


def test_another_alphabet_needs_its_encoding():
    content = "start,group,value\n0,Москва,1".encode("cp1251")
    read_policy(guessed := DataFile("p.csv", content))
    assert "encoding =" in guessed.warnings[0]
    assert read_policy(DataFile("p.csv", content, {"encoding": "cp1251"}))[0].group == "Москва"
