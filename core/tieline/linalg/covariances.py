"""The covariance of functions whose buses need not be coupled on the factor's pattern.

With G = L L^T, the variance of h x is |L^-1 h^T|^2. The substitution runs only until the buses that are left are all
in one column, where the inverse on the pattern gives the rest. An area's last stage is such a column, so the factor
beyond it is never needed.
"""

from typing import Any

import numpy as np

from tieline.arrays import Bools, Floats, Indices, Ints
from tieline.compiled import kernel_part, lean_kernel
from tieline.linalg.blocks import block, column_sum, entry, fetch, fetch_ahead, load, store

_SOON = 12  # terms, from asking the cache for a column to using it


def group_covariances(
    starts: Indices,
    members: Indices,
    jacobian: Floats,
    axes: Floats,
    position: Indices,
    column_starts: Indices,
    rows: Indices,
    factor: Floats,
    inverse: Floats,
) -> Floats:
    """Per group: that of its two rows and of its first bus's first variable.

    `axes`, unless empty, has each bus's derivative of the Jacobian's variables by the matrix's.
    """
    size = len(position)
    room = np.zeros((2 * size, 2, 2)), np.empty(size, np.int64), np.zeros(size, np.bool_), np.empty(size, np.int64)
    out = np.empty((len(starts) - 1, 3, 3))
    _fill(starts, members, position, column_starts, rows, jacobian, axes, factor, inverse, *room, out)
    return out


@lean_kernel
def _fill(
    starts: Indices,
    members: Indices,
    position: Indices,
    column_starts: Indices,
    rows: Indices,
    jacobian: Floats,
    axes: Floats,
    factor: Floats,
    inverse: Floats,
    work: Floats,
    left: Ints,
    is_left: Bools,
    slots: Ints,
    out: Floats,
) -> None:
    """`work` has two blocks of h per column: of the group's two rows, and of the third above zeros.

    `left` lists the columns in which they are not zero, in order.
    """
    zero, half = block(0.0, 0.0, 0.0, 0.0), block(0.5, 0.5, 0.5, 0.5)
    for group in range(len(out)):
        count, third = 0, block(1.0, 0.0, 0.0, 0.0)
        for term in range(starts[group], starts[group + 1]):
            soon = np.int64(position[members[min(term + _SOON, len(members) - 1)]])
            fetch(work, 2 * soon)
            fetch(inverse, column_starts[soon])
            fetch(inverse, column_starts[soon] + 2)
            fetch_ahead(jacobian, term)
            at, pair = np.int64(position[members[term]]), load(jacobian, term)
            if len(axes):
                pair, third = pair @ load(axes, members[term]), third @ load(axes, members[term])
            squares = pair * pair + third * third
            if column_sum(squares, 0) + column_sum(squares, 1) != 0:
                store(work, 2 * at, load(work, 2 * at) + pair)
                store(work, 2 * at + 1, load(work, 2 * at + 1) + third)
                count = _inserted(left, is_left, count, at)
            third = zero
        # Of the pair with itself and of the third with itself, these are halves, to which their transposes are added.
        of_pair = between = of_third = zero
        first = 0
        while first < count and not _found(column_starts, rows, left, first, count, slots):
            column, diagonal = left[first], np.int64(column_starts[left[first]])
            pair = load(work, 2 * column) @ load(factor, diagonal).T
            third = load(work, 2 * column + 1) @ load(factor, diagonal).T
            of_pair, of_third = of_pair + half * (pair @ pair.T), of_third + half * (third @ third.T)
            between = between + pair @ third.T
            for slot in range(diagonal + 1, np.int64(column_starts[column + 1])):
                at, below = np.int64(rows[slot]), load(factor, slot).T
                store(work, 2 * at, load(work, 2 * at) - pair @ below)
                store(work, 2 * at + 1, load(work, 2 * at + 1) - third @ below)
                count = _inserted(left, is_left, count, at)
            first += 1
        for own in range(first, count):
            if own > first:
                _found(column_starts, rows, left, own, count, slots)
            pair, third = load(work, 2 * left[own]), load(work, 2 * left[own] + 1)
            known = half * load(inverse, slots[own])
            by_pair, by_third = pair @ known, third @ known
            for index in range(own + 1, count):
                at, known = left[index], load(inverse, slots[index])
                by_pair, by_third = by_pair + load(work, 2 * at) @ known, by_third + load(work, 2 * at + 1) @ known
            of_pair, of_third = of_pair + by_pair @ pair.T, of_third + by_third @ third.T
            between = between + by_pair @ third.T + pair @ by_third.T
        for index in range(count):
            at = left[index]
            is_left[at] = False
            store(work, 2 * at, zero)
            store(work, 2 * at + 1, zero)
        _write(out, group, of_pair + of_pair.T, between, of_third + of_third)


@kernel_part
def _write(out: Floats, group: int, of_pair: Any, between: Any, of_third: Any) -> None:
    for row in range(2):
        out[group, row, 0], out[group, row, 1] = entry(of_pair, 2 * row), entry(of_pair, 2 * row + 1)
        out[group, row, 2] = out[group, 2, row] = entry(between, 2 * row)
    out[group, 2, 2] = entry(of_third, 0)


@kernel_part
def _inserted(ordered: Ints, is_in: Bools, count: int, item: np.int64) -> int:
    if is_in[item]:
        return count
    place, is_in[item] = count, True
    while place and ordered[place - 1] > item:
        ordered[place] = ordered[place - 1]
        place -= 1
    ordered[place] = item
    return count + 1


@kernel_part
def _found(column_starts: Indices, rows: Indices, left: Ints, first: int, count: int, slots: Ints) -> bool:
    """Whether the column of `left[first]` has all later ones. Their slots are written to `slots`."""
    slot, end = np.int64(column_starts[left[first]]), np.int64(column_starts[left[first] + 1])
    for index in range(first, count):
        while slot < end and rows[slot] < left[index]:
            slot += 1
        if slot == end or rows[slot] != left[index]:
            return False
        slots[index] = slot
    return True
