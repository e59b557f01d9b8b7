"""The Python files that a user's model imports from its folder, for workers with no shared disk."""

import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from epicontrol.scenario.scenario import LoadedScenario

Value = TypeVar("Value")


def neighbours_of(scenario: LoadedScenario) -> dict[str, bytes]:
    """By relative path. The model must have been built, so that it has imported them."""
    if (code := scenario.study.code) is None:
        return {}
    folder, found = Path(code.name).absolute().parent, {}
    for name, module in sorted(sys.modules.copy().items()):
        file, stem = getattr(module, "__dict__", {}).get("__file__"), name.replace(".", "/")
        if not isinstance(file, str) or name.partition(".")[0] in ("epicontrol", "__main__"):
            continue
        # By name, because the folder may also hold a whole environment.
        for relative in (f"{stem}.py", f"{stem}/__init__.py"):
            if Path(file) == folder / relative and Path(file).is_file():
                found[relative] = Path(file).read_bytes()
    return found


def with_neighbours(files: Mapping[str, bytes], task: Callable[[], Value]) -> Value:
    """Run the task where it can import the files. A worker may serve another model next, so forget them."""
    packages = {Path(name).parts[0].removesuffix(".py") for name in files}
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)
        sys.path.insert(0, folder)
        try:
            return task()
        finally:
            sys.path.remove(folder)
            for name in [name for name in sys.modules.copy() if name.partition(".")[0] in packages]:
                del sys.modules[name]
