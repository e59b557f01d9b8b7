import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epicontrol as ec
from epicontrol.futures import draws
from epicontrol.scenario.scenario import load_scenario


def drawn(uncertainty, name="charpentier2020/lockdown"):
    scenario = load_scenario(name, {"uncertainty": uncertainty})
    resolved = scenario.uncertainty
    return pd.DataFrame(draws.choose_ensemble_members(resolved)), pd.DataFrame(
        draws.draw_samples(scenario, resolved)
    )


def test_lists_give_every_combination_and_samples_from_their_range():
    members, samples = drawn({"r0": [3.0, 3.3, 3.6], "icu_limit": ["hard", "penalty"]})
    assert len(members.drop_duplicates()) == 6
    assert np.histogram(samples["r0"], 10, (3.0, 3.6))[0].tolist() == [5] * 10
    assert samples["icu_limit"].value_counts().tolist() == [25, 25]


@pytest.mark.parametrize(
    ("given", "law"),
    [
        ({"normal": [3.3, 0.2]}, stats.norm(3.3, 0.2)),
        ({"normal": [0.5, 1]}, stats.truncnorm(-0.5, np.inf, 0.5, 1)),
        ({"lognormal": [3.3, 0.1]}, stats.lognorm(0.1, scale=3.3)),
        ({"uniform": [3, 4]}, stats.uniform(3, 1)),
        ({"triangular": [3, 3.25, 4]}, stats.triang(0.25, 3, 1)),
    ],
)
def test_members_are_the_middles_of_equal_slices_within_the_parameters_range(given, law):
    members, samples = drawn({"r0": given, "members": 4, "samples": 200})
    assert law.cdf(members["r0"]) == pytest.approx([0.125, 0.375, 0.625, 0.875])
    assert stats.kstest(samples["r0"], law.cdf).statistic <= 1 / 200 + 1e-9


def test_the_seed_decides_the_samples():
    first, again, other = (drawn({"r0": [3, 4], "seed": seed})[1] for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_draws_from_a_folder_keep_their_rows_together_and_samples_are_fresh(tmp_path):
    r0 = np.random.default_rng(0).uniform(3, 4, 100)
    pd.DataFrame({"r0": r0, "initial_infected": 0.01 / r0}).to_csv(tmp_path / "draws.csv", index=False)
    members, samples = drawn({"draws": tmp_path})
    assert members["r0"].sort_values().tolist() == pytest.approx(np.sort(r0)[10::20])
    assert (samples["r0"] * samples["initial_infected"]).tolist() == pytest.approx([0.01] * 50)
    assert not set(members["r0"]) & set(samples["r0"])


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        ("growth_rate\n0.1\n0.2\n", "growth_rate", [0.1, 0.2]),
        ("From our fit\ndraw;Growth rate\n1;0,1\n2;0,2\nSource: us\n", "growth_rate", [0.1, 0.2]),
        ('hospital_fatality\n"[0.1, 0.2]"\n"[0.3, 0.4]"\n', "hospital_fatality", [[0.1, 0.2], [0.3, 0.4]]),
    ],
)
def test_draws_may_have_one_column_or_values_by_group(tmp_path, text, column, values):
    (tmp_path / "draws.csv").write_text(text)
    assert drawn({"draws": tmp_path}, "bonnans2020/test4")[0].to_dict("list") == {column: values}


def test_values_by_group_are_blended():
    _, samples = drawn({"hospital_fatality": [[0.01, 0.4], [0.02, 0.6]]}, "bonnans2020/test4")
    young, old = np.array(samples["hospital_fatality"].tolist()).T
    assert (young - 0.01) / 0.01 == pytest.approx((old - 0.4) / 0.2)
    assert young.mean() == pytest.approx(0.015, rel=0.01)


@pytest.mark.parametrize(
    ("uncertainty", "message"),
    [
        ({"r": [3, 4]}, "uncertainty.r is unknown. Did you mean r0?"),
        ({"r0": 3.3}, "uncertainty.r0 must be a list"),
        ({"r0": []}, "uncertainty.r0 must be a list"),
        ({"r0": [3, -1]}, "r0 must be at least 0"),
        ({"r0": {"norml": [3, 1]}}, "Did you mean normal?"),
        ({"r0": {"normal": [3, 0]}}, "standard deviation above 0"),
        ({"r0": {"normal": [-9, 1]}}, "mostly outside"),
        ({"icu_limit": {"normal": [3, 1]}}, "takes no distribution"),
        ({"members": 0}, "whole number from 1"),
        ({"draws": "nowhere"}, "draws.csv"),
        ({"draws": pd.DataFrame({"r0": [3, 4], "r1": [1, 2]})}, "column r1 is no parameter"),
        ({"draws": pd.DataFrame({"r0": [3, None], "icu_share": 0.1})}, "row 3, column r0: has no value"),
        ({"r0": [3, 4], "draws": pd.DataFrame({"r0": [3, 4]})}, "already uncertain"),
    ],
)
def test_mistakes_are_named(uncertainty, message):
    with pytest.raises(ec.InputError) as refusal:
        drawn(uncertainty)
    assert message in str(refusal.value)
