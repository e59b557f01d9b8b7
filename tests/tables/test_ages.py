from math import inf

import pytest

from epicontrol.errors import InputError
from epicontrol.tables.ages.labels import AgeBand, parse_age_band, parse_age_bands

SPELLINGS = {
    (0, 5): [
        *("0-4", "0–4", "0 — 4", "0−4", "00-04", "[0,5)", "[0;5[", "[0, 4]", "0 à 4 ans", "De 0 à 4 ans"),
        *("0 to 4 years", "<5", "under 5", "Moins de 5 ans", "Y_LT5", "0_4", "Age 0-4", "0-4y", "'0-4"),
    ],
    (7, 8): ["7", "7.0", "7 ans", "Y7", "７", "7E+00"],
    (5, 10): ["(4,9]", "Y5-9", "5-9*", "5--9"],
    (85, inf): [
        *("85+", "85 +", "85 ou plus", "85 ans et plus", "85 and over", "85 years or older", "≥85", ">=85"),
        *("[85,Inf)", "Y_GE85", "85plus", "85 ans ou +", ">84", "85-199", "85+ (1)", "85+¹"),
    ],
}


@pytest.mark.parametrize(("edges", "label"), [(e, s) for e, labels in SPELLINGS.items() for s in labels])
def test_spellings(edges, label):
    assert parse_age_band(label) == AgeBand(*edges)


@pytest.mark.parametrize("label", ["", "all", "Total", "9-5", "2020", "2020-05-09", "0.5", "-3", "6 months"])
def test_not_ages(label):
    assert parse_age_band(label) is None


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("60+ 0-59", "60+ 0-59"),
        ("0 5 10 15", "0-4 5-9 10-14 15+"),
        ("0 1 5 10 15", "0 1-4 5-9 10-14 15+"),
        ("0-5 5-10 10-20 20+", "0-4 5-9 10-19 20+"),
        ("0-69 70-79 >80", "0-69 70-79 80+"),
        ("0-69 70-80 >80", "0-69 70-80 81+"),
    ],
)
def test_conventions_of_a_whole_list(labels, expected):
    assert " ".join(map(str, parse_age_bands(labels.split(), "here"))) == expected


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("0-4 10-14", "age 5-9 is missing"),
        ("0 1 3 4", "age 2 is missing"),
        ("0-5 5-9 10+", "5-9 overlaps 0-5"),
        ("0-4 0-4", "overlaps"),
        ("0-4 5+ 10+", r"10\+ overlaps 5\+"),
        ("0-4 05-Sep", "into a date"),
    ],
)
def test_refusals(labels, message):
    with pytest.raises(InputError, match=f"here: .*{message}"):
        parse_age_bands(labels.split(), "here")
