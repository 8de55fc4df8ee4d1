"""The arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from tieline_node.options import AlgorithmName, BadData, GridFile, MeasurementFile, Read, Set, ZeroInjections

__all__ = ["AlgorithmName", "BadData", "GridFile", "MeasurementFile", "Read", "Set", "ZeroInjections"]

BundlesFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder of bundles.")]
Areas = Annotated[
    str, typer.Option(metavar="N|FILE|grid", help="N balanced areas, a bus,area table, or the grid's own.")
]
Verify = Annotated[
    bool,
    typer.Option(
        "--verify",
        help="Also solve centrally, and fail if a bus differs by more than 1e-6 pu. An algorithm that only "
        "approximates the central answer is compared with its own inline run.",
    ),
]
ResultsFolder = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Write the result files here; without it, state.csv goes to standard output."),
]


class TableFormat(StrEnum):
    """What the result tables are written as."""

    CSV = "csv"
    PARQUET = "parquet"


Format = Annotated[
    TableFormat,
    typer.Option("--format", help="Of the tables in --out. Parquet keeps every digit, and needs the extra `tables`."),
]
Tables = Annotated[
    str | None,
    typer.Option(
        metavar="NAME,...",
        help="Write only these tables, such as state,flows. Without --out, name the one for standard output.",
    ),
]
Image = Annotated[str, typer.Option(metavar="NAME", envvar="TIELINE_IMAGE", help="The image that containers run.")]
OutFolder = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
SolvedCase = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="Also write the last frame as a solved power-flow case: .m, .mat, .json (pandapower), .raw, .xiidm or "
        ".zip (CGMES). In the grid file's own format it is a copy of that file.",
    ),
]
