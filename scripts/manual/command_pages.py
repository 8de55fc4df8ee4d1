"""The reference of commands, from their help texts."""

import inspect
import re
from collections.abc import Iterator
from enum import Enum
from typing import Any

from typer import Context
from typer.main import get_command

from markdown_text import code, page, table
from tieline_node.cli import app as node_app
from tieline_orchestrator.cli import app

_CONVENTIONS = """\
`COMMAND --help` shows the same. Results go to standard output, and progress, warnings and errors to standard error.
A run that fails writes nothing, and leaves earlier results as they were.
Ctrl-C leaves no process or container behind."""
_KINDS = {"int": "N", "float": "NUMBER", "str": "TEXT", "path": "PATH"}
_STATUSES = (
    ("0", "An estimate was written, perhaps with warnings."),
    (
        "1",
        "There is no trustworthy estimate: not converged, nothing observable, `--verify` failed, or a node was lost.",
    ),
    ("2", "The input is bad."),
)


def commands_page() -> str:
    """Every command of both programs."""
    found = {**dict(_commands(get_command(app), "tieline")), **dict(_commands(get_command(node_app), "tieline-node"))}
    overview = [(f"[`{name}`](#{name.replace(' ', '-')})", _help(one).split("\n\n")[0]) for name, one in found.items()]
    parts = [_CONVENTIONS, table(("Exit status", "Meaning"), _STATUSES), table(("Command", "What it does"), overview)]
    for name, command in found.items():
        parts += [f"## {name}", _help(command)]
        if rows := [_row(one, Context(command)) for one in command.params if not getattr(one, "hidden", False)]:
            parts.append(table(("Argument or option", "Default", "Meaning"), rows))
    return page("Commands", parts)


def _commands(command: Any, name: str) -> Iterator[tuple[str, Any]]:
    if not hasattr(command, "list_commands"):
        yield name, command
        return
    for child in command.list_commands(None):
        yield from _commands(command.get_command(None, child), f"{name} {child}")


def _help(command: Any) -> str:
    return inspect.cleandoc(command.help)


def _row(parameter: Any, context: Context) -> tuple[str, str, str]:
    usage = re.sub(r"<(\w+)(?: range)?>", lambda kind: _KINDS[kind[1]], parameter.get_help_record(context)[0])
    if parameter.param_type_name == "argument":
        shown = code(parameter.metavar or parameter.name.upper())
    else:
        flag, _, value = usage.partition(" ")
        shown = code(usage) if "|" not in value else f"{code(flag)} {code(value.strip('<>[]'))}"
    variable = f" The variable {code(parameter.envvar)} sets it too." if parameter.envvar else ""
    return shown, "required" if parameter.required else _default(parameter), parameter.help + variable


def _default(parameter: Any) -> str:
    default = parameter.default
    if default is None or default is False or default == "":
        return ""
    return code(parameter.opts[0] if default is True else default.value if isinstance(default, Enum) else default)
