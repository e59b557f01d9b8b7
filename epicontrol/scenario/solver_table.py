"""The solvers that we know by name. Any other name is taken for a Pyomo plug-in."""

from dataclasses import dataclass


@dataclass(frozen=True)
class KnownSolver:
    """What a scenario may ask of one solver, and where it is found."""

    methods: tuple[str, ...] = ("collocation",)
    program: str | None = None
    """The executable that it runs, which IDAES ships."""
    options: tuple[str, ...] = ()
    """The keys of `solver.options`, for a solver that cannot check them itself."""
    gradient_only: bool = False
    """Whether it uses no second derivatives, and so keeps only the controls as unknowns."""
    teaches: bool = False
    """Whether its iterations are the lesson. They are then drawn, and the problem is not reshaped for it."""


SOLVERS = {
    "ipopt": KnownSolver(("collocation", "shooting"), "ipopt"),
    "ipopt_v2": KnownSolver(program="ipopt"),
    "appsi_ipopt": KnownSolver(program="ipopt"),
    "ipopt_l1": KnownSolver(program="ipopt_l1"),
    "ipopt_sens": KnownSolver(program="ipopt_sens"),
    "bonmin": KnownSolver(program="bonmin"),
    "couenne": KnownSolver(program="couenne"),
    "pounce": KnownSolver(),
    "fatrop": KnownSolver(("shooting",)),
    "lbfgsb": KnownSolver(
        ("shooting",),
        options=("max_iter", "tol", "gtol", "maxcor", "maxls", "maxiter", "ftol"),
        gradient_only=True,
    ),
    "projected_gradient": KnownSolver(
        ("shooting",), options=("max_iter", "tol", "step"), gradient_only=True, teaches=True
    ),
}


def look_up_solver(name: str | None) -> KnownSolver:
    """The solver of this name. The default is Ipopt."""
    return SOLVERS.get(name or "ipopt", KnownSolver())
