"""`tieline report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tieline_node.terminal import loading
from tieline_orchestrator.commands import options

Coordinates = Annotated[
    Path | None,
    Option(metavar="FILE", help="A table of bus,x,y or bus,lon,lat; without it, the map is laid out automatically."),
]


def report(
    results: Annotated[Path, Argument(metavar="RESULTS", help="A folder written by --out.")],
    out: Annotated[Path | None, Option(metavar="FILE.html", help="By default report.html in RESULTS.")] = None,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="The true state, as in the truth.csv of `tieline simulate`.")
    ] = None,
    coordinates: Coordinates = None,
    read: options.Read = None,
) -> None:
    """Write one self-contained HTML page from a result folder."""
    from tieline_node.terminal import note, pairs
    from tieline_orchestrator.dashboard import require_extra

    require_extra()
    with loading():
        from tieline.formats.tables.read_options import Reading
        from tieline_orchestrator.dashboard.bus_table import TableFile
        from tieline_orchestrator.dashboard.report import write_report

    out, reading = out or results / "report.html", Reading.of(pairs("--read", read))
    write_report(results, out, *(TableFile(path, reading) if path else None for path in (truth, coordinates)))
    note(f"Wrote {out}.")
