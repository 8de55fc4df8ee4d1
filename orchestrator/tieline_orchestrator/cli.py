"""The `tieline` command."""

import sys
from importlib import import_module
from inspect import getdoc
from typing import Annotated

import typer

from tieline import __version__
from tieline_node.terminal import run_command

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
# Each is the function of its name in the module of its name.
COMMANDS = (
    *("demo", "estimate", "check", "simulate", "report", "algorithms", "place_pmus", "train", "reproduce"),
    *("split", "up", "deploy", "keys", "channels", "watch", "export"),
)
for name in COMMANDS:
    command = getattr(import_module(f"tieline_orchestrator.commands.{name}"), name)
    if isinstance(command, typer.Typer):
        app.add_typer(command, name=name)
    else:
        app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Exact state estimation for interconnected power grids, with one node per control area."""


def main() -> None:
    """The entry point."""
    # Typer takes a tenth of a second to look at the options of all commands.
    if named := [one for one in app.registered_commands if [getattr(one.callback, "__name__", "")] == sys.argv[1:2]]:
        app.registered_commands[:], app.registered_groups[:] = named, []
    elif sys.argv[1:] in ([], ["--help"]):
        for one in app.registered_commands:
            one.name, one.help = getattr(one.callback, "__name__", "").replace("_", "-"), getdoc(one.callback)
            one.callback = lambda: None
    run_command(app)
