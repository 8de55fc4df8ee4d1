"""A history of readings as one column per channel."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from tieline.arrays import Codes, Floats, Ints, rows_where
from tieline.errors import InputError, listed
from tieline.estimators.learned.channels import Channels, channel_keys, is_angle
from tieline.formats.tables.headers import Wanted
from tieline.formats.tables.measurement_table import load_measurements
from tieline.formats.tables.read_options import AS_MARKED, Reading
from tieline.formats.tables.table import read_table, table_parts
from tieline.formats.trained_model import branchless_grid
from tieline.grid.model import Grid, Label, parse_label
from tieline.measurements.meters import Measurements, MeterType

# The scale of a channel that never changes, in per unit or radians.
_LEAST_SCALE = 1e-6


@dataclass(frozen=True, eq=False)
class History:
    """Channels in the order of their buses. `values` are (reading - `mean`) / `scale`, with holes interpolated."""

    grid: Grid
    bus: Ints
    types: Codes
    mean: Floats
    scale: Floats
    values: Floats  # (frames, channels)
    noise: Floats  # each channel's mean variance, scaled
    ticks: Ints  # each frame's time, in periods
    period: float
    notes: tuple[str, ...] = ()

    @cached_property
    def covariance(self) -> Floats:
        """Of the scaled channels, and so their correlation."""
        return self.values.T @ self.values / len(self.values)

    def windows(self, lags: int) -> Ints:
        """The frames that follow `lags` others without a gap."""
        unbroken = np.convolve(np.diff(self.ticks) == 1, np.ones(lags), "valid") == lags
        return np.flatnonzero(unbroken) + lags if len(self.ticks) > lags else np.zeros(0, np.int64)


def read_history(path: Path, bus_table: Path | None, reading: Reading = AS_MARKED) -> tuple[History, Floats | None]:
    """A measurement table, whose rows name the buses, and their coordinates if the bus table has them."""
    source, options = (path, reading) if reading.meters is None else (reading.meters, replace(reading, sheet=None))
    with table_parts(source, Wanted([["bus"]]), options) as parts:
        labels = [parse_label(text) for part in parts for text in set(part.texts("bus")) if text]
    labels = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
    base_kv, coordinates = (None, None) if bus_table is None else _bus_facts(bus_table, labels)
    grid = branchless_grid(labels, base_kv)
    return history_of(grid, load_measurements(path, grid, reading), str(path)), coordinates


def _bus_facts(path: Path, labels: list[Label]) -> tuple[Floats, Floats | None]:
    table = read_table(path, ["bus"])
    if not {"x", "y", "base_kv"} & set(table.columns):
        raise InputError(f"{path}: the table needs the columns x and y, or base_kv, beside bus.")
    table.warn_of_misspelled("base_kv")
    row_of: dict[Label, int] = {}
    for row, text in enumerate(table.texts("bus")):
        if row_of.setdefault(parse_label(text), row) != row:
            raise table.error(row, f"bus {text} is listed twice.")
    if missing := [label for label in labels if label not in row_of]:
        raise InputError(f"{path}: there is no row for bus {listed(missing)}, which the history has.")
    rows = np.array([row_of[label] for label in labels], np.int64)
    base_kv, places = np.nan_to_num(table.numbers("base_kv"))[rows], np.stack([table.numbers(key) for key in "xy"]).T
    if np.isnan(places).all():
        return base_kv, None
    for bus in rows_where(np.isnan(places[rows]).any(axis=1)):
        raise table.error(int(rows[bus]), "x or y is empty. Give both for every bus, or for none.")
    return base_kv, places[rows]


def history_of(grid: Grid, measurements: Measurements, source: str = "The history") -> History:
    """The channels that have a reading in at least half of the frames."""
    meters = measurements.meters
    keys = np.unique(channel_keys(meters.bus, meters.types)[(meters.branch < 0) & (meters.types != MeterType.STATUS)])
    channels, times, rows = Channels(keys, meters, grid.buses.rows), [], []
    for frame in measurements.frames:
        if frame.time is not None and (reading := channels.read(frame))[1].any():
            times.append(frame.seconds)
            rows.append(reading)
    if len(rows) < 2:
        raise InputError(f"{source}: training needs readings at buses over many frames, told apart by a time column.")
    values, weights = (np.array(part) for part in zip(*rows, strict=True))
    bus, types = np.divmod(keys, len(MeterType))
    kept, notes = (weights > 0).mean(axis=0) >= 0.5, []
    if not kept.any():
        raise InputError(f"{source}: no meter has a reading in half of the frames. Give the readings common times.")
    if rare := [f"{MeterType(types[at]).name.lower()} at bus {grid.buses.labels[bus[at]]}" for at in rows_where(~kept)]:
        notes.append(f"Left out, for want of readings in half of the frames: {listed(rare)}.")
    period = round(float(np.quantile(np.diff(times), 0.5, method="lower")), 6)
    ticks = np.concatenate([[0], np.cumsum(np.rint(np.diff(times) / period))]).astype(np.int64)
    values, weights, bus, types = values[:, kept], weights[:, kept], bus[kept], types[kept].astype(np.uint8)
    noise = np.empty(len(bus))
    for channel, angle in enumerate(is_angle(types)):
        read = weights[:, channel] > 0
        series = np.unwrap(values[read, channel]) if angle else values[read, channel]
        values[:, channel] = np.interp(ticks, ticks[read], series)
        noise[channel] = np.mean(1 / weights[read, channel])
    if turning := sorted(set(grid.buses.labels[bus[(types == MeterType.VA) & (np.ptp(values, axis=0) > 7)]]), key=str):
        notes.append(f"The angle at bus {listed(turning)} makes whole turns. Give angles relative to one bus.")
    mean, scale = values.mean(axis=0), np.maximum(values.std(axis=0), _LEAST_SCALE)
    return History(grid, bus, types, mean, scale, (values - mean) / scale, noise / scale**2, ticks, period, (*notes,))
