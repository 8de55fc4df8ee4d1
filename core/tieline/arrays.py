"""Array types, and tables kept as one array per column."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Complexes = NDArray[np.inexact[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Codes = NDArray[np.uint8]
Objects = NDArray[np.object_]
# Kernels index with unsigned numbers, which spares them the check for negative indices.
Indices = NDArray[np.uint32]


def objects(items: Sequence[object]) -> Objects:
    """An array of labels or names that keeps each item's Python type."""
    array = np.empty(len(items), dtype=object)
    array[:] = items
    return array


def rows_where(marked: Array | np.bool_) -> list[int]:
    """The positions of the marked items."""
    rows: list[int] = np.flatnonzero(marked).tolist()
    return rows


def any_in_row(marked: Array) -> Bools:
    """Which rows of a table have a mark."""
    return np.asarray(marked.any(axis=1))


def wrapped(angle: Floats) -> Floats:
    """The same angles, between -pi and pi."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


@dataclass(frozen=True, eq=False)
class Columns:
    """A table whose fields are arrays of one length."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def take(self, rows: Ints | Bools) -> Self:
        """A copy with only these rows."""
        return type(self)(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        """The rows of several tables, one after another."""
        return cls(
            **{field.name: np.concatenate([getattr(table, field.name) for table in tables]) for field in fields(cls)}
        )
