"""The simulator's inputs from the command line, and its output files."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tieline.arrays import Floats, Objects, rows_where
from tieline.errors import InputError
from tieline.formats.files import staged
from tieline.formats.tables.csv_output import CsvOutput, csv_file
from tieline.formats.tables.measurement_table import MeasurementOutput, load_measurements, metered_grid
from tieline.formats.tables.read_options import AS_MARKED, Reading
from tieline.formats.tables.table import read_table
from tieline.grid.model import Grid, parse_label
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, Meters
from tieline_node.feeds.channel_map import channel_columns
from tieline_node.feeds.config import Device
from tieline_node.feeds.iec104.config import Station
from tieline_orchestrator.simulation.bad_meters import BadMeter, bad_meter
from tieline_orchestrator.simulation.meter_plans import PLANS, STATIONS, MeterPlan, meter_plan
from tieline_orchestrator.simulation.scenario import LoadStep, Sample


def bus_list(grid: Grid, option: str, text: str) -> list[int]:
    """The positions of the buses in a list of labels with commas between them."""
    labels = [parse_label(label.strip()) for label in text.split(",")]
    for label in labels:
        if label not in grid.bus_index:
            raise InputError(f"{option}: the grid has no bus {label!r}.")
    return [grid.bus_index[label] for label in labels]


def plan_from(grid: Grid, name: str, pmus: str | None, reading: Reading = AS_MARKED) -> tuple[Grid, MeterPlan]:
    """A named plan, or the meters and deviations of a measurement table, with the grid on which they stand."""
    if name in PLANS or not Path(name).exists():
        grid = grid.detailed if name == STATIONS else grid
        return grid, meter_plan(grid, name, None if pmus is None else bus_list(grid, "--pmus", pmus))
    if pmus is not None:
        raise InputError("--pmus adds to a named plan. With a file, list the PMUs' rows in it.")
    measurements = load_measurements(name, grid, reading)
    stds = measurements.latest_stds()
    for meter in np.flatnonzero(np.isnan(stds)):
        raise InputError(f"{name}: meter {measurements.meters.ids[meter]} has no std.")
    return metered_grid(grid, measurements), MeterPlan(measurements.meters, stds)


def load_step(grid: Grid, text: str, frames: int) -> LoadStep:
    """FRAME:FACTOR or FRAME:FACTOR:BUS,BUS."""
    try:
        frame, factor, *buses = text.split(":", 2)
        step = LoadStep(int(frame), float(factor))
    except ValueError:
        raise InputError(f"--load-step takes FRAME:FACTOR or FRAME:FACTOR:BUS,BUS, not {text!r}.") from None
    if not 0 <= step.factor < np.inf:
        raise InputError(f"--load-step {text}: the factor must be a number that is not negative.")
    if not 0 <= step.frame < frames:
        raise InputError(f"--load-step {text}: the frames are 0 to {frames - 1}.")
    return step._replace(buses=bus_list(grid, "--load-step", buses[0])) if buses else step


def named_error(plan: MeterPlan, text: str, size: float, frames: int | None) -> BadMeter:
    """ID or ID@FRAME, in a scenario of so many frames, or one without end."""
    name, _, frame = text.rpartition("@")
    if not name or not frame.isdecimal():
        name, frame = text, "0"
    if frames is not None and int(frame) >= frames:
        raise InputError(f"--bad-meter {text}: the frames are 0 to {frames - 1}.")
    return bad_meter(plan, name, size, int(frame))


def load_profile(path: Path) -> Floats:
    """The `factor` column of a table, a row per frame."""
    table = read_table(path, ["factor"])
    factors = table.numbers("factor")
    for row in rows_where(~(factors >= 0)):
        raise table.error(row, "the factor must be a number that is not negative.")
    if not len(factors):
        raise InputError(f"{path}: the table has no rows.")
    return factors


class SampleFiles:
    """measurements.csv, truth.csv for the buses of these `labels`, and gross_errors.csv with the spoiled readings."""

    def __init__(self, stack: ExitStack, folder: Path, grid: Grid, meters: Meters, labels: Objects) -> None:
        readings, truth, gross = _opened(stack, folder, "measurements", "truth", "gross_errors")
        self._readings = MeasurementOutput(readings, grid, meters)
        self._truth = truth
        self._gross = gross
        self._ids = meters.ids
        self._labels = labels

    def append(self, sample: Sample) -> None:
        """Add one frame to each."""
        self._readings.append(sample.frame)
        columns = {"bus": self._labels, "vm_pu": sample.truth[:, 0], "va_deg": np.degrees(sample.truth[:, 1])}
        if sample.truth.shape[1] > 2:
            columns["rotor_speed_rad_s"] = sample.truth[:, 2]
        self._truth.append(columns, sample.frame.time)
        self._gross.append({"id": self._ids[sample.gross]}, sample.frame.time)


def write_samples(out: Path, grid: Grid, meters: Meters, samples: Iterable[Sample]) -> None:
    """The `SampleFiles` of a whole grid."""
    with staged(out) as folder, ExitStack() as stack:
        files = SampleFiles(stack, folder, grid, meters, grid.buses.labels)
        for sample in samples:
            files.append(sample)


def write_live_tables(
    out: Path, grid: Grid, meters: Meters, frame: Frame, partition: Partition, devices: Sequence[Device | Station]
) -> None:
    """measurements.csv with one frame, areas.csv, and the channel map channels.csv."""
    with staged(out) as folder, ExitStack() as stack:
        readings, areas, channels = _opened(stack, folder, "measurements", "areas", "channels")
        MeasurementOutput(readings, grid, meters).append(frame)
        areas.append({"bus": grid.buses.labels, "area": [partition.names[at] for at in partition.of_bus]})
        channels.append(channel_columns(devices))


def _opened(stack: ExitStack, folder: Path, *names: str) -> list[CsvOutput]:
    return [stack.enter_context(csv_file(folder / f"{name}.csv")) for name in names]
