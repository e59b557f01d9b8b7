"""Print docs/commands.md from the commands' own definitions.

python scripts/dev/commands.py > docs/commands.md
"""

from typing import Any

import typer

from epicontrol.cli import make_app

OPENING = """# Commands

This page is made from the program, and says what `epicontrol COMMAND --help` does.
[Commands and their outputs](outputs.md) says which to use, and what each writes.
"""


def describe_parameter(parameter: Any) -> str:
    """A table's row for one argument or option."""
    value = parameter.metavar or parameter.name.upper()
    if parameter.param_type_name == "argument":
        usage = value
    else:
        usage = parameter.opts[0] + ("" if parameter.is_flag else f" {value}")
    return f"| `{usage}` | {parameter.help} |"


def write_page() -> str:
    group: Any = typer.main.get_command(make_app())
    sections = [OPENING]
    for name, command in sorted(group.commands.items()):
        lines = [f"## {name}", "", command.help]
        if command.params:
            lines += ["", "| Argument | Meaning |", "| --- | --- |", *map(describe_parameter, command.params)]
        sections.append("\n".join([*lines, ""]))
    return "\n".join(sections)


if __name__ == "__main__":
    print(write_page(), end="")
