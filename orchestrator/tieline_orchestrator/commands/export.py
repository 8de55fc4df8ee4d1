"""`tieline export`."""

from pathlib import Path
from typing import Annotated

import typer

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
) -> None:
    """Write the result files from live nodes' stores. The nodes may be running."""
    from tieline.formats.results.folder import TableChoice
    from tieline_orchestrator.results.stored import export_stores

    export_stores(sources, out, since, until, TableChoice.of(tables, file_format, has_folder=out is not None))
