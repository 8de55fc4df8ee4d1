"""The measurement table: one reading per row."""

from collections import defaultdict
from datetime import datetime
from functools import cached_property
from typing import TextIO

import numpy as np

from tieline.arrays import Codes, Floats, Ints, Objects, objects, rows_where
from tieline.errors import InputError, listed
from tieline.formats.csv_output import Column, CsvOutput
from tieline.formats.files import PathLike
from tieline.formats.table import Table, read_table
from tieline.grid.model import Grid, parse_label
from tieline.measurements.meters import Frame, Measurements, Meters, MeterType
from tieline.measurements.ports import occurrence
from tieline.measurements.units import UNITS, default_unit, unit_scale

_TYPES = {meter_type.name.lower(): meter_type for meter_type in MeterType}


def read_measurements(path: PathLike, grid: Grid) -> Measurements:
    """Read a table of measurements on this grid. Rows with one time are one frame."""
    table = read_table(path, ["type", "bus", "value", "std"])
    if not len(table):
        raise InputError(f"{path}: the table has no rows.")
    rows = _Rows(table, grid).meters()
    values, stds = table.numbers("value"), table.numbers("std")
    is_switch = rows.types == MeterType.STATUS
    stds[is_switch] = 0
    for row in rows_where((stds < 0) | (np.isnan(stds) & ~np.isnan(values))):
        cause = "is missing" if np.isnan(stds[row]) else f"is {stds[row]:g}, but a deviation cannot be negative"
        raise table.error(row, f"std {cause}. Give the meter's standard deviation, or 0 for an exact value.")
    for row in rows_where(is_switch & ~np.isin(values, (0, 1)) & ~np.isnan(values)):
        raise table.error(row, f"a status is 1 (closed) or 0 (open), not {values[row]:g}.")
    return _in_frames(table, rows, values * rows.scale, stds * rows.scale)


class _Rows:
    """Where each row of a table was measured, and in what unit."""

    def __init__(self, table: Table, grid: Grid) -> None:
        self._table, self._grid = table, grid

    def meters(self) -> Meters:
        """One meter per row."""
        table = self._table
        for row, text in enumerate(table.texts("type")):
            if text.lower() not in _TYPES:
                raise table.error(row, f"type {text!r} is not one of {listed(list(_TYPES))}.")
        types = np.array([_TYPES[text.lower()] for text in table.texts("type")], np.uint8)
        bus = np.array([self._bus(row, text) for row, text in enumerate(table.texts("bus"))], np.int64)
        places = zip(bus.tolist(), table.texts("branch"), table.texts("to_bus"), table.texts("circuit"), strict=True)
        branch = np.array([self._branch(row, *place) for row, place in enumerate(places)], np.int64)
        for row in rows_where((types == MeterType.STATUS) & (branch < 0)):
            raise table.error(row, "a status belongs to a branch. Add a branch or to_bus.")
        for row in rows_where((types == MeterType.STATUS) & (np.append(self._grid.branches.impedance, 1)[branch] == 0)):
            raise table.error(
                row, f"branch {branch[row] + 1} has no impedance, so it cannot close. Give it a small one."
            )
        # A voltage is the bus's, even if the transformer that measures it stands on a branch.
        branch[types <= MeterType.VA] = -1
        ids = objects([text or str(row) for row, text in enumerate(table.texts("id"), 1)])
        return Meters(
            ids, np.arange(len(table)), types, bus, branch, objects(table.texts("device")), *self._units(types, bus)
        )

    def _bus(self, row: int, text: str) -> int:
        index = self._grid.bus_index.get(parse_label(text))
        if index is None:
            raise self._table.error(row, f"the grid has no bus {text!r}. Use the bus's label in the grid file.")
        return index

    @cached_property
    def _between(self) -> dict[frozenset[int], list[int]]:
        between = defaultdict(list)
        for branch, ends in enumerate(self._grid.branches.ends().tolist()):
            between[frozenset(ends)].append(branch)
        return between

    def _branch(self, row: int, bus: int, number: str, to_bus: str, circuit: str) -> int:
        branches, labels, error = self._grid.branches, self._grid.buses.labels, self._table.error
        if number:
            if not isinstance(branch := parse_label(number), int) or not 1 <= branch <= len(branches):
                raise error(row, f"the grid has no branch {number!r}. Branches are its rows 1 to {len(branches)}.")
            ends = branches.from_bus[branch - 1], branches.to_bus[branch - 1]
            if bus not in ends or (to_bus and {bus, self._bus(row, to_bus)} != set(ends)):
                where = f"bus {labels[bus]}" + (f" to bus {to_bus}" if to_bus else "")
                raise error(row, f"branch {branch} joins buses {labels[ends[0]]} and {labels[ends[1]]}, not {where}.")
            return branch - 1
        if not to_bus:
            return -1
        found = self._between.get(frozenset((bus, self._bus(row, to_bus))), [])
        pair, numbers = f"buses {labels[bus]} and {to_bus}", listed([branch + 1 for branch in found])
        if not found:
            raise error(row, f"no branch joins {pair}.")
        if not circuit and len(found) > 1:
            raise error(row, f"{pair} are joined by branches {numbers}. Add a circuit or branch column.")
        if not isinstance(index := parse_label(circuit or "1"), int) or not 1 <= index <= len(found):
            raise error(row, f"{pair} have no circuit {circuit!r}. Circuits count from 1 through branches {numbers}.")
        return found[index - 1]

    def _units(self, types: Codes, bus: Ints) -> tuple[Objects, Floats]:
        grid, rows_of = self._grid, defaultdict(list)
        for row, key in enumerate(zip(types.tolist(), self._table.texts("unit"), strict=True)):
            rows_of[key].append(row)
        units, scale = np.empty(len(types), object), np.empty(len(types))
        for (code, text), rows in rows_of.items():
            meter_type = MeterType(code)
            spellings = {unit.lower(): unit for unit in UNITS[meter_type]} | {"": default_unit(meter_type)}
            if text.lower() not in spellings:
                known = listed(list(UNITS[meter_type]))
                raise self._table.error(
                    rows[0], f"{text!r} is not a unit of {meter_type.name.lower()}. Use one of {known}."
                )
            units[rows] = unit = spellings[text.lower()]
            scale[rows] = unit_scale(meter_type, unit, grid.base_mva, grid.buses.base_kv[bus[rows]])
        for row in rows_where(np.isnan(scale)):
            cause = f"{units[row]} needs the base kV of bus {grid.buses.labels[bus[row]]}, which is 0 in the grid."
            raise self._table.error(row, f"{cause} Set it there, or give the reading with unit pu.")
        return units, scale


def _times(table: Table) -> tuple[list[datetime | None], Ints]:
    """The distinct times in order, and each row's place among them."""
    texts = table.texts("time")
    if not any(texts):
        return [None], np.zeros(len(table), np.int64)
    parsed: dict[str, datetime] = {}
    for row, text in enumerate(texts):
        if text not in parsed:
            try:
                parsed[text] = datetime.fromisoformat(text)
            except ValueError:
                raise table.error(row, f"time {text!r} is not like 2026-03-02T08:00:00Z.") from None
            if (parsed[text].tzinfo is None) != (parsed[texts[0]].tzinfo is None):
                raise table.error(row, "some times have a time zone and some have none.")
    order = {time: index for index, time in enumerate(sorted(set(parsed.values())))}
    return list(order), np.array([order[parsed[text]] for text in texts], np.int64)


def _in_frames(table: Table, rows: Meters, values: Floats, stds: Floats) -> Measurements:
    """A meter is a type, place and device; the second such row of each frame is a second meter, and so on."""
    times, frame_of = _times(table)
    numbers: dict[object, int] = {}
    keys = zip(
        rows.types.tolist(),
        rows.bus.tolist(),
        rows.branch.tolist(),
        rows.devices.tolist(),
        rows.units.tolist(),
        strict=True,
    )
    place = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
    identity = occurrence(frame_of * len(numbers) + place) * len(numbers) + place
    _, first, meter_of = np.unique(identity, return_index=True, return_inverse=True)
    meter_of = np.argsort(np.argsort(first))[meter_of]
    meters = rows.take(np.sort(first))
    meters.rows[:] = np.arange(len(meters))
    frames, by_frame = [], np.argsort(frame_of, kind="stable")
    for time, chosen in zip(times, np.split(by_frame, np.cumsum(np.bincount(frame_of))[:-1]), strict=True):
        frame_values, frame_stds, ids = np.full(len(meters), np.nan), np.full(len(meters), np.nan), meters.ids.copy()
        where = meter_of[chosen]
        frame_values[where], frame_stds[where], ids[where] = values[chosen], stds[chosen], rows.ids[chosen]
        frames.append(Frame(frame_values, frame_stds, time, None if np.array_equal(ids, meters.ids) else ids))
    return Measurements(meters, frames)


def reading_columns(grid: Grid, meters: Meters, frame: Frame) -> dict[str, Column]:
    """A frame's rows of the measurement table, in the user's units."""
    names, numbers = list(_TYPES), [*grid.branches.numbers.tolist(), ""]
    return {
        "id": meters.ids if frame.ids is None else frame.ids,
        "type": [names[code] for code in meters.types.tolist()],
        "bus": grid.buses.labels[meters.bus],
        "branch": [numbers[branch] for branch in meters.branch.tolist()],
        "value": frame.values / meters.scale,
        "std": frame.stds / meters.scale,
        "unit": meters.units,
    }


class MeasurementOutput:
    """Writes frames as a measurement table."""

    def __init__(self, file: TextIO, grid: Grid, meters: Meters) -> None:
        self._output, self._grid, self._meters = CsvOutput(file), grid, meters

    def append(self, frame: Frame) -> None:
        """Add one frame."""
        devices = {"device": self._meters.devices} if self._meters.devices.any() else {}
        self._output.append(reading_columns(self._grid, self._meters, frame) | devices, frame.time)
