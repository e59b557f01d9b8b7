"""The Ipopt and Fatrop that come inside CasADi."""

import contextlib
import io
import re
import threading
import time
from collections.abc import Mapping
from typing import Any

import casadi as ca

from epicontrol.declare.system import Array
from epicontrol.discretise.solution import Run
from epicontrol.errors import InputError
from epicontrol.solvers.common import NotConvergedError, Request, deferred_interrupt, load_casadi_solvers
from epicontrol.solvers.installed import casadi_version

_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
# MUMPS's default scaling can stall for minutes on a long horizon.
_IPOPT = {"print_level": 0, "sb": "yes", "mumps_permuting_scaling": 0}


class _Watcher(ca.Callback):
    """Ipopt's iteration callback: it reports progress, and stops the run after Ctrl-C."""

    def __init__(self, request: Request) -> None:
        ca.Callback.__init__(self)
        self.progress, self.pressed = request.progress, threading.Event()
        self.history: list[float] = []
        self.construct("watcher", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_name_in(self, position: int) -> str:
        return ca.nlpsol_out(position)

    def get_sparsity_in(self, position: int) -> Any:
        return ca.Sparsity.scalar() if ca.nlpsol_out(position) == "f" else ca.Sparsity(0, 0)

    def eval(self, arguments: list[Any]) -> list[int]:
        self.progress(f"Ipopt, iteration {len(self.history)}")
        self.history.append(float(arguments[ca.nlpsol_out().index("f")]))
        return [int(self.pressed.is_set())]


class CasadiSolver:
    """One program, ready to be solved from any number of starts."""

    def __init__(
        self,
        name: str,
        program: Any,
        request: Request,
        structure: Mapping[str, Any],
        own: Mapping[str, Any] | None = None,
    ) -> None:
        load_casadi_solvers()
        self.name, self._request = name, request
        self._watcher = _Watcher(request)
        options = {**request.interior_point_options(), **(own or {}), **request.options}
        if name == "ipopt":
            settings = {"ipopt": {**_IPOPT, **options}, "iteration_callback": self._watcher}
        else:
            settings = {"fatrop": {"print_level": 0, **options}}
        with self._checking_options():
            self._solver = ca.nlpsol(name, name, program, {**_QUIET, **structure, **settings})

    def __call__(self, arguments: Mapping[str, Any]) -> tuple[Array, Array, float, Run]:
        """The unknowns, the rows' multipliers and the objective."""
        began, self._watcher.history = time.perf_counter(), []
        self._request.progress(self.name.capitalize())
        with deferred_interrupt() as self._watcher.pressed, self._checking_options():
            found = self._solver(**arguments)
        stats = self._solver.stats()
        status = str(stats["return_status"])
        if status == "Invalid_Option":
            raise InputError(
                f"solver.options holds a value that {self.name} refuses: {dict(self._request.options)}."
            )
        if not stats["success"]:
            limit = self._request.options.get("max_iter")
            exhausted = status.startswith("Maximum") or (self.name == "fatrop" and limit is not None)
            reason = status.replace("_", " ").lower() if self.name == "ipopt" else f"code {status}"
            raise NotConvergedError(f"{self.name} did not converge ({reason})", exhausted)
        seconds, loose = time.perf_counter() - began, "Acceptable" in status
        run = Run(
            self.name, casadi_version(self.name), stats["iter_count"], seconds, self._watcher.history, loose
        )
        return found["x"].full().ravel(), found["lam_g"].full().ravel(), float(found["f"]), run

    @contextlib.contextmanager
    def _checking_options(self) -> Any:
        if not self._request.options:
            yield
            return
        # Ipopt prints its whole manual entry for a bad option.
        quiet = "print_level" not in self._request.options
        try:
            with contextlib.redirect_stdout(io.StringIO()) if quiet else contextlib.nullcontext():
                yield
        except RuntimeError as error:
            reason = re.sub(r"^\S+:\d+: ", "", str(error).strip().splitlines()[-1])
            raise InputError(f"solver.options is refused by {self.name}: {reason}") from None
