"""The `tieline-node` command."""

import sys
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
    listen: Annotated[str | None, typer.Option(help="The address to bind, in place of node.json's.")] = None,
    neighbour: Annotated[
        list[str] | None, typer.Option(metavar="AREA=ADDRESS", help="A neighbour's address; may repeat.")
    ] = None,
    timeout: Annotated[float, typer.Option(min=0, help="Seconds to wait for a neighbour.")] = 60,
    reports: Annotated[
        Path | None, typer.Option(help="Write protobuf reports here, not state.csv to standard output.")
    ] = None,
    listen_fd: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Estimate the bundle's frames together with the neighbours, which may start in any order."""
    from contextlib import ExitStack

    from tieline.errors import InputError, NotConvergedError, listed
    from tieline.formats.csv_output import CsvOutput
    from tieline.formats.results import state_columns
    from tieline_node.bundle import read_bundle
    from tieline_node.codec import encode_report
    from tieline_node.links import Links
    from tieline_node.records import write_record
    from tieline_node.replay import replay

    loaded = read_bundle(bundle)
    area, addresses = loaded.area, loaded.config.neighbours | pairs("--neighbour", neighbour)
    if set(addresses) != set(area.neighbours):
        raise InputError(
            f"{bundle}: area {area.name} needs an address for each of {listed(area.neighbours)}, and no other."
        )
    with ExitStack() as stack:
        links = Links(area.name, loaded.plan_id, listen or loaded.config.listen, addresses, timeout, listen_fd)
        stack.enter_context(links)
        file, table = (stack.enter_context(reports.open("wb")) if reports else None), CsvOutput(sys.stdout)
        for report in replay(loaded, links):
            estimate = report.estimate
            if file:
                write_record(file, encode_report(area.name, report))
                file.flush()
            if not estimate.converged:
                break
            if not file:
                table.append(state_columns(area.grid, [area.name] * area.own, estimate), estimate.frame.time)
        else:
            return
    raise NotConvergedError(estimate.warnings[0])


@app.command("compile")
def compile_kernels() -> None:
    """Compile every algorithm's kernels now, so that later runs start quickly."""
    from tieline.estimators.registry import ALGORITHMS
    from tieline.warm_up import warm_up

    for name in ALGORITHMS:
        warm_up(name)


def main() -> None:
    """The entry point."""
    run_command(app)
