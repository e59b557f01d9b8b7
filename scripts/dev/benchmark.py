"""Time epicontrol beside hand-written peers, and print the tables of docs/performance.md.

Each measurement is a fresh process. Rivals alternate, and the median of the repeats is shown. The peers need
`pip install ".[benchmark]"`. Run it on an idle Linux machine.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

import epicontrol as ec

Task = dict[str, Any]
SCRATCH = tempfile.TemporaryDirectory()

PEERS = {
    "bonnans2020/test4": {"plain `pyomo.dae`": "bonnans_pyomo", "hand-written CasADi": "bonnans_casadi"},
    "charpentier2020/lockdown": {
        "plain `pyomo.dae`": "charpentier_pyomo",
        "hand-written CasADi": "charpentier_casadi",
    },
    "richard2020/cost_medium": {"NumPy adjoint": "richard_numpy"},
    "miclo2020/example": {"Gekko": "miclo_gekko"},
    "sir_practical/linear": {"Gekko": "practical_gekko"},
}
CHANGED = {
    "bonnans2020/test4": "hospital_capacity",
    "charpentier2020/lockdown": "r0",
    "richard2020/cost_medium": "control_cost",
    "miclo2020/example": "infected_cap",
    "sir_practical/linear": "control_weight",
}


COMMANDS = [
    "--help",
    "run general/lockdown",
    "run general/french_regions --figures none",
    "run richard2020/hard_cap",
    "run richard2020/cost_medium --set aftermath=365",
    "run bonnans2020/test4 --set solver.starts=16",
    "stress general/lockdown --stochastic --figures none",
    "tiers charpentier2020/hard_icu_limit --levels 0,0.2,0.4,0.6,0.8 --interval 7",
    "fit charpentier2020/france_fit",
    "replan charpentier2020/lockdown --truth r0=3.63",
]


def methods(scenario: str) -> list[str]:
    return ["shooting"] if scenario.startswith("richard") else ["shooting", "collocation"]


def ours(scenario: str, overrides: Task, change: str | None = None) -> Task:
    return {"scenario": scenario, "overrides": overrides, "change": change}


def ours_from_one_start(scenario: str, overrides: Task, change: str | None = None) -> Task:
    return ours(scenario, overrides | {"solver.starts": 1}, change)


def measured(tasks: list[Task], repeats: int) -> list[Task]:
    """The median figures of each task, with the file of its policy."""
    runs: list[list[Task]] = [[] for _ in tasks]
    files = [str(Path(SCRATCH.name, f"{place}.csv")) for place in range(len(tasks))]
    for _ in range(repeats):
        for task, file, found in zip(tasks, files, runs, strict=True):
            command = [sys.executable, str(Path(__file__).with_name("benchmark_run.py"))]
            began, given = time.perf_counter(), json.dumps(task | {"policy_file": file})
            said = subprocess.run(command, input=given, stdout=subprocess.PIPE, text=True, check=True).stdout
            found.append(json.loads(said.splitlines()[-1]) | {"process": time.perf_counter() - began})
    return [
        {
            key: value if isinstance(value, str) else median(run[key] for run in found)
            for key, value in found[0].items()
        }
        | {"policy": file}
        for found, file in zip(runs, files, strict=True)
    ]


def command_seconds(words: list[str], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "epicontrol", *words], capture_output=True, check=True, cwd=SCRATCH.name
        )
        times.append(time.perf_counter() - began)
    return median(times)


def peers(scenarios: list[str], repeats: int) -> Iterator[list[str]]:
    yield [
        "Case",
        "Solved by",
        "Seconds",
        "Times shooting",
        "Whole command, s",
        "With `--figures none`, s",
        "Peak MB",
        "Replayed objective",
    ]
    for scenario in scenarios:
        tasks = {
            f"**{each}**": ours_from_one_start(scenario, {"solver.method": each})
            for each in methods(scenario)
        }
        tasks |= {label: {"name": name} for label, name in PEERS[scenario].items()}
        found = measured(list(tasks.values()), repeats)
        for (label, task), each in zip(tasks.items(), found, strict=True):
            replay = ec.simulate(scenario, policy=each["policy"])
            excess = max((check["value"] for check in replay.run["checks"] if not check["passed"]), default=0)
            whole = [f"{each['process']:.1f}", ""]
            if "scenario" in task:
                words = ["run", scenario, "--set", f"solver.method={label.strip('*')}", "--figures"]
                whole = [f"{command_seconds([*words, figures], repeats):.1f}" for figures in ("png", "none")]
            yield [
                *(f"`{scenario}`" if each is found[0] else "", label, f"{each['seconds']:.2f}"),
                *(f"{each['seconds'] / found[0]['seconds']:.1f}", *whole, f"{each['megabytes']:.0f}"),
                f"{replay.objective:.7g}" + (f", {excess:.2%} over its cap" if excess else ""),
            ]


def again(scenarios: list[str], repeats: int) -> Iterator[list[str]]:
    yield ["Case", "Raised by 5%", "Method", "First solve, s", "Again, s", "Times sooner"]
    for scenario in scenarios:
        tasks = [
            ours_from_one_start(scenario, {"solver.method": each}, CHANGED[scenario])
            for each in methods(scenario)
        ]
        for method, each in zip(methods(scenario), measured(tasks, repeats), strict=True):
            first, second = each["seconds"], each["again"]
            names = [f"`{scenario}`", f"`{CHANGED[scenario]}`", method]
            yield [*names, f"{first:.2f}", f"{second:.2f}", f"{first / second:.1f}"]


def growth(scenarios: list[str], repeats: int) -> Iterator[list[str]]:
    yield ["Case", "Size", "Solver", "Seconds", "ms per iteration", "Ratio", "Peak MB", "Ratio"]
    richard = "richard2020/cost_medium"
    curves = [
        (name, [(f"{days * times} days", {"horizon": days * times, **solver}) for times in (1, 3, 10)])
        for name, days, solver in (
            ("bonnans2020/test4", 140, {"solver.method": "shooting"}),
            ("charpentier2020/lockdown", 700, {"solver.method": "collocation"}),
            (richard, 365, {}),
        )
    ]
    curves.append((richard, [(f"{n} bands", {"parameters.age_groups": bands(n)}) for n in (2, 5, 10, 20)]))
    curves.append((richard, [(f"step {h}", {"parameters.infection_age_step": h}) for h in (1, 0.2)]))
    for scenario, sizes in (curve for curve in curves if curve[0] in scenarios):
        found = measured(
            [ours_from_one_start(scenario, overrides) for _, overrides in sizes], min(repeats, 1)
        )
        paces = [1000 * each["solver_seconds"] / each["iterations"] for each in found]
        for (size, _), each, pace in zip(sizes, found, paces, strict=True):
            yield [
                *(
                    f"`{scenario}`" if each is found[0] else "",
                    size,
                    each["solver"],
                    f"{each['seconds']:.1f}",
                ),
                *(f"{pace:.1f}", f"{pace / paces[0]:.1f}"),
                *(f"{each['megabytes']:.0f}", f"{each['megabytes'] / found[0]['megabytes']:.1f}"),
            ]


def ages(scenarios: list[str], repeats: int) -> Iterator[list[str]]:
    yield ["Age groups", "Solved by", "Seconds", "Peak MB", "Replayed objective"]
    sixteen, thirty = (
        {"parameters.age_groups": [*(f"{a}-{b - 1}" for a, b in pairwise(firsts)), f"{firsts[-1]}+"]}
        for firsts in (range(0, 80, 5), range(0, 90, 3))
    )
    rows = [
        (sixteen, "NumPy and SLSQP", {"name": "general_numpy"}),
        (sixteen, "**one start**", ours_from_one_start("general/lockdown", sixteen)),
        (sixteen, "**the default search**", ours("general/lockdown", sixteen)),
        (thirty, "**one start**", ours_from_one_start("general/lockdown", thirty)),
        (thirty, "**the default search**", ours("general/lockdown", thirty)),
    ]
    for (groups, label, _), each in zip(rows, measured([task for *_, task in rows], repeats), strict=True):
        replay = ec.simulate("general/lockdown", groups, policy=each["policy"])
        count = str(len(groups["parameters.age_groups"]))
        yield [count, label, f"{each['seconds']:.1f}", f"{each['megabytes']:.0f}", f"{replay.objective:,.0f}"]


def draws(scenarios: list[str], repeats: int) -> Iterator[list[str]]:
    yield ["A plan from `general/fit`", "Whole command, s", "With `--figures none`, s"]
    command_seconds(["fit", "general/fit", "--figures", "none", "--out", "fitted"], 1)
    for label, more in (("For its estimate", []), ("For its draws", ["--set", "uncertainty.draws=fitted"])):
        words = ["run", "fitted/scenario.toml", *more, "--figures"]
        yield [label, *(f"{command_seconds([*words, each], repeats):.1f}" for each in ("png", "none"))]


def bands(count: int) -> list[str]:
    firsts = range(0, 100, 100 // count)
    return [*(f"{first}-{later - 1}" for first, later in pairwise(firsts)), f"{firsts[-1]}+"]


def commands(scenarios: list[str], repeats: int) -> Iterator[list[str]]:
    yield ["Command", "Seconds"]
    for command in COMMANDS:
        yield [f"`{command}`", f"{command_seconds(command.split(), 1):.1f}"]


TABLES = {table.__name__: table for table in (peers, ages, draws, again, growth, commands)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--scenarios", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with SCRATCH:
        for name in options.tables:
            for number, row in enumerate(TABLES[name](options.scenarios, options.repeats)):
                print(f"| {' | '.join(row)} |", flush=True)
                if number == 0:
                    print("|" + " --- |" * len(row), flush=True)
            print()
