"""Run the tests with the lowest declared versions, with the newest, and on conda-forge's newest Python.

Each gets a fresh environment. The last needs micromamba. Arguments after -- go to pytest.
"""

import argparse
import configparser
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
KINDS = ("lowest", "newest", "newest-python")


def lowest_versions() -> list[str]:
    settings = configparser.ConfigParser(interpolation=None)
    settings.read(ROOT / "setup.cfg")
    return [
        line.split(",")[0].replace(">=", "==") for line in settings["options"]["install_requires"].split()
    ]


def passes(kind: str, folder: Path, arguments: list[str]) -> bool:
    environment, source = folder / "environment", folder / "source"
    make: list[str | Path]
    if kind == "newest-python":
        make = ["micromamba", "create", "-q", "-y", "-p", environment, "-c", "conda-forge", "python", "pip"]
    else:
        make = [sys.executable, "-m", "venv", environment]
    # A copy, so that no earlier build is packed, and nothing is left in the checkout.
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "results", "*.so", "*.egg-info")
    )
    python = environment / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    pins = lowest_versions() if kind == "lowest" else []
    steps: list[list[str | Path]] = [
        make,
        [python, "-m", "pip", "install", "--quiet", ".[test]", *pins],
        [python, "--version"],
        [python.with_name("pytest"), *arguments],
    ]
    return all(subprocess.run(step, cwd=source, check=False).returncode == 0 for step in steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=KINDS, action="append")
    parser.add_argument("pytest", nargs="*", default=["-q", "-n", "auto"])
    given, verdicts = parser.parse_args(), {}
    for kind in given.only or KINDS:
        with tempfile.TemporaryDirectory() as folder:
            verdicts[kind] = passes(kind, Path(folder), given.pytest)
    for kind, passed in verdicts.items():
        print(f"{kind}: {'passed' if passed else 'FAILED'}")
    sys.exit(not all(verdicts.values()))


if __name__ == "__main__":
    main()
