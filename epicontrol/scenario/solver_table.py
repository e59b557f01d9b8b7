"""The solvers that we know by name. Any other name is taken for a Pyomo plug-in."""

from dataclasses import dataclass


@dataclass(frozen=True)
class KnownSolver:
    """What a scenario may ask of one solver, and where it is found."""

    methods: tuple[str, ...] = ("collocation",)
    """The values of `solver.method` that the solver takes. The first is its default."""
    program: str | None = None
    """The executable that it runs, which IDAES ships."""
    package: str | None = None
    """The Python package that holds it. A solver with a `program` too falls back on this copy."""
    how_to_install: str | None = None
    """The command that gets the package, if it is optional."""
    options: tuple[str, ...] = ()
    """The keys of `solver.options`, for a solver that cannot check them itself."""
    gradient_only: bool = False
    """Whether it uses no second derivatives, and so keeps only the controls as unknowns."""
    stalls_at_kinks: bool = False
    """Whether it stalls where a kink is sharp, and so must start from a well smoothed one."""
    teaches: bool = False
    """Whether it is meant for teaching. Its iterations are then drawn, and no rough solve comes before it."""


SOLVERS = {
    "ipopt": KnownSolver(("collocation", "shooting"), program="ipopt", package="CasADi"),
    "ipopt_v2": KnownSolver(program="ipopt"),
    "appsi_ipopt": KnownSolver(program="ipopt"),
    "ipopt_l1": KnownSolver(program="ipopt_l1"),
    "ipopt_sens": KnownSolver(program="ipopt_sens"),
    "bonmin": KnownSolver(program="bonmin"),
    "couenne": KnownSolver(program="couenne"),
    "pounce": KnownSolver(package="pyomo_pounce", how_to_install='pip install ".[pounce]" in the checkout'),
    "fatrop": KnownSolver(("shooting",), package="CasADi"),
    "slsqp": KnownSolver(("shooting",), package="SciPy", options=("max_iter", "tol")),
    "lbfgsb": KnownSolver(
        ("shooting",),
        package="SciPy",
        options=("max_iter", "tol", "gtol", "maxcor", "maxls", "maxiter", "ftol"),
        gradient_only=True,
    ),
    "projected_gradient": KnownSolver(
        ("shooting",),
        package="epicontrol",
        options=("max_iter", "tol", "step"),
        gradient_only=True,
        stalls_at_kinks=True,
        teaches=True,
    ),
}

IPOPT_FAMILY = ("ipopt", "appsi_ipopt", "pounce")
"""A solver whose name begins with one of these takes Ipopt's options, even if `SOLVERS` does not list it."""


def look_up_solver(name: str | None) -> KnownSolver:
    """The table's entry for this solver, or for Ipopt if none is named. Other names get the defaults."""
    return SOLVERS.get(name or "ipopt", KnownSolver())
