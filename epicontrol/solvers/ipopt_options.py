"""Give Ipopt and its kin our options and the user's, in the form that each Pyomo plug-in passes on."""

import shlex
from pathlib import Path
from typing import Any

from pyomo.solvers.plugins.solvers.ASL import ASL
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from epicontrol.errors import InputError, suggestion
from epicontrol.solvers import installed
from epicontrol.solvers.casadi_nlp import EVERY_IPOPT
from epicontrol.solvers.common import Request

_DEFAULT_FILE = "ipopt.opt"


def choose_options(name: str, plugin: Any, path: str | None, request: Request) -> dict[str, Any]:
    """The options for a plug-in. Only a solver that shares Ipopt's names gets any of ours."""
    if not name.startswith(("ipopt", "appsi_ipopt", "pounce")):
        return dict(request.options)
    own = request.interior_point_options()
    given = {option.removeprefix("OF_"): value for option, value in request.options.items()}
    # Where the keywords cannot be listed, the user's own prefixes stand if the plug-in understands them.
    unsorted = dict(request.options) if isinstance(plugin, IPOPT) else given
    if path is None:
        return own | unsorted
    known, keywords = installed.list_options(path), installed.list_keywords(path)
    if "max_iter" in known and not name.startswith("pounce"):
        _check_names(list(given), known | keywords)
    own |= {option: value for option, value in EVERY_IPOPT.items() if option in known}
    if not isinstance(plugin, IPOPT | ASL):
        # The newer plug-ins write a file of their own, so the user's joins it. As in Ipopt, the file wins.
        file = given.pop("option_file_name", None)
        return own | given | _read_option_file(file)
    if "max_iter" not in keywords:
        return own | unsorted
    if isinstance(plugin, ASL) or "option_file_name" in given or Path(_DEFAULT_FILE).exists():
        # Ipopt reads one file of options. The generic plug-in writes none, and the user's own comes first.
        own = {option: value for option, value in own.items() if option in keywords}
    if isinstance(plugin, ASL):
        return own | given
    # Pyomo's Ipopt plug-in puts options with this prefix in a file, where those that are no keywords must be.
    return {
        option if option in keywords else f"OF_{option}": value for option, value in (own | given).items()
    }


def _check_names(options: list[str], known: frozenset[str]) -> None:
    """Refuse the options that this Ipopt does not list. A name may follow a prefix such as `resto.`."""
    unknown = [option for option in options if option.rpartition(".")[2] not in known]
    if unknown:
        raise InputError(
            *(
                f"solver.options.{each} is unknown to this Ipopt. {suggestion(each, known)}"
                for each in unknown
            )
        )


def _read_option_file(named: Any) -> dict[str, str]:
    """The names and values in the file that the user names, or else in the one that Ipopt would read."""
    if named is None and not Path(_DEFAULT_FILE).exists():
        return {}
    path = Path(str(named or _DEFAULT_FILE))
    try:
        words = shlex.shlex(path.read_text(encoding="utf-8"))
        words.whitespace_split = True
        listed = list(words)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as Ipopt's options: {error}.") from None
    if len(listed) % 2:
        raise InputError(f"{path}: cannot be read as Ipopt's options: each needs a name and a value.")
    return dict(zip(listed[::2], listed[1::2], strict=True))
