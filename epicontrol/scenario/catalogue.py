"""The bundled studies, scenarios and data, found by their folders."""

import tomllib
from importlib.resources import files
from pathlib import Path

MODELS, DATA = (Path(str(files(f"epicontrol.{name}"))) for name in ("models", "data"))


def studies() -> list[str]:
    return sorted(path.parent.name for path in MODELS.glob("*/model.py"))


def scenario_paths() -> dict[str, Path]:
    """Each bundled scenario's file, by its name, such as "bonnans2020/test4"."""
    paths = sorted(MODELS.glob("*/scenarios/*.toml"))
    return {f"{path.parent.parent.name}/{path.stem}": path for path in paths}


def descriptions() -> dict[str, str]:
    return {
        name: tomllib.loads(path.read_text(encoding="utf-8")).get("description", "")
        for name, path in scenario_paths().items()
    }
