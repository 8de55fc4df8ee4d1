"""The covariance of functions whose buses need not be coupled on the factor's pattern.

With G = L L^T, the variance of h x is |L^-1 h^T|^2. The substitution runs only until the buses that are left are all
in one column, where the inverse on the pattern gives the rest. An area's last stage is such a column, so the factor
beyond it is never needed.
"""

import numpy as np

from tieline.arrays import Bools, Floats, Indices, Ints
from tieline.compiled import kernel_part, lean_kernel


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
    out, work = np.zeros((len(starts) - 1, 3, 3)), np.zeros((size, 3, 2))
    room = work, np.empty(size, np.int64), np.zeros(size, np.bool_), np.empty(size, np.int64)
    _fill(starts, members, jacobian, axes, position, column_starts, rows, factor, inverse, room, out)
    return out


@lean_kernel
def _fill(
    starts: Indices,
    members: Indices,
    jacobian: Floats,
    axes: Floats,
    position: Indices,
    column_starts: Indices,
    rows: Indices,
    factor: Floats,
    inverse: Floats,
    room: tuple[Floats, Ints, Bools, Ints],
    out: Floats,
) -> None:
    work, left, is_left, slots = room
    for group in range(len(out)):
        count = 0
        for term in range(starts[group], starts[group + 1]):
            bus, is_first = members[term], term == starts[group]
            at = np.int64(position[bus])
            for row in range(3):
                one = jacobian[term, row, 0] if row < 2 else 1.0 * is_first
                two = jacobian[term, row, 1] if row < 2 else 0.0
                if len(axes):
                    one, two = (
                        one * axes[bus, 0, 0] + two * axes[bus, 1, 0],
                        one * axes[bus, 0, 1] + two * axes[bus, 1, 1],
                    )
                if one != 0 or two != 0:
                    work[at, row, 0] += one
                    work[at, row, 1] += two
                    if not is_left[at]:
                        count = _inserted(left, count, at)
                        is_left[at] = True
        while count and not _found(column_starts, rows, left, 0, count, slots):
            column = left[0]
            _substitute(column_starts, rows, factor, column, work, out[group])
            is_left[column], count = False, count - 1
            for index in range(count):
                left[index] = left[index + 1]
            for slot in range(column_starts[column] + 1, column_starts[column + 1]):
                if not is_left[rows[slot]]:
                    count = _inserted(left, count, np.int64(rows[slot]))
                    is_left[rows[slot]] = True
        _add_rest(column_starts, rows, inverse, left, count, slots, work, out[group])
        for index in range(count):
            is_left[left[index]] = False
            for row in range(3):
                work[left[index], row, 0] = work[left[index], row, 1] = 0.0


@kernel_part
def _inserted(ordered: Ints, count: int, item: np.int64) -> int:
    place = count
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


@kernel_part
def _substitute(column_starts: Indices, rows: Indices, factor: Floats, column: int, work: Floats, out: Floats) -> None:
    diagonal, own = np.int64(column_starts[column]), work[column]
    for row in range(3):
        own[row, 1] = factor[diagonal, 1, 0] * own[row, 0] + factor[diagonal, 1, 1] * own[row, 1]
        own[row, 0] *= factor[diagonal, 0, 0]
    for slot in range(diagonal + 1, np.int64(column_starts[column + 1])):
        for row in range(3):
            work[rows[slot], row, 0] -= factor[slot, 0, 0] * own[row, 0] + factor[slot, 0, 1] * own[row, 1]
            work[rows[slot], row, 1] -= factor[slot, 1, 0] * own[row, 0] + factor[slot, 1, 1] * own[row, 1]
    for row in range(3):
        for other in range(3):
            out[row, other] += own[row, 0] * own[other, 0] + own[row, 1] * own[other, 1]
    for row in range(3):
        own[row, 0] = own[row, 1] = 0.0


@kernel_part
def _add_rest(
    column_starts: Indices,
    rows: Indices,
    inverse: Floats,
    left: Ints,
    count: int,
    slots: Ints,
    work: Floats,
    out: Floats,
) -> None:
    for first in range(count):
        if first:
            _found(column_starts, rows, left, first, count, slots)
        for row in range(3):
            one = two = 0.0
            for index in range(first, count):
                share, slot, at = 0.5 if index == first else 1.0, slots[index], left[index]
                one += share * (work[at, row, 0] * inverse[slot, 0, 0] + work[at, row, 1] * inverse[slot, 1, 0])
                two += share * (work[at, row, 0] * inverse[slot, 0, 1] + work[at, row, 1] * inverse[slot, 1, 1])
            for other in range(3):
                half = one * work[left[first], other, 0] + two * work[left[first], other, 1]
                out[row, other] += half
                out[other, row] += half
