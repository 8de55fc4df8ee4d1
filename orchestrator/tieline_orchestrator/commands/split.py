"""`tieline split`."""

from typing import Annotated

import typer

from tieline_node import options as node_options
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
    live: node_options.Live = False,
    channels: node_options.Channels = None,
    scada: node_options.Scada = False,
    mqtt: node_options.Mqtt = None,
    mqtt_scans: node_options.MqttScans = None,
    mqtt_estimates: node_options.MqttEstimates = None,
    rate: node_options.Rate = None,
    window: node_options.Window = None,
    encrypt: node_options.Encrypt = True,
    node: node_options.NodeSettings = None,
) -> None:
    """Write one bundle per area, as DIR/area-NAME.

    Live nodes with none of --channels, --scada and --mqtt-scans play the measurements at real speed, over and over.
    Each area gets only its own model, readings and rows of the channel map.

    With N areas, ports are given out in four runs of N: for the neighbours, publications, HTTP and SCADA scans.
    A new split into the same folder keeps the secret keys that are there, and writes each node.json anew.
    """
    from tieline_node.terminal import pairs
    from tieline_orchestrator.bundles import split_job
    from tieline_orchestrator.job import load_job

    live_options = node_options.LiveOptions(live, channels, scada, rate, window, mqtt, mqtt_scans, mqtt_estimates)
    live_options.check()
    job = load_job(
        grid, measurements, areas, algorithm, settings, bad_data=bad_data, zero_injections=zero_injections, read=read
    )
    feeds = live_options.feeds(job.grid, job.meters, job.frames)
    node_settings = {"encrypt": encrypt, **live_options.settings(), **pairs("--node", node)}
    for folder in split_job(job, out, first_port, node_settings, feeds):
        print(folder)
