"""One measurement for benchmark.py, in its own process. It reads a task as JSON and prints the figures."""

import json
import os
import resource
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # More threads slow everyone's small blocks down.


def peer(name: str, policy_file: str) -> dict[str, Any]:
    module = import_module(f"peers.{name}")
    if "casadi" in sys.modules:
        sys.modules["casadi"].has_nlpsol("ipopt")
    began = time.perf_counter()
    policy = module.solve()
    seconds = time.perf_counter() - began
    controls = [policy.control] * len(policy.groups) if isinstance(policy.control, str) else policy.control
    rows = [
        f"{start!r},{end!r},{control},{group},{value!r}"
        for control, group, values in zip(controls, policy.groups, policy.values.tolist(), strict=True)
        for start, end, value in zip(policy.edges.tolist(), policy.edges[1:].tolist(), values, strict=False)
    ]
    Path(policy_file).write_text("\n".join(["start,end,control,group,value", *rows]), encoding="utf-8")
    return {"seconds": seconds, "iterations": policy.iterations}


def ours(scenario: str, overrides: dict[str, Any], policy_file: str, change: str | None) -> dict[str, Any]:
    import epicontrol as ec

    for name in ("api.solve", "tables.ages.pyramid", "tables.ages.contacts", "tables.ages.by_age"):
        import_module(f"epicontrol.{name}")
    import_module("casadi").has_nlpsol("ipopt")
    began = time.perf_counter()
    result = ec.solve(scenario, overrides)
    figures = {"seconds": time.perf_counter() - began, "iterations": result.run["iterations"]}
    figures |= {"solver": result.run["solver"], "solver_seconds": result.run["timings"]["solver"]}
    result.controls.to_csv(policy_file, index=False)
    if change:
        changed = overrides | {f"parameters.{change}": 1.05 * getattr(result.scenario.parameters, change)}
        began = time.perf_counter()
        ec.solve(scenario, changed, start=result)
        figures["again"] = time.perf_counter() - began
    return figures


def peak_megabytes() -> float:
    """This process or, if larger, a child that it waited for, such as Gekko's solver."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    # Linux's own ru_maxrss starts from the size of the process that launched this one.
    own = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM")
    )
    return max(int(own.split()[1]), children) / 1024


if __name__ == "__main__":
    task = json.load(sys.stdin)
    found = peer(**task) if "name" in task else ours(**task)
    print(json.dumps(found | {"megabytes": peak_megabytes()}))
