"""Kernels that move terms between groups of buses and the factor's storage.

A group has two rows. `jacobian[term]` holds their derivatives by the two variables of that term's bus.
"""

import numpy as np

from tieline.arrays import Bools, Floats, Indices, Ints
from tieline.compiled import kernel, kernel_part, lean_kernel
from tieline.linalg.blocks import block, entry, fetch, fetch_ahead, load, scaled_rows, store

_SOON = np.uint64(24)  # slots, from asking the cache for a block to using it


@lean_kernel
def add_rows(starts: Indices, terms: Indices, slots: Indices, jacobian: Floats, weight: Floats, blocks: Floats) -> None:
    """Add H^T W H for the first `len(weight)` groups."""
    used, last = np.uint64(0), np.uint64(len(slots) - 1)
    for group in range(len(weight)):
        for left in range(starts[group], starts[group + 1]):
            weighted = scaled_rows(weight, group, load(jacobian, terms[left]))
            fetch_ahead(jacobian, left)
            for right in range(left, starts[group + 1]):
                fetch(blocks, slots[min(used + _SOON, last)])
                store(blocks, slots[used], load(blocks, slots[used]) + load(jacobian, terms[right]).T @ weighted)
                used += np.uint64(1)


@lean_kernel
def row_variances(
    starts: Indices, terms: Indices, slots: Indices, jacobian: Floats, inverse: Floats, out: Floats
) -> None:
    """The diagonal of H Z H^T for the first `len(out)` groups."""
    used, last = np.uint64(0), np.uint64(len(slots) - 1)
    for group in range(len(out)):
        total = block(0.0, 0.0, 0.0, 0.0)
        for left in range(starts[group], starts[group + 1]):
            own = load(jacobian, terms[left])
            fetch_ahead(jacobian, left)
            fetch(inverse, slots[min(used + _SOON, last)])
            row = own @ load(inverse, slots[used]) @ block(0.5, 0.0, 0.0, 0.5)
            used += np.uint64(1)
            for right in range(left + np.uint64(1), np.uint64(starts[group + 1])):
                fetch(inverse, slots[min(used + _SOON, last)])
                row = row + load(jacobian, terms[right]) @ load(inverse, slots[used])
                used += np.uint64(1)
            total = total + row @ own.T
        out[group, 0], out[group, 1] = 2 * entry(total, 0), 2 * entry(total, 3)


@kernel
def times(starts: Indices, members: Indices, jacobian: Floats, vector: Floats) -> Floats:
    """H x, as two numbers per group."""
    out = np.empty((len(starts) - 1, 2))
    for group in range(len(out)):
        first, second = 0.0, 0.0
        for term in range(starts[group], starts[group + 1]):
            bus = members[term]
            first += jacobian[term, 0, 0] * vector[bus, 0] + jacobian[term, 0, 1] * vector[bus, 1]
            second += jacobian[term, 1, 0] * vector[bus, 0] + jacobian[term, 1, 1] * vector[bus, 1]
        out[group, 0], out[group, 1] = first, second
    return out


def transposed_times(starts: Indices, members: Indices, jacobian: Floats, vector: Floats, size: int) -> Floats:
    """H^T y, as two numbers per bus."""
    _add_transposed(starts, members, jacobian, vector, out := np.zeros((size, 2)))
    return out


@lean_kernel
def _add_transposed(starts: Indices, members: Indices, jacobian: Floats, vector: Floats, out: Floats) -> None:
    for group in range(len(starts) - 1):
        first, second = vector[group, 0], vector[group, 1]
        for term in range(starts[group], starts[group + 1]):
            out[members[term], 0] += jacobian[term, 0, 0] * first + jacobian[term, 1, 0] * second
            out[members[term], 1] += jacobian[term, 0, 1] * first + jacobian[term, 1, 1] * second


@lean_kernel
def add_dense(members: Indices, slots: Indices, dense: Floats, blocks: Floats) -> None:
    """Add a symmetric matrix over one group, whose `members` count from 0 in elimination order."""
    used = 0
    for left in range(len(members)):
        for right in range(left, len(members)):
            for row in range(2):
                for column in range(2):
                    blocks[slots[used], row, column] += dense[2 * members[left] + column, 2 * members[right] + row]
            used += 1


@kernel
def read_dense(members: Indices, slots: Indices, blocks: Floats) -> Floats:
    """The symmetric matrix over one group: the reverse of `add_dense`."""
    dense, used = np.empty((2 * len(members), 2 * len(members))), 0
    for left in range(len(members)):
        for right in range(left, len(members)):
            for row in range(2):
                for column in range(2):
                    i, j = 2 * members[right] + row, 2 * members[left] + column
                    dense[i, j] = dense[j, i] = blocks[slots[used], row, column]
            used += 1
    return dense


@kernel_part
def _packed_index(size: int, row: np.int64, column: np.int64) -> np.int64:
    return column * (2 * size - column + 1) // 2 + row - column


@lean_kernel
def move_packed(members: Indices, slots: Indices, packed: Floats, blocks: Floats, inwards: bool) -> None:
    """Add a packed triangle to one group's blocks, or copy them into it.

    It holds the lower blocks column by column in the group's own order, as the end of a factor does.
    """
    used, size = 0, len(members)
    for left in range(size):
        for right in range(left, size):
            row, column = np.int64(members[right]), np.int64(members[left])
            index = _packed_index(size, max(row, column), min(row, column))
            if inwards:
                value = load(packed, index)
                store(blocks, slots[used], load(blocks, slots[used]) + (value if row >= column else value.T))
            else:
                value = load(blocks, slots[used])
                store(packed, index, value if row >= column else value.T)
            used += 1


@lean_kernel
def set_diagonal(diagonal: Ints, marked: Bools, value: float, blocks: Floats) -> None:
    """Overwrite the marked diagonal entries."""
    for bus in range(len(marked)):
        for part in range(2):
            if marked[bus, part]:
                blocks[diagonal[bus], part, part] = value


@lean_kernel
def diagonal_of(column_starts: Indices, blocks: Floats, scale: float, out: Floats) -> None:
    """Write the diagonal times `scale`, in elimination order."""
    for column in range(len(out)):
        slot = column_starts[column]
        out[column, 0], out[column, 1] = scale * blocks[slot, 0, 0], scale * blocks[slot, 1, 1]


@lean_kernel
def add_at(vector: Floats, rows: Ints, more: Floats) -> None:
    """vector[rows] += more."""
    for index, row in enumerate(rows):
        vector[row, 0] += more[index, 0]
        vector[row, 1] += more[index, 1]


@lean_kernel
def add_blocks(slots: Ints, more: Floats, blocks: Floats) -> None:
    """Add each block of `more` at its slot."""
    for index in range(len(more)):
        store(blocks, slots[index], load(blocks, slots[index]) + load(more, index))


@lean_kernel
def clear(blocks: Floats) -> None:
    """Zero the blocks, in half the time that NumPy's `fill` takes."""
    for slot in range(len(blocks)):
        store(blocks, slot, block(0.0, 0.0, 0.0, 0.0))
