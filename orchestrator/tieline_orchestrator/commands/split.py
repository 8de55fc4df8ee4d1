"""`tieline split`."""

from typing import Annotated

import typer

from tieline_orchestrator.commands import options


def split(
    grid: options.GridFile,
    measurements: options.MeasurementFile,
    out: options.OutFolder,
    areas: options.Areas = "1",
    algorithm: options.AlgorithmName = "wls",
    settings: options.Set = None,
    bad_data: options.BadData = False,
    zero_injections: options.ZeroInjections = False,
    first_port: Annotated[
        int, typer.Option(min=1, max=65000, help="The nodes listen on loopback from this port on.")
    ] = 15601,
) -> None:
    """Write one bundle per area, as DIR/area-NAME."""
    from tieline_orchestrator.bundles import split_job
    from tieline_orchestrator.job import load_job

    job = load_job(grid, measurements, areas, algorithm, settings, bad_data=bad_data, zero_injections=zero_injections)
    for folder in split_job(job, out, first_port):
        print(folder)
