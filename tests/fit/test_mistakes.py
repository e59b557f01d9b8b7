"""A mistake in [fit] or its data is refused before the search, with its place and cause."""

import pandas as pd
import pytest

import epicontrol as ec

COUNTS = pd.DataFrame({"infectious": [20, 25, 33, 41, 52, 66]}, pd.Index(range(5, 11), name="time"))


def lockdown(**keys):
    return {"control": "lockdown", **keys}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": ["ro"]}, r"scenario.toml: fit.parameters: ro is unknown.*r0"),
        ({"parameters": ["lockdown"]}, "goes in fit.periods"),
        ({"parameters": ["r0", "r0"]}, "only once"),
        ({"parameters": []}, "nothing to estimate"),
        ({"parameter": ["r0"]}, "Did you mean parameters"),
        ({"columns": {"infectious": "infectous"}}, "the model has no infectous. Did you mean infectious"),
        ({"columns": {"cases": "infectious"}}, "has no series cases"),
        ({"columns": {"infectious": ["exposed", "exposed"]}}, "only once"),
        ({"cumulative": ["deaths"]}, "has no series deaths"),
        ({"unit": "share"}, "infectious reaches 66"),
        ({"until": 2}, "no observation in the fitted period"),
        ({"until": 6}, "2 usable values, too few"),
        ({"until": "2020-05-10"}, "needs a start_date"),
        ({"until": "soon"}, "must be a date"),
        ({"bounds": {"r0": [3, 2]}}, r"must be \[lowest, highest\]"),
        ({"bounds": {"r0": [-2, -1]}}, "leaves nothing of its range"),
        ({"bounds": {"latent_days": [1, 2]}}, "latent_days is not being fitted"),
        ({"periods": [{"control": "lockdwn"}]}, "Did you mean lockdown"),
        ({"periods": [lockdown(begin=3)]}, "begin is unknown"),
        ({"periods": [lockdown(start=6, end=3)]}, "must end after it starts"),
        ({"periods": [lockdown(start=2), lockdown(start=6)]}, "from 2 overlaps lockdown from 6"),
        ({"periods": [lockdown(value=70)]}, "outside the model's range of 0 to 1"),
        ({"periods": [lockdown(group="60+")]}, r"60\+"),
    ],
)
def test_bad_keys(fit_city, keys, message):
    with pytest.raises(ec.InputError, match=message):
        fit_city(COUNTS, **keys)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (COUNTS.rename(columns={"infectious": "cases"}), 'no column named after a state.*"cases" = '),
        (COUNTS / 8, "fit.unit is needed"),
        (COUNTS * 0, "is zero throughout"),
    ],
)
def test_bad_data(fit_city, frame, message):
    with pytest.raises(ec.InputError, match=message):
        fit_city(frame)


@pytest.mark.parametrize(
    ("name", "message"), [("infection_days", "is a whole number"), ("calibration", "needs a number")]
)
def test_parameters_that_cannot_vary_smoothly(name, message):
    with pytest.raises(ec.InputError, match=message):
        ec.fit("bonnans2020/test4", {"fit": {"data": COUNTS.reset_index(), "parameters": [name]}})
