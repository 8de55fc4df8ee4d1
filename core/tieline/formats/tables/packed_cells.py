"""The columns of a long table, left in the file's bytes. They read as any sequence of text, and have quicker ways."""

import csv
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from tieline.arrays import Codes, Floats, Ints


def kernels() -> Any:
    """They are imported late, so that a short table is read without Numba."""
    from tieline.formats.tables import cell_kernels

    return cell_kernels


class PackedCells(Sequence[str]):
    """One column of a block. No cell holds a line end."""

    def __init__(self, data: Codes, bounds: Ints, column: int) -> None:
        self._data, self._block, self._column, self._bounds = data, bounds, column, bounds[column]

    def __len__(self) -> int:
        return len(self._bounds)

    def __getitem__(self, row: Any) -> Any:
        return self.take(row).texts if isinstance(row, slice) else self.texts[row]

    def __iter__(self) -> Iterator[str]:
        # The first comes by itself, as `any` usually asks for no more.
        return chain.from_iterable(self.texts[1:] if is_rest else self[:1] for is_rest in (False, True))

    def __contains__(self, text: object) -> bool:
        if text == "":
            return bool((self._bounds[:, 0] == self._bounds[:, 1]).any())
        return text in self.coded[0]

    @cached_property
    def texts(self) -> list[str]:
        """Every cell."""
        return self.lines().decode("utf-8", "surrogatepass").split("\n")[:-1]

    def take(self, rows: Ints | slice) -> "PackedCells":
        """Some of the cells."""
        bounds = (
            np.ascontiguousarray(self._bounds[rows]) if isinstance(rows, slice) else self._bounds.take(rows, axis=0)
        )
        return PackedCells(self._data, bounds[None], 0)

    def lines(self, *others: "PackedCells") -> bytes:
        """A line of UTF-8 for each cell, which also has those beside it in other columns of the block."""
        columns = np.array(sorted({cells._column for cells in (self, *others)}))
        out = np.empty(kernels().joined_length(self._block, columns), np.uint8)
        kernels().join(self._data, self._block, columns, out)
        return out.tobytes()

    def is_beside(self, other: object) -> bool:
        """Whether that is a column of the same block."""
        return isinstance(other, PackedCells) and other._block is self._block

    @cached_property
    def _surveyed(self) -> tuple[bool, Ints]:
        is_new = np.empty(len(self), bool)
        return kernels().survey(self._data, self._bounds, is_new), np.flatnonzero(is_new)

    @property
    def is_plain(self) -> bool:
        """Whether all are printable ASCII, with no space around them and no sign that protects or hides them."""
        return self._surveyed[0]

    @cached_property
    def coded(self) -> tuple[list[str], Ints]:
        """The distinct texts in order of appearance, and each cell's position among them."""
        starts, codes = self._surveyed[1], dict[str, int]()
        runs = np.array([codes.setdefault(text, len(codes)) for text in self.take(starts).texts], np.int64)
        return list(codes), np.repeat(runs, np.diff(starts, append=len(self)))

    @cached_property
    def _numbers(self) -> Floats:
        numbers: Floats = kernels().numbers_in(self._data, self._bounds)
        return numbers

    def prepare_like(self, earlier: "PackedCells") -> None:
        """Run the kernels now that the same column of an earlier block has needed."""
        for name in vars(earlier).keys() & {"_numbers", "_surveyed"}:
            getattr(self, name)

    def numbers(self) -> Floats | None:
        """What `float` makes of them, with NaN for an empty cell. None unless all are plain finite numbers."""
        numbers = self._numbers.copy()
        declined = np.flatnonzero(np.isinf(numbers))
        if len(declined):
            texts = self.take(declined).texts
            try:
                numbers[declined] = [np.inf if "_" in text else float(text) for text in texts]
            except ValueError:
                return None
        return None if np.isinf(numbers[declined]).any() else numbers


def packed_columns(block: str, separator: str, width: int) -> list[PackedCells] | None:
    """The columns of some whole lines, if every row is full, and quotes only stand around cells on one line."""
    if '"' in block and (block.startswith(" ") or f"{separator} " in block or "\n " in block):
        return None  # beside quotes, a space before a cell is skipped
    data = np.frombuffer(block.encode("utf-8", "surrogatepass") + b"\n" * (not block.endswith("\n")), np.uint8)
    bounds = np.empty((width, np.count_nonzero(data == ord("\n")), 2), np.int64)
    if bounds.size > 2 * len(data) or not kernels().find_cells(data, ord(separator), bounds):
        return None
    if '"' in block and (bounds[:, :, 1] - bounds[:, :, 0]).max() > csv.field_size_limit():
        return None
    return [PackedCells(data, bounds, column) for column in range(width)]


def cells_between(text: bytes, offsets: Ints, width: int, count: int) -> list[PackedCells] | None:
    """The columns of cells that follow one another without a gap, column by column, unless one has a line end."""
    if b"\n" in text or b"\r" in text:
        return None
    bounds = np.column_stack([offsets[: width * count], offsets[1 : width * count + 1]]).reshape(width, count, 2)
    return [PackedCells(np.frombuffer(text, np.uint8), bounds, column) for column in range(width)]
