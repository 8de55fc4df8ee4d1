"""Many rows of CSV at once. From frame to frame only the numbers change, so the text between them is kept."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tieline.arrays import Array, Codes, Ints

SLACK = 32  # bytes after each text, as the kernel moves whole words
Column = Array | Sequence[object]


def is_numbers(column: Column) -> bool:
    """Whether it is written with twelve digits."""
    return isinstance(column, np.ndarray) and column.dtype.kind == "f"


def _fingerprint(column: Column) -> object:
    """A copy that is quick to compare."""
    if not isinstance(column, np.ndarray):
        return list(column)
    return column.tolist() if column.dtype == object else (column.dtype, column.tobytes())


class Layout(NamedTuple):
    """All that stands between one number of a frame and the next, and where each such piece ends."""

    text: Codes
    ends: Ints


class Layouts:
    """Those of one table. `spell` gives the cells of a column that is not numbers, as they stand in the file."""

    def __init__(self, spell: Callable[[Column], list[str]]) -> None:
        self._spell = spell
        self._seen: list[object] = []
        self._spelled: dict[int, tuple[object, bytes, Ints]] = {}  # per column: its fingerprint, text and lengths
        self._last = Layout(np.zeros(0, np.uint8), np.zeros(0, np.int64))

    def of(self, columns: Sequence[Column]) -> Layout:
        """The same object for as long as only numbers change."""
        seen = [None if is_numbers(column) else _fingerprint(column) for column in columns]
        (count,) = set(map(len, columns))
        if [*seen, count] != self._seen:
            self._last, self._seen = self._laid_out(columns, seen), [*seen, count]
        return self._last

    def _laid_out(self, columns: Sequence[Column], seen: Sequence[object]) -> Layout:
        from tieline.formats.tables.number_kernels import join_rows  # and Numba

        count, places = len(columns[0]), [at for at, mark in enumerate(seen) if mark is not None]
        for at in places:
            if at not in self._spelled or self._spelled[at][0] != seen[at]:
                text = "".join(cells := self._spell(columns[at]))
                sizes = map(len, cells) if text.isascii() else map(len, map(str.encode, cells))
                self._spelled[at] = seen[at], text.encode(), np.fromiter(sizes, np.int64, count)
        pool = np.frombuffer(b"".join(self._spelled[at][1] for at in places), np.uint8)
        bounds = np.concatenate([[0], *(self._spelled[at][2] for at in places)]).cumsum()
        layout = Layout(
            np.zeros(len(pool) + count * len(columns) + SLACK, np.uint8),
            np.empty(count * (len(columns) - len(places) + 1), np.int64),
        )
        join_rows(pool, bounds, np.array([mark is None for mark in seen]), count, *layout)
        return layout


def bulk_rows(layout: Layout, starts: Sequence[str], frames: Sequence[Sequence[Column]]) -> memoryview | None:
    """The rows of these frames in UTF-8, each after its frame's start. None if a number needs Python's formatting."""
    from tieline.formats.tables import number_kernels as kernels

    count, places = len(frames[0][0]), [at for at, column in enumerate(frames[0]) if is_numbers(column)]
    numbers = np.empty((len(places), count * len(frames)))
    for row, at in zip(numbers, places, strict=True):
        np.concatenate([np.asarray(columns[at]) for columns in frames], out=row)
    encoded = [start.encode() for start in starts]
    text, bounds = np.frombuffer(b"".join([*encoded, bytes(SLACK)]), np.uint8), np.cumsum([0, *map(len, encoded)])
    cells = np.empty(len(places) * kernels.ROWS_AT_ONCE * kernels.CELL_BYTES, np.uint8)
    most = len(frames) * len(layout.text) + count * bounds[-1] + numbers.size * kernels.LONGEST_NUMBER
    length = kernels.write_rows(
        text, bounds, *layout, numbers, kernels.powers_of_ten(), cells, out := np.empty(most, np.uint8)
    )
    return None if length < 0 else out[:length].data
