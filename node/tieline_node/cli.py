"""The `tieline-node` command."""

from pathlib import Path
from typing import Annotated

import typer

from tieline_node.terminal import pairs, run_command

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback()
def _about() -> None:
    """One control area of a Tieline state estimator."""


@app.command()
def run(
    bundle: Annotated[Path, typer.Argument(help="A folder written by `tieline split`.")],
    listen: Annotated[str | None, typer.Option(help="The address to bind for the neighbours.")] = None,
    neighbour: Annotated[
        list[str] | None, typer.Option(metavar="AREA=ADDRESS", help="A neighbour's address; may repeat.")
    ] = None,
    key_file: Annotated[Path | None, typer.Option(help="The node's secret key.")] = None,
    live: Annotated[
        bool | None, typer.Option("--live/--replay", help="Run as a service, or go through frames.pb and exit.")
    ] = None,
    publish: Annotated[str | None, typer.Option(help="Live: the address on which estimates are published.")] = None,
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Live: for health checks and metrics.")] = None,
    store: Annotated[Path | None, typer.Option(help="Live: the SQLite file that keeps the estimates.")] = None,
    timeout: Annotated[float, typer.Option(min=0, help="Replay: seconds to wait for a silent neighbour.")] = 60,
    reports: Annotated[
        Path | None, typer.Option(help="Replay, and write protobuf reports here, not state.csv to standard output.")
    ] = None,
) -> None:
    """Run one area together with its neighbours, which may start in any order.

    Options come before TIELINE_* variables, and those before the bundle's node.json.
    """
    from dataclasses import replace

    from tieline.errors import InputError, listed
    from tieline_node.bundle.folder import read_bundle

    if live and reports:
        raise InputError("--reports is for a replay. A live node's estimates are in its store: see `tieline export`.")
    loaded = read_bundle(bundle)
    area, config = loaded.area, loaded.config.with_environment()
    given = {
        "listen": listen,
        "publish": publish,
        "http": http,
        "live": False if reports else live,
        **{name: str(path.absolute()) for name, path in (("key_file", key_file), ("store", store)) if path},
        "neighbours": config.neighbours | pairs("--neighbour", neighbour),
    }
    config = config.changed("Bad option", {name: value for name, value in given.items() if value is not None})
    if set(config.neighbours) != set(area.neighbours):
        needed = (
            f"an address for each of {listed(area.neighbours)}, and no other" if area.neighbours else "no neighbours"
        )
        raise InputError(f"{bundle}: area {area.name} needs {needed}.")
    if config.live:
        from tieline_node.service import serve

        serve(replace(loaded, config=config))
    else:
        from tieline_node.group.replay import replay

        replay(replace(loaded, config=config), timeout, reports)


@app.command("compile")
def compile_kernels() -> None:
    """Compile every algorithm's kernels now, so that later runs start quickly."""
    from tieline.warm_up import compile_all
    from tieline_node.feeds import kernels

    compile_all()
    kernels.warm_up()


def main() -> None:
    """The entry point."""
    run_command(app)
