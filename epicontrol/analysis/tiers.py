"""A short way to ask for a policy in which a control takes only a few set levels."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from epicontrol.api.result import Result
from epicontrol.api.solve import solve
from epicontrol.errors import InputError
from epicontrol.problem.problem import prepare_problem


def tiers(
    scenario: Any,
    levels: Iterable[float],
    overrides: Mapping[str, Any] | None = None,
    *,
    control: str | None = None,
    interval: float | None = None,
    min_duration: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Result:
    """Solve with one control restricted to `levels`: by default lockdown, or else the only free control.

    `levels`, `interval` and `min_duration` set the scenario keys of the same names for that control.
    """
    if control is None:
        problem = prepare_problem(scenario, overrides)
        pairs = zip(problem.plan.levers, problem.plan.free, strict=True)
        free = list(dict.fromkeys(lever.name for lever, row in pairs if row.any()))
        if not free:
            raise InputError(f"{problem.scenario.name}: no control is free to take levels.")
        if len(free) > 1 and "lockdown" not in free:
            raise InputError(f"{problem.scenario.name}: name the control, from: {', '.join(free)}.")
        control = "lockdown" if "lockdown" in free else free[0]
    listed = list(levels) if isinstance(levels, Iterable) and not isinstance(levels, str) else levels
    settings = {"levels": listed, "interval": interval, "min_duration": min_duration}
    keys = {f"controls.{control}.{name}": value for name, value in settings.items() if value is not None}
    return solve(scenario, {**(overrides or {}), **keys}, progress=progress)
