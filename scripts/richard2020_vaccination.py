"""Who should be vaccinated first? The optimal allocation beside two rules, each with its best lockdown."""

from pathlib import Path

import epicontrol as ec
from epicontrol.models.richard2020.figures import coverage

OUT = Path("results/richard2020_vaccination")
SCENARIOS = {
    "Optimised": "richard2020/vaccination",
    "Oldest first": "richard2020/vaccination_oldest_first",
    "Pro rata": "richard2020/vaccination_pro_rata",
}

comparison = ec.compare(*SCENARIOS.values(), labels=list(SCENARIOS))
comparison.save(OUT / "comparison")
coverage(comparison.results).savefig(OUT / "coverage.png")
for label, result in comparison.results.items():
    print(f"{label:13} J = {result.objective:7,.0f}, deaths {result['deaths']:7,.0f}")
