"""The worked example, against the hospital series itself."""

from importlib.resources import files

import pandas as pd
import pytest

import epicontrol as ec


def test_the_french_fit_follows_intensive_care_and_deaths(series):
    result = ec.fit("charpentier2020/france_fit")
    data = pd.read_csv(files("epicontrol.data") / "spf_hospital_national_2020.csv", index_col="date")
    onward, people = ec.simulate(result.scenario), result.scenario.parameters.population
    assert series(onward, "dead")[70] * people == pytest.approx(
        data.loc["2020-05-10", "hospital_deaths_cumulative"], rel=0.05
    )
    assert series(result, "icu").max() * people == pytest.approx(data["in_icu"].max(), rel=0.1)
    assert result.tables["fit_series"]["time"].max() == 70
    # The series begin the day after the lockdown, so they say little of the time before it.
    assert any("cannot tell r0" in warning for warning in result.warnings)
    # The model is too rough to match the first total of deaths, which is still no sign of an earlier wave.
    assert result.scenario.parameters["r0"] == pytest.approx(3.8228, rel=2e-3)
