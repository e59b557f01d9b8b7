"""Mistakes in [rule], in rule.csv and in observations."""

import pytest

import epicontrol as ec


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rule.dealy": 3}, "rule.dealy is unknown. Did you mean delay?"),
        ({"rule.signal": "casse"}, "rule.signal casse is not in states.csv. Did you mean cases?"),
        ({"rule.signal": "cases[nord]"}, r"Did you mean cases\[north\]?"),
        ({"rule.signal": None}, "rule.signal is missing. Choose from: cases"),
        ({"rule.control": "contact"}, "rule.control contact is unknown. Did you mean contacts?"),
        ({"controls.contacts.fixed": 0.5}, "no free control"),
        ({"controls.contacts.max_change": 0.1}, "has a max_change"),
        ({"controls.contacts.interval": 7}, "rule.every is shorter than the interval of contacts, 7"),
        ({"rule.levels": 1}, "rule.levels must be a count from 2 to 10"),
        ({"rule.levels": [0.5, 0.5]}, "different numbers"),
        ({"rule.levels": [0.5, 50]}, "rule.levels holds 50, outside the range of contacts, 0 to 1"),
        ({"rule.risk": 5}, "rule.risk must be less than 1"),
        ({"rule.delay": -1}, "rule.delay must be greater than or equal to 0"),
        ({"rule.every": "weekly"}, "rule.every must be a valid number"),
        ({"rule.every": 60}, "rule.every is 60, but must be shorter than the horizon"),
        ({"rule.min_duration": 90}, "rule.min_duration is 90, but must be shorter than the horizon"),
        (
            {"rule.delay": 2.5, "parameters.stepped": True},
            "rule.delay must be a multiple of the model's time step",
        ),
        ({"rule.noise": 0.1, "uncertainty.samples": 0}, "uncertainty.samples must be at least 1"),
    ],
)
def test_in_the_scenario(towns, changes, message):
    with pytest.raises(ec.InputError, match=message):
        ec.rule(towns, changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"enter_at": [0, 600, 300]}, "row 4, column enter_at: 300 must be above the 600"),
        ({"enter_at": [10, 300, 600]}, "row 2, column enter_at: must be 0 or empty"),
        ({"enter_at": [0, None, 600]}, "row 3, column enter_at: is empty"),
        ({"value": [1, "half", 0]}, 'row 3, column value: "half" is not a number'),
        ({"value": [100, 60, 10]}, "value holds 100, 60, 10, outside the range"),
        ({"level": [1, 3, 4]}, "row 3, column level: is 3, but must be 2"),
        ({"every": [5, 7, 5]}, "row 3, column every: differs from row 2"),
        ({"every": None}, "every, the time between reviews, must be above 0"),
        ({"min_duraton": 14}, "column min_duraton is unknown. Did you mean min_duration?"),
        ({"first": ["yes", "yes", ""]}, "only one level can be the first"),
        ({"signal": "icu"}, "signal icu is not in states.csv"),
        ({"unit": "share"}, "its unit is share, but this model gives cases in people"),
    ],
)
def test_in_the_rule(towns, table, tmp_path, changes, message):
    table.assign(**changes).to_csv(tmp_path / "rule.csv", index=False)
    with pytest.raises(ec.InputError, match=rf"rule\.csv.*{message}"):
        ec.simulate(towns, policy=tmp_path / "rule.csv")


def test_a_missing_column_and_a_calendar_in_place_of_a_rule(towns, table):
    with pytest.raises(ec.InputError, match="has no column enter_at"):
        ec.simulate(towns, policy=table.drop(columns="enter_at"))
    with pytest.raises(ec.InputError, match="is not a rule"):
        ec.rule(towns, policy=ec.simulate(towns).controls)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,deaths\n2026-03-01,1\n2026-03-06,2\n", "has no column cases; it has deaths"),
        ("date,cases\n2026-03-02,100\n2026-03-06,200\n", "has no value at 2026-03-01"),
        ("date,cases\n2026-03-01,100\n2026-03-06,-5\n", "is negative at 2026-03-06"),
        ("date,cases\n2026-03-01,100\n2026-03-06,many\n", '"many" is not a number'),
    ],
)
def test_in_the_observations(towns, tmp_path, text, message):
    (tmp_path / "seen.csv").write_text(text)
    with pytest.raises(ec.InputError, match=rf"seen\.csv.*{message}"):
        ec.rule(towns, observations=tmp_path / "seen.csv")
