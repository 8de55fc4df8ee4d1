"""`tieline export`."""

from pathlib import Path
from typing import Annotated

import typer

from tieline_node.terminal import loading
from tieline_orchestrator.commands import options


def export(
    sources: Annotated[
        list[Path], typer.Argument(metavar="DIR|STORE...", help="A split's folder, or bundles or stores: one, or all.")
    ],
    out: options.ResultsFolder = None,
    file_format: options.Format = options.TableFormat.CSV,
    tables: options.Tables = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help="From this time on, in ISO 8601.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Up to and including this time.")] = None,
    solved_case: options.SolvedCase = None,
    grid: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="The grid file that the nodes were made from, of which the solved case is to be a copy. "
            "Without it, the case is made from the stored model.",
        ),
    ] = None,
    read: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="With --grid: positions=solved|input.")
    ] = None,
) -> None:
    """Write the result files from live nodes' stores. The nodes may be running."""
    with loading():
        from tieline.errors import InputError
        from tieline.formats.results.folder import TableChoice
        from tieline.formats.tables.read_options import Reading
        from tieline.grid.model import Source
        from tieline_node.terminal import pairs
        from tieline_orchestrator.results.solved import SolvedCase
        from tieline_orchestrator.results.stored import export_stores

    if grid and not solved_case:
        raise InputError("--grid names the file for a solved case. Add --solved-case FILE.")
    source = Source(grid, Reading.of(pairs("--read", read)).positions) if grid else None
    case = solved_case and SolvedCase(solved_case, source)
    job, last = export_stores(
        sources, out, since, until, TableChoice.of(tables, file_format, has_folder=out is not None)
    )
    if case:
        case.write(job, last)
