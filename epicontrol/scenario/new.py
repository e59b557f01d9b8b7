"""A working model, parameter table and scenario for a user to start from."""

import os
from contextlib import suppress
from pathlib import Path

from epicontrol.errors import InputError

FILES = ("model.py", "parameters.csv", "scenario.toml")
_STARTER = Path(__file__).parent / "starter"


def new(folder: str | os.PathLike[str]) -> Path:
    """Write an SEIR model under a hospital cap into a folder, and give the path of its scenario.

    No file is ever overwritten.
    """
    folder = Path(folder)
    if taken := [folder / name for name in FILES if os.path.lexists(folder / name)]:
        raise InputError(*(f"{path}: exists already. Choose another folder." for path in taken))
    written = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in FILES:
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
