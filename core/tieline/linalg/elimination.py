"""Kernels for G = L L^T in 2x2 blocks: factor, substitute, and invert on the factor's pattern.

A diagonal slot holds the inverse of L's diagonal block. A variable whose pivot vanishes gets a zero
there, which leaves it out of the system. Each kernel works on a range of columns, so that an area can stop
at its border: the columns beyond then hold the Schur complement.
"""

import numpy as np

from tieline.arrays import Bools, Floats, Indices
from tieline.compiled import kernel, lean_kernel
from tieline.linalg.blocks import (
    block,
    column_sum,
    fetch,
    fetch_ahead,
    fetch_behind,
    load,
    scaled_rows,
    store,
    subtract_product,
    swapped_columns,
    transposed_product,
)

_SOON = 4  # entries of a row, from asking the cache for a column to using it


@kernel
def eliminate(
    column_starts: Indices,
    rows: Indices,
    row_starts: Indices,
    row_columns: Indices,
    row_slots: Indices,
    continues: Bools,
    blocks: Floats,
    first: int,
    end: int,
    smallest_pivot: Floats,
) -> int:
    """Factor the columns from `first` to `end` and subtract their terms from the later ones. Count what is left out."""
    size, left_out = len(continues), 0
    where = np.empty(size, np.uint32)
    for column in range(first, size):
        diagonal, column_end = column_starts[column], column_starts[column + 1]
        for slot in range(diagonal, column_end):
            where[rows[slot]] = slot
        entry, row_end = np.int64(row_starts[column]), np.int64(row_starts[column + 1])
        while entry < row_end and row_columns[entry] < first:
            entry += 1
        while row_end > entry and row_columns[row_end - 1] >= end:
            row_end -= 1
        while entry < row_end:
            source, a = row_columns[entry], row_slots[entry]
            count = np.uint32(column_starts[source + 1] - a)
            by_a = load(blocks, a).T
            # Columns of one supernode share their rows, so several are applied in one pass.
            if entry + 3 < row_end and continues[source] and continues[source + 1] and continues[source + 2]:
                b, c, d = row_slots[entry + 1], row_slots[entry + 2], row_slots[entry + 3]
                by_b, by_c, by_d = load(blocks, b).T, load(blocks, c).T, load(blocks, d).T
                for offset in range(count):
                    target = where[rows[a + offset]]
                    pair = load(blocks, a + offset) @ by_a + load(blocks, b + offset) @ by_b
                    other = load(blocks, c + offset) @ by_c + load(blocks, d + offset) @ by_d
                    store(blocks, target, load(blocks, target) - pair - other)
                entry += 4
            else:
                for offset in range(count):
                    target = where[rows[a + offset]]
                    store(blocks, target, load(blocks, target) - load(blocks, a + offset) @ by_a)
                entry += 1
        if column < end:
            pivot = blocks[diagonal, 0, 0]
            upper = 1 / np.sqrt(pivot) if pivot > smallest_pivot[column, 0] else 0.0
            coupling = blocks[diagonal, 1, 0] * upper
            pivot = blocks[diagonal, 1, 1] - coupling * coupling
            lower = 1 / np.sqrt(pivot) if pivot > smallest_pivot[column, 1] else 0.0
            inverse = block(upper, 0.0, -coupling * upper * lower, lower)
            store(blocks, diagonal, inverse)
            left_out += (upper == 0) + (lower == 0)
            for slot in range(diagonal + 1, column_end):
                store(blocks, slot, load(blocks, slot) @ inverse.T)
    return left_out


@lean_kernel
def forward(column_starts: Indices, rows: Indices, blocks: Floats, vector: Floats, first: int, end: int) -> float:
    """Solve L y = b in place over these columns, and return their share of y^T y."""
    total = 0.0
    for column in range(first, end):
        diagonal = column_starts[column]
        upper = blocks[diagonal, 0, 0] * vector[column, 0]
        lower = blocks[diagonal, 1, 0] * vector[column, 0] + blocks[diagonal, 1, 1] * vector[column, 1]
        vector[column, 0], vector[column, 1] = upper, lower
        total += upper * upper + lower * lower
        solved = block(upper, lower, upper, lower)
        for slot in range(diagonal + np.uint64(1), np.uint64(column_starts[column + 1])):
            fetch_ahead(blocks, slot)
            subtract_product(vector, rows[slot], load(blocks, slot), solved)
    return total


@lean_kernel
def backward(
    column_starts: Indices, rows: Indices, blocks: Floats, vector: Floats, end: int, null_seed: Floats
) -> None:
    """Solve L^T x = y in place for the columns before `end`. Left-out variables take `null_seed`, if it is given."""
    for column in range(end - 1, -1, -1):
        diagonal, total = column_starts[column], block(0.0, 0.0, 0.0, 0.0)
        # The nearest rows were solved last, so they come last: the others need not wait for them.
        for offset in range(np.int64(column_starts[column + 1]) - 1, np.int64(diagonal), -1):
            fetch_behind(blocks, offset)
            total = total + scaled_rows(vector, rows[np.uint64(offset)], load(blocks, offset))
        upper, lower = vector[column, 0] - column_sum(total, 0), vector[column, 1] - column_sum(total, 1)
        vector[column, 0] = blocks[diagonal, 0, 0] * upper + blocks[diagonal, 1, 0] * lower
        vector[column, 1] = blocks[diagonal, 1, 1] * lower
        if len(null_seed):
            for part in range(2):
                if blocks[diagonal, part, part] == 0:
                    vector[column, part] = null_seed[column, part]


@lean_kernel
def gather(vector: Floats, position: Indices, out: Floats) -> None:
    """Put a vector by bus into elimination order, padded with zeros."""
    for bus in range(len(vector)):
        out[position[bus], 0], out[position[bus], 1] = vector[bus, 0], vector[bus, 1]
    for bus in range(len(vector), len(position)):
        out[position[bus], 0], out[position[bus], 1] = 0, 0


@lean_kernel
def scatter(vector: Floats, position: Indices, out: Floats) -> None:
    """The reverse of `gather`, for the first buses."""
    for bus in range(len(out)):
        out[bus, 0], out[bus, 1] = vector[position[bus], 0], vector[position[bus], 1]


@lean_kernel
def solve(
    position: Indices,
    column_starts: Indices,
    rows: Indices,
    blocks: Floats,
    vector: Floats,
    null_seed: Floats,
    work: Floats,
    out: Floats,
) -> float:
    """Write G^-1 b by bus and return b^T G^-1 b, when all columns are eliminated."""
    gather(vector, position, work)
    total = forward(column_starts, rows, blocks, work, 0, len(work))
    backward(column_starts, rows, blocks, work, len(work), null_seed)
    scatter(work, position, out)
    return total


@kernel
def selected_inverse(
    column_starts: Indices,
    rows: Indices,
    row_starts: Indices,
    row_columns: Indices,
    row_slots: Indices,
    continues: Bools,
    blocks: Floats,
    inverse: Floats,
    end: int,
) -> None:
    """Takahashi's recurrence for Z = G^-1, given Z's columns from `end` on and zeros before them.

    Z_ij = -(sum over k > j of Z_ik L_kj) L_jj^-1, and Z_jj = (L_jj^-T - sum of Z_kj^T L_kj) L_jj^-1.
    A finished column adds its terms to the sums of the earlier ones, so nothing is searched for.
    """
    size = len(column_starts) - 1
    where = np.empty(size, np.uint32)
    for column in range(size - 1, -1, -1):
        diagonal, column_end = column_starts[column], column_starts[column + 1]
        if column < end:
            pivot = load(blocks, diagonal)
            total, negated = pivot.T, block(0.0, 0.0, 0.0, 0.0) - pivot
            for slot in range(diagonal + 1, column_end):
                finished = load(inverse, slot) @ negated
                store(inverse, slot, finished)
                total = total - finished.T @ load(blocks, slot)
            # Rounding leaves a skew part, which the recurrence would amplify.
            total = total @ pivot
            store(inverse, diagonal, (total + total.T) @ block(0.5, 0.0, 0.0, 0.5))
        for slot in range(diagonal, column_end):
            where[rows[slot]] = slot
        entry, row_end = np.int64(row_starts[column]), np.int64(row_starts[column + 1])
        while row_end > entry and row_columns[row_end - 1] >= end:
            row_end -= 1
        while entry < row_end:
            earlier, a = row_columns[entry], np.uint64(row_slots[entry])
            count, by_a = np.uint64(column_starts[earlier + 1]) - a, load(blocks, a)
            straight = crossed = block(0.0, 0.0, 0.0, 0.0)
            soon = row_slots[min(int(entry) + _SOON, len(row_slots) - 1)]
            fetch(blocks, soon)
            fetch(inverse, soon)
            # Two columns of one supernode share their rows.
            if entry + 1 < row_end and continues[earlier]:
                b = np.uint64(row_slots[entry + 1])
                by_b, straight_b, crossed_b = load(blocks, b), straight, crossed
                for offset in range(np.uint64(1), count):
                    known = load(inverse, where[rows[a + offset]])
                    store(inverse, a + offset, load(inverse, a + offset) + known @ by_a)
                    store(inverse, b + offset, load(inverse, b + offset) + known @ by_b)
                    swapped, of_a, of_b = swapped_columns(known), load(blocks, a + offset), load(blocks, b + offset)
                    straight, crossed = straight + of_a * known, crossed + of_a * swapped
                    straight_b, crossed_b = straight_b + of_b * known, crossed_b + of_b * swapped
                gathered = transposed_product(straight_b, crossed_b).T
                store(inverse, b, load(inverse, b) + load(inverse, diagonal) @ by_b + gathered)
                entry += 2
            else:
                for offset in range(np.uint64(1), count):
                    known, of_a = load(inverse, where[rows[a + offset]]), load(blocks, a + offset)
                    store(inverse, a + offset, load(inverse, a + offset) + known @ by_a)
                    straight, crossed = straight + of_a * known, crossed + of_a * swapped_columns(known)
                entry += 1
            gathered = transposed_product(straight, crossed).T
            store(inverse, a, load(inverse, a) + load(inverse, diagonal) @ by_a + gathered)
