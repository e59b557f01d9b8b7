"""Which solvers are on this machine, and the environment in which their executables run."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import metadata, util
from pathlib import Path

from epicontrol._version import VERSION
from epicontrol.errors import InputError, SolveError
from epicontrol.scenario.solver_table import SOLVERS

GET_IDAES = 'pip install ".[idaes]" in the checkout, then idaes get-extensions'
_SECONDS_TO_ANSWER = 20


@dataclass(frozen=True)
class SolverExecutable:
    """A solver's program on disk, with the first line that it prints when asked for its version."""

    path: str
    version: str


@cache
def find_version_in_casadi(solver: str) -> str:
    """The version of a solver inside CasADi's wheel."""
    spec, release = util.find_spec("casadi"), metadata.version("casadi")
    description = Path(spec.origin if spec and spec.origin else "").parent / "pkgconfig" / f"{solver}.pc"
    found = re.search(r"Version: *(\S+)", description.read_text()) if description.is_file() else None
    return f"{found[1]} in CasADi {release}" if found else f"in CasADi {release}"


def locate_idaes() -> Path:
    """The folder of IDAES's binaries. Importing `idaes` to ask would change PATH and logging."""
    if os.environ.get("IDAES_DATA"):
        home = os.environ["IDAES_DATA"]
    elif os.name == "nt":
        home = os.path.join(os.environ.get("LOCALAPPDATA", ""), "idaes")
    else:
        home = os.path.expanduser("~/.idaes")
    return Path(os.path.abspath(home), "bin")


@contextmanager
def expose_idaes_libraries(path: str) -> Iterator[None]:
    """Put IDAES's folder on the library path within the block, if the executable at `path` is from there.

    `import idaes` does the same. Pyomo gives a solver a copy of this process's environment, so that is the
    one to change.
    """
    folder = locate_idaes()
    homes = os.path.realpath(os.path.dirname(path)), os.path.dirname(os.path.realpath(path))
    if os.path.realpath(folder) not in homes:
        yield
        return
    names = ["PATH"] if os.name == "nt" else ["LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"]
    before = {name: os.environ.get(name) for name in names}
    for name, value in before.items():
        os.environ[name] = f"{value}{os.pathsep}{folder}" if value else str(folder)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def _run_with_flag(path: str, flag: str, options: str = "") -> subprocess.CompletedProcess[str]:
    """Run an executable with one flag, in a temporary folder whose `ipopt.opt` holds `options`."""
    with tempfile.TemporaryDirectory() as folder, expose_idaes_libraries(path):
        Path(folder, "ipopt.opt").write_text(options)
        return subprocess.run(
            [path, flag],
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS_TO_ANSWER,
            stdin=subprocess.DEVNULL,
            cwd=folder,
        )


def _probe_executable(path: str) -> SolverExecutable:
    """Ask an executable for its version, to see that it can start. Raises `SolveError` if it cannot."""
    try:
        answer = _run_with_flag(path, "-v")
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SolveError(f"the solver executable {path} cannot be run: {error}.") from None
    output = (answer.stdout + answer.stderr).strip()
    if answer.returncode:
        raise SolveError(
            f"the solver executable {path} cannot start: {explain_exit_status(answer.returncode, output)}"
        )
    return SolverExecutable(path, output.splitlines()[0] if output else "unknown")


@cache
def list_command_line_options(path: str) -> frozenset[str]:
    """The options that an executable takes on its command line."""
    return _list_printed_options(path, "-=")


@cache
def list_ipopt_options(path: str) -> frozenset[str]:
    """The names of all the options that an Ipopt executable knows.

    `ipopt_sens` lacks the flag `--print-options`, so the list is also asked for through the option file.
    """
    return _list_printed_options(path, "--print-options", "print_options_documentation yes\n")


def _list_printed_options(path: str, flag: str, options: str = "") -> frozenset[str]:
    """The option names that an executable prints when given `flag`; none if it will not run."""
    try:
        listed = _run_with_flag(path, flag, options).stdout
    except (OSError, subprocess.TimeoutExpired):
        return frozenset()
    return frozenset(re.findall(r"^([a-z]\w+)\s", listed, re.MULTILINE))


def explain_exit_status(status: int, output: str) -> str:
    """Describe a program's failure for an error message, from its exit status and last line of output."""
    hint = " That status usually means that a shared library is missing." if status == 127 else ""
    last = f" ({output.strip().splitlines()[-1]})" if output.strip() else ""
    return f"it exited with status {status}{last}.{hint}"


def find_configured_executable(path: str) -> SolverExecutable:
    """Find and test the program that `solver.executable` names. Raises `InputError` if there is none."""
    found = shutil.which(os.path.expanduser(path))
    if found is None:
        raise InputError(f"solver.executable is {path}, which is not an executable file.")
    return _probe_executable(os.path.abspath(found))


def _list_program_paths(program: str) -> dict[str, str | None]:
    """A program's path in IDAES's folder and on the PATH, with None where it is absent.

    A file in IDAES's folder is listed even if it is not executable, so that the fault gets reported.
    """
    shipped = locate_idaes() / (f"{program}.exe" if os.name == "nt" else program)
    on_path = shutil.which(program)
    return {
        "IDAES": str(shipped) if os.path.lexists(shipped) else None,
        "PATH": os.path.abspath(on_path) if on_path else None,
    }


def find_program(program: str) -> tuple[SolverExecutable | None, dict[str, str]]:
    """The first executable of this name that runs, and why each place before it was passed over."""
    faults: dict[str, str] = {}
    for place, path in _list_program_paths(program).items():
        if path is not None:
            try:
                return _probe_executable(path), faults
            except SolveError as error:
                faults[place] = str(error)
    return None, faults


def _describe_program(program: str) -> list[tuple[str, str, str]]:
    """The rows that the command `epicontrol solvers` prints for one solver executable.

    There is a row for each place where it is installed (IDAES's folder, the PATH), or else one row on how to
    install it. Ipopt, the default solver, always gets a row for both places.
    """
    advice = {"IDAES": GET_IDAES, "PATH": "install Ipopt, or set solver.executable"}
    rows = []
    for place, path in _list_program_paths(program).items():
        if path is None and program != "ipopt":
            continue
        try:
            state = (
                f"not installed: {advice[place]}"
                if path is None
                else f"{_probe_executable(path).version} at {path}"
            )
        except SolveError as error:
            state = f"skipped, as {error}"
        rows.append((f"{program} ({place})", "collocation", state))
    return rows or [(program, "collocation", f"not installed: {GET_IDAES}")]


def _describe_packaged_solver(name: str, package: str) -> str:
    """The version of a solver that comes in a Python package, or how to get it."""
    if package == "CasADi":
        return find_version_in_casadi(name)
    if remedy := SOLVERS[name].how_to_install:
        return metadata.version(package) if util.find_spec(package) else f"not installed: {remedy}"
    return f"{package} {VERSION if package == 'epicontrol' else metadata.version(package)}"


def list_solvers() -> list[tuple[str, str, str]]:
    """The rows of `epicontrol solvers`: each solver's name, its methods, and its version or how to get it."""
    ipopt = find_program("ipopt")[0]
    ipopt_version = (
        f"{ipopt.version} at {ipopt.path}" if ipopt else "not installed: needs an Ipopt executable"
    )
    rows = []
    for name, solver in SOLVERS.items():
        methods = ", ".join(solver.methods)
        if solver.program == name:
            rows += _describe_program(name)
        elif solver.program:
            rows.append((name, methods, ipopt_version))
        if solver.package:
            label = f"{name} ({solver.package})" if solver.program else name
            rows.append((label, methods, _describe_packaged_solver(name, solver.package)))
    return rows
