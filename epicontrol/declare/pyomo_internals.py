"""The private parts of Pyomo that reading, discretising and solving a model rely on.

A new release of Pyomo may move any of them, and `tests/engine/test_pyomo_internals.py` then says which.
The audit has a file of its own for the same purpose. The two share no code, so that they share no fault.
"""

from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.initializer import Initializer

_SCHEME_SUFFIXES = ("_disc_eq", "_cont_eq")


def get_entries(component: Any) -> dict[Any, Any]:
    """The dict in which a component keeps its entries, by index. A look-up in it never makes an entry."""
    return component._data


def get_rule(component: Any) -> Any:
    """The rule of a Param, Expression or Constraint, as a function `(block, index)`; None if it has none.

    Pyomo also wraps a constant or a table of values as such a rule.
    """
    return component._rule


def set_rule(component: Any, rule: Callable[..., Any]) -> None:
    """Give a component a new rule `(block, *index)`. The entries that it already has stay as they are."""
    component._rule = Initializer(rule)


def call_rule(component: Any, index: Any) -> Any:
    """What a component's rule gives for this index. Nothing is stored in the component."""
    return component._rule(component.parent_block(), index)


def has_rule(component: Any) -> bool:
    """Whether a component has a rule that takes any index, which a table of values does not."""
    return component._rule is not None and not component._rule.contains_indices()


def is_constant_rule(rule: Any) -> bool:
    """Whether a rule that Pyomo has stored gives one value for every index."""
    return rule is not None and rule.constant()


def is_function_rule(rule: Any) -> bool:
    """Whether a rule that Pyomo has stored is a function of the index, and not a constant or a table."""
    return rule is not None and not rule.constant() and not rule.contains_indices()


def get_bounds_rule(variable: Any) -> Any:
    """The rule `(block, index)` that gives a Var's lower and upper bound; None if it has none."""
    return variable._rule_bounds


def get_integrand_rule(integral: Any) -> Callable[..., Any]:
    """The user's rule for an `Integral`, which Pyomo keeps only inside the trapezoid sum that wraps it."""
    return integral._rule._fcn.__globals__["rule"]


def get_raw_value(entry: Any) -> Any:
    """What an entry of a mutable Param holds, which may be Pyomo's marker for no value."""
    return entry._value


def set_raw_value(entry: Any, value: Any) -> None:
    """Set an entry of a mutable Param without checking the value against the Param's domain."""
    entry._value = value


def redirect_lookups(component: Any, redirect: Callable[..., Any]) -> None:
    """Intercept look-ups `component[index]` whose index is a slice, or is not among the stored entries.

    Pyomo then calls `redirect(usual, index)`, in place of its own method `usual`, to get the index to use.
    """
    for name in ("_validate_index", "_processUnhashableIndex"):
        setattr(component, name, partial(redirect, getattr(component, name)))


def restore_lookups(component: Any) -> None:
    """Let Pyomo look up a component's indices in its usual way again, after `redirect_lookups`."""
    del component._validate_index, component._processUnhashableIndex


def has_derivative(variable: Any) -> bool:
    """Whether a DerivativeVar has been declared for this Var."""
    return bool(vars(variable).get("_derivative"))


def set_points_as_element_edges(time: Any) -> None:
    """Have `pyomo.dae` take every point now in the time set as an edge of a finite element."""
    time._fe = list(time)


def is_scheme_equation(component: Any) -> bool:
    """Whether a component is named as `pyomo.dae` names its discretisation and continuity equations."""
    return component.local_name.endswith(_SCHEME_SUFFIXES)


def is_named_by_dae(component: Any) -> bool:
    """Whether a component is named like any of the constraints that `pyomo.dae` adds to a model."""
    return component.local_name.endswith((*_SCHEME_SUFFIXES, "_interpolation_constraints"))


def name_discretisation_equations(derivative: Any) -> str:
    """The name of the constraint by which `pyomo.dae` ties a derivative to its state's values."""
    return f"{derivative.local_name}_disc_eq"


def name_continuity_equations(state: Any, time: Any) -> str:
    """The name of the constraint by which `pyomo.dae` carries a state to the end of a Legendre interval."""
    return f"{state.local_name}_{time.local_name}_cont_eq"


def find_components_in_frames(frames: list[FrameType]) -> list[Any]:
    """The Pyomo components that these stack frames hold in a local variable named `self` or `component`.

    This shows, for example, which component Pyomo is constructing. An entry counts as its parent component.
    """
    held = (frame.f_locals.get(name) for frame in frames for name in ("self", "component"))
    return [each.parent_component() for each in held if isinstance(each, ComponentData | Component)]


def find_objects_running_method(frames: list[FrameType], method: str) -> list[Any]:
    """The objects whose method of this name, such as Pyomo's `fix`, is running in these stack frames."""
    return [frame.f_locals.get("self") for frame in frames if frame.f_code.co_name == method]


def find_refused_index(frame: FrameType) -> tuple[Any, Any] | None:
    """The component and the index, from the stack frame in which Pyomo refused an index; else None."""
    held = frame.f_locals
    return (held["self"], held["idx"]) if "idx" in held else None


def get_solver_log(plugin: Any) -> str:
    """What a solver printed in its last run through a classic Pyomo plug-in, even if the run failed."""
    return getattr(plugin, "_log", None) or ""


class AppsiIpoptRepairs:
    """Overrides by which Pyomo's `appsi_ipopt` takes options that need a file, and an acceptable point.

    List it before Pyomo's classes among a plug-in's bases.
    """

    keywords: Collection[str] = ()
    """The options that the Ipopt executable takes on its command line."""
    options: dict[str, Any]
    message = ""
    """What Ipopt wrote at the top of its solution file."""
    sol_filename: Callable[[], str]

    def _write_options_file(self) -> None:
        """Write Ipopt's file of options, and keep for the command line only those that it takes there."""
        # Pyomo also passes every option on the command line, where Ipopt 3.13 refuses most of them. So once
        # the file is written, only the options in `keywords` are kept.
        super()._write_options_file()  # type: ignore[misc]
        self.options = {name: value for name, value in self.options.items() if name in self.keywords}

    def _parse_sol(self) -> Any:
        """Read Ipopt's solution file, and count a point that Ipopt calls acceptable as optimal."""
        from pyomo.contrib.appsi.base import TerminationCondition

        self.message = Path(self.sol_filename()).read_text().partition("Options")[0].strip()
        results = super()._parse_sol()  # type: ignore[misc]
        if "Acceptable Level" in self.message:
            # Pyomo loads no values without an objective. Zero will do, as we compute the true one later.
            results.termination_condition, results.best_feasible_objective = TerminationCondition.optimal, 0.0
        return results
