"""Kernels that find, join and compare the cells of a block of text."""

import numpy as np

from tieline.arrays import Bools, Codes, Floats, Ints
from tieline.compiled import lean_kernel
from tieline.formats.tables.number_kernels import powers_of_ten, read_numbers

_NEWLINE, _RETURN, _QUOTE, _SPACE, _TILDE, _APOSTROPHE, _EQUALS, _HASH, _TICK = b"\n\r\" ~'=#`"


@lean_kernel
def find_cells(data: Codes, separator: int, bounds: Ints) -> bool:
    """Fill in each column's starts and ends. Declines rows of another width, and quotes but around a whole cell."""
    at, width = 0, len(bounds)
    for row in range(bounds.shape[1]):
        for column in range(width):
            is_quoted = data[np.uint64(at)] == _QUOTE
            at += is_quoted
            bounds[column, row, 0], stop = at, _QUOTE if is_quoted else separator
            sign = data[np.uint64(at)]
            while sign != stop and (sign > _QUOTE or (sign != _NEWLINE and sign != _RETURN and sign != _QUOTE)):
                at += 1
                sign = data[np.uint64(at)]
            bounds[column, row, 1] = at
            if is_quoted and sign != _QUOTE:
                return False
            at += is_quoted
            at += column == width - 1 and data[np.uint64(at)] == _RETURN
            if data[np.uint64(at)] != (_NEWLINE if column == width - 1 else separator):
                return False
            at += 1
    return True


@lean_kernel
def joined_length(bounds: Ints, columns: Ints) -> int:
    length = 0
    for column in columns:
        for row in range(bounds.shape[1]):
            length += bounds[column, row, 1] - bounds[column, row, 0] + 1
    return length


@lean_kernel
def join(data: Codes, bounds: Ints, columns: Ints, out: Codes) -> None:
    """Write these columns' cells with a return between them, and a newline after each row."""
    at = 0
    for row in range(bounds.shape[1]):
        for column in columns:
            for position in range(bounds[column, row, 0], bounds[column, row, 1]):
                out[np.uint64(at)] = data[np.uint64(position)]
                at += 1
            out[np.uint64(at)] = _RETURN
            at += 1
        out[np.uint64(at - 1)] = _NEWLINE


@lean_kernel
def survey(data: Codes, bounds: Ints, is_new: Bools) -> bool:
    """Mark the cells that differ from the one above, and say whether all are plain."""
    is_plain, above, above_end = True, 0, -1
    for row in range(len(bounds)):
        start, end = bounds[row, 0], bounds[row, 1]
        differs = end - start != above_end - above
        for offset in range(0 if differs else end - start):
            differs |= data[np.uint64(start + offset)] != data[np.uint64(above + offset)]
        is_new[row], above, above_end = differs, start, end
        if differs and start < end:
            first = data[start]
            is_plain &= first != _SPACE and first != _APOSTROPHE and first != _EQUALS and data[end - 1] != _SPACE
            is_plain &= first != _HASH and first != _TICK
            for position in range(start, end):
                is_plain &= _SPACE <= data[np.uint64(position)] <= _TILDE
    return is_plain


@lean_kernel
def follow(text: Codes, known: Codes, ends: Ints, successors: Ints, row: int, rows: Ints) -> tuple[int, int]:
    """Number the lines for as long as they come in the order of last time. Returns how many, and their bytes."""
    at = 0
    for line in range(len(rows)):
        row = successors[row]
        start, differs = ends[row - 1] if row > 0 else 0, row < 0
        if differs or at + ends[row] - start > len(text):
            return line, at
        for offset in range(ends[row] - start):
            differs |= text[np.uint64(at + offset)] != known[np.uint64(start + offset)]
        if differs:
            return line, at
        rows[line], at = row, at + ends[row] - start
    return len(rows), at


def numbers_in(data: Codes, bounds: Ints) -> Floats:
    """`read_numbers`, into a new array."""
    read_numbers(data, bounds, powers_of_ten(), numbers := np.empty(len(bounds)))
    return numbers
