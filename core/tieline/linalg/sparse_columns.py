"""B^T G^-1 B for a few columns B that are zero at nearly all buses.

With G = L L^T that is Y^T Y for Y = L^-1 B. Y is zero but on the paths from B's buses to the end of the elimination,
so it takes a small part of the factor, and no substitution back.
"""

import numpy as np

from tieline.arrays import Bools, Floats, Indices, Ints
from tieline.compiled import lean_kernel
from tieline.linalg.cholesky import BlockCholesky


class SparseColumns:
    """B on its way through the stages of a factor. `values[i]`, shaped (2, columns), is added at `buses[i]`."""

    def __init__(self, matrix: BlockCholesky, buses: Indices, values: Floats) -> None:
        self._matrix = matrix
        pattern = matrix.pattern
        is_reached = np.zeros(matrix.size, bool)
        is_reached[pattern.position[buses]] = True
        is_reached[matrix.stage_ends[0] :] = True  # other areas' columns arrive there
        _mark_paths(pattern.column_starts, pattern.rows, is_reached)
        self._reached = np.flatnonzero(is_reached)
        self._row_of = np.empty(matrix.size, np.int64)
        self._row_of[self._reached] = np.arange(len(self._reached))
        self.count = values.shape[2]
        self._work = np.zeros((len(self._reached), 2, self.count))
        self.add(pattern.position[buses], values)

    def add(self, positions: Ints | Indices, values: Floats) -> None:
        """Add to B at these places in the elimination order."""
        np.add.at(self._work, self._row_of[positions], values)

    def remainder(self) -> Floats:
        """What is left of B on the last stage, once the others are substituted."""
        return self._work[np.searchsorted(self._reached, self._matrix.stage_ends[1]) :].copy()

    def forward(self, stage: int) -> Floats:
        """Substitute through one stage, and return its share of B^T G^-1 B."""
        matrix, products = self._matrix, np.zeros((self.count, self.count))
        first, end = np.searchsorted(self._reached, (0, *matrix.stage_ends)[stage : stage + 2])
        factor = matrix.pattern.column_starts, matrix.pattern.rows, matrix.blocks
        _forward(*factor, self._reached[first:end], self._row_of, self._work, products)
        return products + np.tril(products, -1).T


@lean_kernel
def _mark_paths(column_starts: Indices, rows: Indices, is_reached: Bools) -> None:
    for column in range(len(is_reached)):
        below = np.int64(column_starts[column]) + 1
        if is_reached[column] and below < column_starts[column + 1]:
            is_reached[rows[below]] = True


@lean_kernel
def _forward(
    column_starts: Indices, rows: Indices, blocks: Floats, columns: Ints, row_of: Ints, work: Floats, products: Floats
) -> None:
    """Only the lower triangle of `products` is added to."""
    count = len(products)
    for column in columns:
        diagonal, own = np.int64(column_starts[column]), work[row_of[column]]
        # Far from the end of the elimination, only a few neighbouring columns of B have reached a bus.
        first, end = count, 0
        for at in range(count):
            if own[0, at] != 0 or own[1, at] != 0:
                first, end = min(first, at), at + 1
        upper, lower = own[0, first:end], own[1, first:end]
        for at in range(len(upper)):
            lower[at] = blocks[diagonal, 1, 0] * upper[at] + blocks[diagonal, 1, 1] * lower[at]
            upper[at] *= blocks[diagonal, 0, 0]
        for slot in range(diagonal + 1, np.int64(column_starts[column + 1])):
            for part in range(2):
                target = work[row_of[rows[slot]], part, first:end]
                by_upper, by_lower = blocks[slot, part, 0], blocks[slot, part, 1]
                for at in range(len(upper)):
                    target[at] -= by_upper * upper[at] + by_lower * lower[at]
        for other in range(len(upper)):
            target, by_upper, by_lower = products[first + other, first:end], upper[other], lower[other]
            if by_upper != 0 or by_lower != 0:
                for at in range(other + 1):
                    target[at] += by_upper * upper[at] + by_lower * lower[at]
