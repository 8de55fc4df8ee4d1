"""Readings in any order and of any number, kept in a temporary file and given back frame by frame."""

import sqlite3
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from tieline.arrays import Array, Floats, Ints, Objects, objects, rows_where
from tieline.errors import InputError
from tieline.formats import limits
from tieline.formats.tables.labels import coded
from tieline.formats.tables.packed_cells import PackedCells
from tieline.formats.tables.skew import Scans
from tieline.formats.tables.table import Table
from tieline.formats.tables.times import Times
from tieline.measurements.meters import Frame

_RECORD = np.dtype([("place", np.int32), ("row", np.int32), ("value", float), ("std", float)])
# Ids are stored as lines of UTF-8. This stands for a line break in one, as no text that was read has it.
_BREAK = "\udcff"
_SMALL = 1_000_000  # readings that are simply kept as a list of frames


def _lines(ids: PackedCells | Objects) -> bytes:
    if isinstance(ids, PackedCells):
        return ids.lines()
    texts = ids.tolist()
    if "\n" in "".join(texts):
        texts = [text.replace("\n", _BREAK) for text in texts]
    return "\n".join([*texts, ""]).encode("utf-8", "surrogatepass")


class History:
    """Takes a table's readings part by part. A place is a number that the caller gives to a kind of meter."""

    def __init__(self, times: Times, align_seconds: float = 0) -> None:
        self._span = round(align_seconds * 1e6)
        self._times, self.count, self.place_count = times, 0, 0
        self.timed: bool | None = None
        self._usual: tuple[Ints, bytes] | None = None  # the meters and ids of a frame that names them as usual
        # SQLite keeps a database without a name in its cache, spills it to disk as it grows, and removes it itself.
        self._store = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._store.close)
        self._store.executescript("PRAGMA page_size = 65536; PRAGMA journal_mode = OFF")
        self._store.execute("CREATE TABLE piece (key0, key1, time, records, ids)")

    def add(
        self, table: Table, times: Sequence[str], places: Ints, values: Floats, stds: Floats, ids: Sequence[str] = ()
    ) -> None:
        """Keep the same number of readings for each row of a table."""
        if not len(table):
            return
        records = np.empty(len(places), _RECORD)
        self.timed = any(times) if self.timed is None else self.timed
        most = limits.HISTORY_READINGS if self.timed else limits.TABLE_ROWS
        if self.count + len(records) > most:
            raise InputError(f"{table.source}: the table has more than the limit of {most:,} readings.")
        records["place"], records["value"], records["std"] = places, values, stds
        records["row"] = np.arange(len(records)) + self.count + 1
        self.count += len(records)
        self.place_count = max(self.place_count, int(places.max()) + 1)
        texts, text_of = coded(times)
        by_row, order = records.reshape(len(table), -1), np.argsort(text_of, kind="stable")
        names = ids if isinstance(ids, PackedCells) else objects(ids) if any(ids) else None
        for text, rows in zip(texts, np.split(order, np.cumsum(np.bincount(text_of))[:-1]), strict=True):
            if text and not self.timed:
                table.report(rows[0], "this row has a time, but those above it have none.")
            elif keys := self._times.keys(table, rows[0], text) if self.timed else (0, 0):
                own_ids = None if names is None else _lines(names.take(rows))
                self._run(
                    "INSERT INTO piece VALUES (?, ?, ?, ?, ?)",
                    *keys,
                    text,
                    by_row.take(rows, axis=0).tobytes(),
                    own_ids,
                )

    def _run(self, statement: str, *values: object) -> sqlite3.Cursor:
        try:
            return self._store.execute(statement, values)
        except sqlite3.OperationalError as error:
            raise InputError(f"The readings do not fit in the temporary folder ({error}). Set TMPDIR.") from None

    def pieces(self) -> Iterator["Piece"]:
        """Each frame's readings, in order of time."""
        key = f"key{self._times.way()}"
        self._run(f"CREATE INDEX IF NOT EXISTS by_time ON piece ({key})")
        stored = self._run(f"SELECT {key}, time, records, ids FROM piece ORDER BY {key}, rowid")
        start: int | None = None

        def frame_start(row: tuple[int, ...]) -> int:
            nonlocal start
            if start is None or row[0] > start + self._span:
                start = row[0]
            return start

        for time, group in groupby(stored, frame_start):
            rows, size = [], 0
            for row in group:
                rows.append(row)
                if (size := size + len(row[2]) // _RECORD.itemsize) > limits.TABLE_ROWS:
                    raise InputError(f"The frame at {row[1]} has more than the limit of {limits.TABLE_ROWS:,} rows.")
            yield Piece(time, rows[0][1], [np.frombuffer(row[2], _RECORD) for row in rows], [row[3] for row in rows])

    def frame(self, piece: "Piece", meters: "MeterList", *, own_ids: bool) -> Frame:
        """A frame with one entry per meter."""
        records, where = piece.records(), meters.of(piece)
        values, stds, ids = np.full(len(meters.ids), np.nan), np.full(len(meters.ids), np.nan), None
        values[where], stds[where] = records["value"], records["std"]
        if own_ids and not (self._usual and self._usual[0] is where and self._usual[1] == piece.stored_ids()):
            if not np.array_equal(named := piece.ids(), meters.ids[where]):
                ids = meters.ids.copy()
                ids[where] = named
            elif stored := piece.stored_ids():
                self._usual = where, stored
        return Frame(values, stds, self._times.time(piece.time), ids)


@dataclass(frozen=True, eq=False)
class Piece:
    """One frame's readings, as they were stored from one or more parts of the table."""

    microseconds: int
    time: str
    _records: list[Array]
    _ids: list[bytes | None]

    def records(self) -> Array:
        """The readings in the file's order."""
        return self._joined if self._order is None else self._joined.take(self._order)

    @cached_property
    def _joined(self) -> Array:
        return (
            self._records[0]
            if len(self._records) == 1
            else np.frombuffer(b"".join(one.data for one in self._records), _RECORD)
        )

    @cached_property
    def _order(self) -> Ints | None:
        """None if they are in order as they are."""
        rows = self._joined["row"]
        return None if len(self._records) == 1 or (rows[1:] > rows[:-1]).all() else np.argsort(rows, kind="stable")

    def stored_ids(self) -> bytes | None:
        """The same for two frames only if their `ids` are. None if those depend on the rows' numbers."""
        if self._order is not None or None in self._ids:
            return None
        stored = b"".join(filter(None, self._ids))
        return None if stored.startswith(b"\n") or b"\n\n" in stored else stored

    def ids(self) -> Objects:
        """Each reading's own id, or else the number of its row."""
        ids: list[str] = []
        for records, text in zip(self._records, self._ids, strict=True):
            lines = text.decode("utf-8", "surrogatepass") if text else "\n" * len(records)
            own = lines.split("\n")[:-1]
            own = [name.replace(_BREAK, "\n") for name in own] if _BREAK in lines else own
            ids += (
                own if all(own) else [name or str(row) for name, row in zip(own, records["row"].tolist(), strict=True)]
            )
        return objects(ids) if self._order is None else objects(ids)[self._order]


class MeterList:
    """The meters of a history. The second reading of one place in a frame is a second meter, and so on."""

    def __init__(self, history: History) -> None:
        self._first = np.full(history.place_count, -1)  # the first meter at each place
        self._further: dict[tuple[int, int], int] = {}  # and the others, by their place and turn
        self._last: tuple[Array, Ints] = np.zeros(0), np.zeros(0, np.int64)
        self._count, self.frames, self.first_repeat, ids, places = 0, 0, "", list[str](), []
        self.scans = Scans(history.place_count)
        for piece in history.pieces():
            self.frames += 1
            self.scans.add(piece.microseconds, piece.records()["place"])
            where = self.of(piece)
            if self._count > len(ids):
                places.append(piece.records()["place"][where >= len(ids)])
                ids += piece.ids()[where >= len(ids)].tolist()
            if len(ids) > limits.TABLE_ROWS:
                raise InputError(f"The table has more than the limit of {limits.TABLE_ROWS:,} meters.")
        self.ids, self.places = objects(ids), np.concatenate(places).astype(np.int64)
        self.repeats = self._first[self.places] != np.arange(len(ids))

    def of(self, piece: Piece) -> Ints:
        """The meter of each of a frame's readings. New ones are numbered in their order."""
        places, (last, where) = piece.records()["place"], self._last
        if np.array_equal(places, last):
            return where
        repeated, turns, further = np.ones(len(places), bool), Counter[int](), {}
        repeated[np.unique(places, return_index=True)[1]] = False
        where = np.asarray(self._first[places], np.int64)
        for row, place in zip(rows_where(repeated), places[repeated].tolist(), strict=True):
            self.first_repeat = self.first_repeat or piece.time
            turns[place] += 1
            further[row] = place, turns[place]
            where[row] = self._further.get(further[row], -1)
        new = where < 0
        where[new] = self._count + np.arange(new.sum())
        self._count += int(new.sum())
        self._first[places[~repeated]] = where[~repeated]
        self._further |= {key: int(where[row]) for row, key in further.items()}
        self._last = places, where
        return where


@dataclass(frozen=True, eq=False)
class _StoredFrames:
    history: History
    meters: MeterList
    own_ids: bool

    def __iter__(self) -> Iterator[Frame]:
        return (self.history.frame(piece, self.meters, own_ids=self.own_ids) for piece in self.history.pieces())


def frames_of(history: History, meters: MeterList, *, own_ids: bool) -> "list[Frame] | _StoredFrames":
    """A history's frames. Without `own_ids`, every frame's readings are named as the meters are."""
    frames = _StoredFrames(history, meters, own_ids and meters.frames > 1)
    return list(frames) if meters.frames == 1 or meters.frames * (len(meters.ids) + 100) <= _SMALL else frames
