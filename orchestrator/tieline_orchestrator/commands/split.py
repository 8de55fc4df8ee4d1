"""`tieline split`."""

from pathlib import Path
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
    read: options.Read = None,
    first_port: Annotated[
        int, typer.Option(min=1, max=65000, help="The nodes listen on loopback from this port on.")
    ] = 15601,
    live: Annotated[bool, typer.Option("--live", help="Make nodes that run as a service until stopped.")] = False,
    channels: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Live: the table that maps PMU channels to meters.")
    ] = None,
    scada: Annotated[bool, typer.Option("--scada", help="Live: give each node an input for SCADA scans.")] = False,
    rate: Annotated[
        float | None, typer.Option(min=1e-4, max=1000, help="Live: frames a second; by default the measurements'.")
    ] = None,
    window: Annotated[
        float | None, typer.Option(min=0, max=60, help="Live: seconds that a frame waits for late readings.")
    ] = None,
    encrypt: Annotated[bool, typer.Option(help="Make keys, and encrypt every link.")] = True,
    node: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="A setting for every node.json; may repeat.")
    ] = None,
) -> None:
    """Write one bundle per area, as DIR/area-NAME.

    Live nodes with neither --channels nor --scada play the measurements at real speed, over and over.
    """
    from tieline.errors import InputError
    from tieline_node.feeds import FeedsConfig, Replay, read_channel_map, recorded_period
    from tieline_node.terminal import pairs
    from tieline_orchestrator.bundles import split_job
    from tieline_orchestrator.job import load_job

    if not live and (channels or scada or rate or window is not None):
        raise InputError("--channels, --scada, --rate and --window are for live nodes. Add --live.")
    job = load_job(
        grid, measurements, areas, algorithm, settings, bad_data=bad_data, zero_injections=zero_injections, read=read
    )
    feeds = None
    if live:
        feeds = FeedsConfig(
            period=1 / rate if rate else recorded_period(job.frames),
            window=FeedsConfig().window if window is None else window,
            devices=read_channel_map(channels, job.grid, job.meters) if channels else (),
            scada="for each area" if scada else None,
            replay=None if channels or scada else Replay(),
        )
    for folder in split_job(job, out, first_port, {"encrypt": encrypt, **pairs("--node", node)}, feeds):
        print(folder)
