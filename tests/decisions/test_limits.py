import math

import pandas as pd
import pytest

import epicontrol as ec


def test_the_smallest_capacity_is_the_peak_under_the_strongest_lockdown(town, command):
    assert command("capacity town --set controls.lockdown.upper=0.3 --out out").exit_code == 0
    threshold = 0.1 / (0.3 * 0.7)
    peak = 1 - threshold * (1 + math.log(0.98 / threshold))
    assert pd.read_csv("out/capacity.csv")["smallest"].tolist() == pytest.approx([peak], rel=1e-3)


def test_prices_of_a_folder_are_the_slope_of_the_objective(town, command):
    ec.solve(town).save("run")
    done = command("prices run --out out")
    low, high = (ec.solve(town, {"parameters.beds": beds}).objective for beds in (0.119, 0.121))
    (row,) = pd.read_csv("out/prices.csv").itertuples()
    assert row.price == pytest.approx((high - low) / 0.002, rel=0.02)
    assert "lowers" in row.meaning
    assert row.meaning in done.stdout
    assert command("prices run --set horizon=70").exit_code == 2


def test_a_cap_that_is_never_reached_is_said_to_be_worth_nothing():
    quick = {"parameters.age_groups": ["0-59", "60+"], "solver.starts": 1}
    ward, icu = ec.prices("general/france", quick)["meaning"]
    assert "next to nothing" in ward
    assert "lowers the objective" in icu


def test_the_smallest_capacity_is_found_where_collocation_fails():
    def find_smallest(keys):
        weak = {"controls.lockdown.upper": 0.6, **keys}
        return ec.smallest_capacity("charpentier2020/hard_icu_limit", weak)["smallest"].item()

    assert find_smallest({}) == pytest.approx(find_smallest({"solver.method": "shooting"}), rel=1e-3)


def test_the_named_capacity_is_tight_for_charpentier():
    def with_beds(capacity):
        weak = {"controls.lockdown.upper": 0.6, "controls.lockdown.interval": 7, "solver.method": "shooting"}
        return ec.solve("charpentier2020/hard_icu_limit", {**weak, "parameters.icu_capacity": capacity})

    with pytest.raises(ec.InfeasibleError) as refusal:
        with_beds(5e-5)
    (smallest,) = refusal.value.smallest.values()
    assert with_beds(1.01 * smallest).run["status"] == "verified"
    with pytest.raises(ec.InfeasibleError):
        with_beds(0.95 * smallest)
