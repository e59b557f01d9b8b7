"""Make a brief for every second Monday of autumn 2020, for France and two of its regions.

    python scripts/dev/briefs.py FOLDER [PLACE ...]

Each week has three options from that day on. Read the first page of each FOLDER/PLACE/DATE/report.html.
"""

import sys
import time
from datetime import date, timedelta
from pathlib import Path

import epicontrol as ec

REGIONS = "spf_occupancy_regions_2020.csv"
# The regions' people are INSEE's for 2020, and all the beds for adults in intensive care DREES's for 2018.
PLACES: dict[str, dict[str, object]] = {
    "france": {"parameters.icu_capacity": 5058},
    "paris": {
        "fit.data": {"file": REGIONS, "where": {"region": "11"}},
        "parameters": {"population": 12.28e6, "icu_capacity": 1147},
        "brief.place": "Île-de-France",
    },
    "brittany": {
        "fit.data": {"file": REGIONS, "where": {"region": "53"}},
        "parameters": {"population": 3.34e6, "icu_capacity": 162},
        "brief.place": "Brittany",
    },
}
LOCKDOWN = {"school_closure": 1, "work_restriction": 1, "social_distancing": 1}


def list_options(today: date) -> dict[str, object]:
    def during(first_week: int, last_week: int) -> dict[str, date]:
        return {"start": today + timedelta(weeks=first_week), "end": today + timedelta(weeks=last_week)}

    return {
        "lockdown_now": {"measures": [during(0, 4) | LOCKDOWN]},
        "lockdown_in_two_weeks": {"measures": [during(2, 6) | LOCKDOWN]},
        "distancing_alone": {"measures": [during(0, 6) | {"social_distancing": 0.7}], "then": "lift"},
    }


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for place in sys.argv[2:] or PLACES:
        for today in (date(2020, 9, 7) + timedelta(weeks=2 * each) for each in range(5)):
            began, keys = time.perf_counter(), {"fit.until": today, "options": list_options(today)}
            brief = ec.brief("general/fit", PLACES[place] | keys, out=Path(sys.argv[1], place))
            print(f"{brief.folder}: {time.perf_counter() - began:.0f} s", flush=True)
