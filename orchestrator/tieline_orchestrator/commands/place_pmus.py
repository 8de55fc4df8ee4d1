"""`tieline place-pmus`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from tieline_orchestrator.commands import options


def place_pmus(
    grid: options.GridFile,
    existing: Annotated[Path | None, Option(metavar="MEASUREMENTS", help="Count the meters of this table.")] = None,
    zero_injections: options.ZeroInjections = False,
    survive_loss: Annotated[bool, Option("--survive-loss", help="Stay observable without any one PMU.")] = False,
    time_limit: Annotated[float, Option(min=0, help="After this many seconds, settle for one that works.")] = 60,
    read: options.Read = None,
) -> None:
    """List the fewest buses whose PMUs make the grid observable.

    It says whether their number is proved to be the least. If the time limit ends the search, PMUs are added until the
    placement works, which usually takes a second or two. If checking that would take more than 10 s, the placement sees
    every bus without the help of injections. Existing meters count in whole pairs: p with q, im with ia, vm with va.
    """
    import sys

    import numpy as np

    from tieline.analysis import pmu_placement
    from tieline.formats.grids.any_format import read_grid
    from tieline.formats.tables.csv_output import CsvOutput
    from tieline.formats.tables.measurement_table import load_measurements, metered_grid, with_constraints
    from tieline.formats.tables.read_options import Reading
    from tieline.measurements.meters import Frame, Measurements, latest_readings
    from tieline.measurements.zero_injections import zero_injection_meters
    from tieline.stations.snapshot import Snapshot
    from tieline_node.terminal import note, pairs

    reading = Reading.of(pairs("--read", read))
    network = read_grid(grid, positions=reading.positions)
    given = Measurements(zero_injection_meters(network).take(np.arange(0)), ())
    if existing is not None:
        given = load_measurements(existing, network, reading)
        network = metered_grid(network, given)
    meters = given.meters
    if existing is not None or zero_injections:
        meters = with_constraints(network, given, zero_injections=zero_injections).meters
    values = np.ones(len(meters))  # a meter counts whether or not it has a reading
    last = latest_readings(given.frames, len(given.meters)).values
    values[: len(last)] = np.where(given.meters.are_settings(), last, 1)
    formed = Snapshot.of(network, meters, Frame(values, np.ones(len(meters))))
    network, meters = formed.grid, formed.meters.take(~np.isnan(formed.frame.values))
    buses, is_minimal = pmu_placement.place_pmus(network, meters, survive_loss=survive_loss, seconds=time_limit)
    CsvOutput(sys.stdout).append({"bus": network.buses.labels[buses]})
    verdict = "the fewest possible" if is_minimal else "perhaps not the fewest: raise --time-limit"
    note(f"{len(buses)} {'new ' * bool(existing)}PMUs, {verdict}.")
