"""The two kinds of table that hold readings: one that describes each, and a historian's, which names them by tag."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tieline.arrays import Bools, Floats, Ints, Objects, any_in_row, objects, rows_where
from tieline.errors import InputError, listed
from tieline.formats import limits
from tieline.formats.problems import quoted, warn
from tieline.formats.tables.headers import Wanted, plain, tag_key
from tieline.formats.tables.history import History, MeterList
from tieline.formats.tables.known_rows import KnownRows
from tieline.formats.tables.labels import coded
from tieline.formats.tables.places import COLUMNS, PlaceReader, Places
from tieline.formats.tables.quality import Quality
from tieline.formats.tables.read_options import Reading
from tieline.formats.tables.table import Table, TableSource, table_parts, whole_table
from tieline.formats.tables.times import Times, readings_of, time_texts
from tieline.grid.model import Grid
from tieline.measurements.meters import MeterType

_PLACED = [["type"], ["bus", "element"]]
_SWITCH_WORDS = {"closed": "1", "on": "1", "true": "1", "open": "0", "off": "0", "false": "0"}


@dataclass(frozen=True, eq=False)
class Readings:
    """A table that was read. `places`, `factors` and `ids` have one row per meter."""

    source: str
    grid: Grid  # to which the places refer
    history: History
    meters: MeterList
    places: Places
    factors: Floats  # what the table's values were multiplied by, besides their unit
    ids: Objects | None = None  # if the meters are not named by the rows of readings


def _values(table: Table, name: str, is_switch: Bools, quality: Quality) -> Floats:
    table = quality.screened(table, name)
    if is_switch.any():
        cells = list(table.columns[name])
        for row in rows_where(is_switch):
            cells[row] = _SWITCH_WORDS.get(plain(cells[row]), cells[row])
        table = replace(table, columns=table.columns | {name: cells})
    values = table.numbers(name)
    for row in rows_where(is_switch & (values != 0) & (values != 1) & ~np.isnan(values)):
        table.report(row, f"a status is 1 (closed) or 0 (open), not {values[row]:g}.")
    return values


def _stds(table: Table, places: Places, needed: Bools) -> Floats:
    brackets = table.habits.header.brackets
    if brackets["std"] and brackets["std"].lower() != brackets.get("value", "").lower():
        raise InputError(f"{table.source}: std is given in {quoted(brackets['std'])}. It must be in the value's unit.")
    stds = table.numbers("std")
    stds[places.types >= MeterType.STATUS] = 0
    for row in rows_where((stds < 0) | (np.isnan(stds) & needed)):
        cause = "is missing" if np.isnan(stds[row]) else f"is {stds[row]:g}, but a deviation cannot be negative"
        table.report(row, f"std {cause}. Give the meter's standard deviation, or 0 for an exact value.")
    return stds


def _factors(table: Table, places: Places) -> Floats:
    factors = table.numbers("scale") if "scale" in table.columns else np.ones(len(table))
    return np.where(np.isnan(factors), 1, factors) * places.signs


def _per_unit(table: Table, values: Floats, scale: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = values * scale
    for row in rows_where(any_in_row(np.isinf(scaled).reshape(len(table), -1))) if len(table) else ():
        table.report(row, "a number is too large.")
    return scaled


def _check_positions(table: Table, reader: PlaceReader, places: Places, values: Floats) -> None:
    faults: dict[tuple[str, float], str | None] = {}
    for row in rows_where((places.types == MeterType.TAP) & (places.bus >= 0) & np.isfinite(values)):
        if (key := (places.elements[row], values[row])) not in faults:
            faults[key] = reader.elements.fault_of(*key)
        if fault := faults[key]:
            table.report(row, fault)


def _ids(table: Table) -> Sequence[str]:
    return table.texts("id" if "id" in table.columns else "tag")


def read_described(source: TableSource, grid: Grid, reading: Reading) -> Readings:
    """Read a table whose every row says what was measured, and where."""
    reader, quality = PlaceReader(grid, reading), Quality(reading)
    history, known_rows = History(Times(reading), reading.align_seconds), KnownRows()
    numbers, new_places, new_factors, first = known_rows.numbers, [], [], None
    with table_parts(source, Wanted([*_PLACED, ["value"], ["std"]], flagged=True), reading) as parts:
        for table in map(reader.usable, parts):
            if reader.needs_detail(unknown := known_rows.unknown(table)):
                if first:
                    return read_described(source, grid.detailed, reading)
                reader = PlaceReader(grid.detailed, reading)
            first = first or table
            known = len(numbers)
            places, place = known_rows.read(reader, unknown)
            values = _values(table, "value", places.types == MeterType.STATUS, quality)
            factors = _factors(table, places)
            stds = _stds(table, places, ~np.isnan(values))
            if len(numbers) > limits.TABLE_ROWS:
                raise InputError(f"{table.source}: the table has more than the limit of {limits.TABLE_ROWS:,} meters.")
            if len(numbers) > known:
                rows = np.unique(place, return_index=True)[1][known - len(numbers) :]
                new_places.append(places.take(rows))
                new_factors.append(factors[rows])
            values, stds = _per_unit(table, values, factors * places.scale), _per_unit(table, stds, places.scale)
            _check_positions(table, reader, places, values)
            history.add(table, time_texts(table), place, values, stds, _ids(table))
    if not first:
        raise InputError(f"{table.source}: the table has no rows.")
    meters = MeterList(history)
    places = Places.joined(new_places).take(meters.places)
    first.warn_of_misspelled("unit", "scale", *["quality"] * (not Quality.columns(first)))
    _refuse_unread_columns(first, meters.repeats, places, bool(history.timed))
    quality.warn(first.source)
    reader.warn_of_strangers(first.source)
    _warn_of_times(first.source, meters, reading)
    return Readings(first.source, reader.grid, history, meters, places, np.concatenate(new_factors)[meters.places])


def _warn_of_times(source: str, meters: MeterList, reading: Reading) -> None:
    if reading.align is None:
        meters.scans.warn(source)
    elif reading.align_seconds and meters.first_repeat and meters.repeats.mean() > 0.3:
        warn(
            f"{source}: many meters are read more than once in the frame at {meters.first_repeat}, and each reading "
            "counts. Is the span of align longer than the time between scans?"
        )


def _refuse_unread_columns(table: Table, repeated: Bools, places: Places, timed: bool) -> None:
    """Under a name that we do not know, times or branches would be skipped, and their rows taken for spare meters."""
    header = table.habits.header
    unread = header.unread((*COLUMNS, "value", "std", "id", "tag", "time", "date", "scale", *Quality.columns(table)))
    for name, position in header.positions.items():
        if position in unread and not timed and repeated.mean() > 0.3:
            texts = {cell.strip() for cell in table.columns[name][:1000]}
            if all(len(text) > 7 and any(time and time.year > 1980 for time in readings_of(text)) for text in texts):
                raise InputError(
                    f"{table.source}: meters repeat, and column {quoted(header.cells[position])} seems to hold times. "
                    "Call it time, or remove it if all rows are one frame."
                )
    flows = repeated[(places.types > MeterType.VA) & (places.parts == "")]
    if unread and not {"branch", "to_bus", "element"} & header.positions.keys() and 4 * flows.sum() > len(flows):
        raise InputError(
            f"{table.source}: many buses have the same injection several times, and no column is called branch or "
            f"to_bus. Rename the right one of {listed([quoted(header.cells[at]) for at in unread])}, or add one."
        )


class _Tags:
    """A table of meters: a measurement table with tags, and without values."""

    def __init__(self, grid: Grid, reading: Reading) -> None:
        wanted = Wanted([["tag", "id"], *_PLACED, ["std"]])
        with whole_table(reading.meters, wanted, replace(reading, sheet=None)) as whole:
            reader = PlaceReader(grid, reading)
            table = reader.usable(whole)
            reader = PlaceReader(grid.detailed, reading) if reader.needs_detail(table) else reader
            self.source, self.names = table.source, table.texts("tag" if "tag" in table.columns else "id")
            self.ids = objects([own or tag for own, tag in zip(table.texts("id"), self.names, strict=True)])
            self.places, self.grid = reader.read(table)[0], reader.grid
            reader.warn_of_strangers(table.source)
            self.factors = _factors(table, self.places)
            self.stds = _per_unit(table, _stds(table, self.places, np.ones(len(table), bool)), self.places.scale)
            self.rows: dict[str, int] = {}
            for row, tag in enumerate(self.names):
                if not tag or self.rows.setdefault(tag_key(tag), row) != row:
                    table.report(row, f"tag {quoted(tag)} is listed twice." if tag else "the tag is missing.")
        if not self.rows:
            raise InputError(f"{self.source}: the table has no rows.")
        self.scale, self.is_switch = self.factors * self.places.scale, self.places.types == MeterType.STATUS

    def add_wide(self, table: Table, history: History, quality: Quality) -> None:
        """Keep the readings of a table with a column per tag."""
        if missing := [self.names[row] for key, row in self.rows.items() if key not in table.columns]:
            raise InputError(f"{table.source}: no column has the tag {listed(missing)}, which {self.source} lists.")
        if not {"time", "date"} & table.columns.keys() and tag_key(table.habits.header.cells[0]) not in self.rows:
            table = replace(table, columns=table.columns | {"time": table.columns[""]})
        columns = [
            _values(table, key, np.full(len(table), self.is_switch[row]), quality) for key, row in self.rows.items()
        ]
        values, rows = _per_unit(table, np.stack(columns, axis=1), self.scale), np.arange(len(self.stds))
        history.add(table, time_texts(table), np.tile(rows, len(table)), values.ravel(), np.tile(self.stds, len(table)))

    def add_long(self, table: Table, history: History, quality: Quality) -> None:
        """Keep the readings of a table with a tag and a value in each row. Other tags are skipped."""
        tags = table.texts("tag" if "tag" in table.columns else "id")
        distinct, tag_of = coded(tags)
        rows: Ints = np.array([self.rows.get(tag_key(tag), -1) for tag in distinct], np.int64)[tag_of]
        if (rows < 0).any():
            table, rows = table.take(rows_where(rows >= 0)), rows[rows >= 0]
        values = _per_unit(table, _values(table, "value", self.is_switch[rows], quality), self.scale[rows])
        history.add(table, time_texts(table), rows, values, self.stds[rows])


def read_tagged(source: TableSource, grid: Grid, reading: Reading) -> Readings:
    """Read a historian's export with its table of meters."""
    tags, history, quality = _Tags(grid, reading), History(Times(reading), reading.align_seconds), Quality(reading)
    wanted = Wanted([[f"named after a tag of {tags.source}", "value", *tags.rows]], tags.rows, flagged=True)
    with table_parts(source, wanted, reading) as parts:
        for table in parts:
            is_long = "value" in table.columns and not tags.rows.keys() & table.columns.keys()
            (tags.add_long if is_long else tags.add_wide)(table, history, quality)
    if not history.count:
        raise InputError(f"{table.source}: the table has no readings of the tags in {tags.source}.")
    meters = MeterList(history)
    if meters.repeats.any():
        cause = f"at {meters.first_repeat}. If clocks were put back then, export UTC or times with offsets"
        cause += ", and if not, give align a shorter span" * bool(reading.align_seconds)
        tag = tags.names[meters.places[meters.repeats.argmax()]]
        raise InputError(f"{table.source}: {tag} is read twice {cause if history.timed else 'with no time column'}.")
    if len(meters.places) < len(tags.names):
        silent = np.setdiff1d(np.arange(len(tags.names)), meters.places).tolist()
        warn(f"{table.source} has no reading of {listed([tags.names[row] for row in silent])}.")
    quality.warn(table.source)
    _warn_of_times(table.source, meters, reading)
    rows = meters.places
    places = tags.places.take(rows)
    return Readings(table.source, tags.grid, history, meters, places, tags.factors[rows], tags.ids[rows])
