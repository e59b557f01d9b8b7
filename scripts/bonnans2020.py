"""Bonnans and Gianatti (2020): the paper's two tables and nine figures, then who should be vaccinated."""

from pathlib import Path

import pandas as pd

import epicontrol as ec

OUT = Path("results/bonnans2020")
SETTINGS = {"solver.method": "shooting"}  # add "solver.starts": 16 to search among the local optima
PAPER = [*(f"test{number}" for number in range(1, 8)), "quasi_periodic", "long_term"]
VACCINATION = ["vaccination", "vaccination_oldest_first", "vaccination_pro_rata"]
COLUMNS = ["objective", "deaths", "peak_hospital_load", "lockdown_time"]

rows = {}
for name in [*PAPER, *VACCINATION]:
    result = ec.solve(f"bonnans2020/{name}", SETTINGS)
    result.save(OUT / name)  # overview.png has the paper's four panels
    rows[name] = {quantity: result[quantity] for quantity in COLUMNS}

print(pd.DataFrame(rows).T.to_string(float_format="{:,.7g}".format))
