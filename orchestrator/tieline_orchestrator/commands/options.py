"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

GridFile = Annotated[str, typer.Argument(metavar="GRID", help="A grid file, or a built-in name such as case118.")]
MeasurementFile = Annotated[Path, typer.Argument(metavar="MEASUREMENTS", help="The measurement table.")]
BundlesFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder written by `tieline split`.")]
Areas = Annotated[
    str, typer.Option(metavar="N|FILE|grid", help="N balanced areas, a bus,area table, or the grid's own.")
]
AlgorithmName = Annotated[str, typer.Option(metavar="NAME", help="See `tieline algorithms`.")]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A setting of the algorithm; may repeat.")
]
BadData = Annotated[bool, typer.Option("--bad-data", help="Find and drop gross errors.")]
ZeroInjections = Annotated[
    bool,
    typer.Option("--zero-injections", help="Hold p and q at exactly 0 where the grid file has no load or generator."),
]
Verify = Annotated[bool, typer.Option("--verify", help="Also solve centrally, and compare.")]
ResultsFolder = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Write the result files here; without it, state.csv goes to standard output."),
]
Image = Annotated[str, typer.Option(metavar="NAME", envvar="TIELINE_IMAGE", help="The image that containers run.")]
Read = Annotated[
    list[str] | None,
    typer.Option(
        "--read",
        metavar="KEY=VALUE",
        help="How to read the files; may repeat: meters=FILE, dates=day-first|month-first, "
        "decimal=point|comma, encoding=NAME, sheet=NAME, timezone=NAME, align=SECONDS, good=FLAG,FLAG, "
        "bad=FLAG,FLAG, voltage=line-to-neutral, coupled=total, positions=solved|input.",
    ),
]
OutFolder = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
