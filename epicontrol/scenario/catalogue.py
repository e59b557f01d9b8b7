"""Find the studies, scenarios and data that come with the package, and copy out the starter model."""

import os
import tomllib
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

from epicontrol.errors import InputError

MODELS, DATA = (Path(str(files(f"epicontrol.{name}"))) for name in ("models", "data"))
STARTER_FILES = ("model.py", "parameters.csv", "scenario.toml")
"""The files of the starter model, which `new` writes."""
_STARTER = Path(__file__).parent / "starter"


def list_studies() -> list[str]:
    return sorted(path.parent.name for path in MODELS.glob("*/model.py"))


def find_scenario_paths() -> dict[str, Path]:
    """Each bundled scenario's file, by its name, such as "bonnans2020/test4"."""
    paths = sorted(MODELS.glob("*/scenarios/*.toml"))
    return {f"{path.parent.parent.name}/{path.stem}": path for path in paths}


def read_scenario_descriptions() -> dict[str, str]:
    return {
        name: tomllib.loads(path.read_text(encoding="utf-8")).get("description", "")
        for name, path in find_scenario_paths().items()
    }


def new(folder: str | os.PathLike[str]) -> Path:
    """Write an SEIR model under a hospital cap into a folder, and give the path of its scenario.

    No file is ever overwritten.
    """
    folder = Path(folder)
    if taken := [folder / name for name in STARTER_FILES if os.path.lexists(folder / name)]:
        raise InputError(*(f"{path}: exists already. Choose another folder." for path in taken))
    written = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in STARTER_FILES:
            with open(folder / name, "xb") as stream:
                written.append(folder / name)
                stream.write((_STARTER / name).read_bytes())
    except BaseException as error:
        for path in written:
            with suppress(OSError):
                path.unlink()
        if isinstance(error, OSError):
            raise InputError(f"{folder}: cannot be made a folder of new files: {error.strerror}.") from None
        raise
    return folder / "scenario.toml"
