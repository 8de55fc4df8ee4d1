"""Many rows of CSV at once. From frame to frame only the numbers change, so the text between them is kept."""

from collections.abc import Callable, Sequence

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


class BulkRows:
    """`spell` gives the cells of a column that is not numbers, as they stand in the file."""

    def __init__(self, spell: Callable[[Column], list[str]]) -> None:
        self._spell = spell
        self._seen: list[object] = []
        self._out = np.zeros(0, np.uint8)
        self._spelled: dict[int, tuple[object, bytes, Ints]] = {}  # per column: its fingerprint, text and lengths
        self._text, self._ends = np.zeros(0, np.uint8), np.zeros(0, np.int64)

    def rows(self, start: str, columns: Sequence[Column]) -> memoryview | None:
        """The rows in UTF-8, each after `start`. They last until the next call.

        None if a number needs Python's own formatting.
        """
        from tieline.formats.tables.number_kernels import LONGEST_NUMBER, powers_of_ten, write_rows  # and Numba

        seen = [None if is_numbers(column) else _fingerprint(column) for column in columns]
        numbers = [column for column, mark in zip(columns, seen, strict=True) if mark is None]
        (count,) = set(map(len, columns))
        if [*seen, count] != self._seen:
            self._lay_out(columns, seen)
            self._seen = [*seen, count]
        first = _encoded(start)
        if len(self._out) < (most := len(self._text) + count * (len(first) + len(numbers) * LONGEST_NUMBER)):
            self._out = np.empty(most, np.uint8)
        table = np.array(numbers, float).reshape(len(numbers), count)
        length = write_rows(first, len(first) - SLACK, self._text, self._ends, table, powers_of_ten(), self._out)
        return None if length < 0 else self._out[:length].data

    def _lay_out(self, columns: Sequence[Column], seen: Sequence[object]) -> None:
        """Join all that stands between one number and the next."""
        from tieline.formats.tables.number_kernels import join_rows

        count, places = len(columns[0]), [at for at, mark in enumerate(seen) if mark is not None]
        for at in places:
            if at not in self._spelled or self._spelled[at][0] != seen[at]:
                text = "".join(cells := self._spell(columns[at]))
                sizes = map(len, cells) if text.isascii() else map(len, map(str.encode, cells))
                self._spelled[at] = seen[at], text.encode(), np.fromiter(sizes, np.int64, count)
        pool = np.frombuffer(b"".join(self._spelled[at][1] for at in places), np.uint8)
        bounds = np.concatenate([[0], *(self._spelled[at][2] for at in places)]).cumsum()
        self._text = np.zeros(len(pool) + count * len(columns) + SLACK, np.uint8)
        self._ends = np.empty(count * (len(columns) - len(places) + 1), np.int64)
        join_rows(pool, bounds, np.array([mark is None for mark in seen]), count, self._text, self._ends)


def _encoded(text: str) -> Codes:
    return np.frombuffer(text.encode() + bytes(SLACK), np.uint8)
