"""Numbers to and from CSV text in bulk, digit for digit as Python has them. What cannot be proved so is declined.

Arrow writes the shortest digits that round-trip, not twelve, and takes several times as long.
"""

from fractions import Fraction
from functools import cache

import numpy as np

from tieline.arrays import Bools, Codes, Floats, Ints
from tieline.compiled import exact_lean_kernel, inlined
from tieline.formats.tables.text_words import bytes_used, put_word, word_at

LONGEST_NUMBER = 19  # -1.23456789012e-123
ROWS_AT_ONCE, CELL_BYTES = 64, 32  # of the scratch in which numbers wait as digits
_REACH = 280  # the powers of ten that are tabled, up and down
_ZERO, _POINT, _MINUS, _PLUS, _E, _COMMA, _NEWLINE = b"0.-+e,\n"
_ZEROS = int.from_bytes(b"00000000")
_EXPONENT, _COUNT = 16, 24  # where a cell has them


@cache
def powers_of_ten() -> Floats:
    """Each as the sum of two floats, which is good to 32 digits."""
    exact = [Fraction(10) ** power for power in range(-_REACH, _REACH + 1)]
    return np.array([(float(power), float(power - Fraction(float(power)))) for power in exact])


@exact_lean_kernel
def _product_error(one: float, other: float) -> float:
    """The exact product less the rounded one, by Dekker's splitting."""
    spread, other_spread = 134217729.0 * one, 134217729.0 * other
    high, other_high = spread - (spread - one), other_spread - (other_spread - other)
    low, other_low = one - high, other - other_high
    return ((high * other_high - one * other) + high * other_low + low * other_high) + low * other_low


@exact_lean_kernel
def _find_digits(numbers: Floats, tens: Floats, cells: Codes) -> bool:
    """Write each number's twelve digits, their first's power of ten, and how many count. False if one is in doubt.

    No number waits for the one before it, as each does when it is put in its row.
    """
    for row in range(len(numbers)):
        size, at = abs(numbers[row]), row * CELL_BYTES
        if not 1e-260 < size < 1e260:
            if size > 0:
                return False
            put_word(cells, at, _ZEROS)
            put_word(cells, at + _EXPONENT, 0)
            put_word(cells, at + _COUNT, size == 0)
            continue
        exponent = ((np.float64(size).view(np.int64) >> 52) - 1023) * 78913 >> 18  # times log10(2)
        exponent += size >= tens[np.uint64(_REACH + exponent + 1), 0]
        power = np.uint64(_REACH + 11 - exponent)
        scaled = size * tens[power, 0]
        nearest = np.rint(scaled)
        digits = int(nearest)
        if abs(scaled - nearest) > 0.499:
            digits = int(scaled)
            beyond_half = scaled - digits - 0.5 + (_product_error(size, tens[power, 0]) + size * tens[power, 1])
            if tens[power, 1] != 0 and abs(beyond_half) < 1e-15:
                return False
            digits += (beyond_half > 0) | ((beyond_half == 0) & (digits & 1 == 1))
        if digits == 10**12:
            digits, exponent = 10**11, exponent + 1
        upper = np.int64(np.uint64(digits) // np.uint64(10_000))
        first, last = _eight_digits(int(upper)), _eight_digits(digits - int(upper) * 10_000) >> 32
        in_last = bytes_used(last ^ _ZEROS >> 32)
        put_word(cells, at, first)
        put_word(cells, at + 8, last)
        put_word(cells, at + _EXPONENT, exponent)
        put_word(cells, at + _COUNT, in_last + max(bytes_used(first ^ _ZEROS), 8 * (in_last > 0)))
    return True


@inlined
def _eight_digits(number: int) -> int:
    """As a word of text. It is split into halves, quarters and digits, all of one size at once."""
    upper = number * 109951163 >> 40  # by 10,000
    halves = upper | (number - upper * 10_000) << 32
    upper = (halves * 10486 >> 20) & 0x7F0000007F  # by 100
    quarters = upper | (halves - upper * 100) << 16
    upper = (quarters * 103 >> 10) & 0xF000F000F000F  # by 10
    return upper | (quarters - upper * 10) << 8 | _ZEROS


@inlined
def _spell(cells: Codes, cell: int, out: Codes, at: int) -> int:
    """Write as `%.12g` does, and return the end. A plain number takes no branch, as none could be foreseen."""
    exponent, count = word_at(cells, cell + _EXPONENT), word_at(cells, cell + _COUNT)
    is_plain = np.uint64(exponent + 4) < np.uint64(16)
    whole = max(exponent * is_plain + 1, 0)  # digits before the point
    zeros = max(-exponent * is_plain - 1, 0)  # and between it and the others
    is_small = -np.int64(whole == 0)
    put_word(out, at, word_at(cells, cell) & ~is_small | _ZEROS & is_small)
    put_word(out, at + 8, word_at(cells, cell + 8))
    at += max(whole, 1)
    out[np.uint64(at)] = _POINT
    put_word(out, at + 1 + zeros, word_at(cells, cell + whole))
    put_word(out, at + 9 + zeros, word_at(cells, cell + whole + 8))
    at += (1 + zeros + count - whole) * (count > whole)
    if is_plain:
        return int(at)
    out[at], out[at + 1] = _E, _MINUS if exponent < 0 else _PLUS
    size = abs(exponent)
    out[at + 2] = _ZERO + size // 100
    at += 2 + (size >= 100)
    out[at], out[at + 1] = _ZERO + size // 10 % 10, _ZERO + size % 10
    return int(at + 2)


@inlined
def _copy(text: Codes, source: int, length: int, out: Codes, at: int) -> None:
    """It moves at least 32 bytes, which is all of most pieces."""
    while True:
        for position in range(0, 32, 8):
            put_word(out, at + position, word_at(text, source + position))
        at, source, length = at + 32, source + 32, length - 32
        if length <= 0:
            return


@exact_lean_kernel
def join_rows(cells: Codes, bounds: Ints, is_number: Bools, count: int, text: Codes, ends: Ints) -> None:
    """The `text` and `ends` for `write_rows`, from the cells of the columns that are not numbers, one after another."""
    at, piece = 0, 0
    for row in range(count):
        cell = row
        for column in range(len(is_number)):
            if is_number[column]:
                ends[piece], piece = at, piece + 1
            else:
                for position in range(bounds[cell], bounds[cell + 1]):
                    text[np.uint64(at)] = cells[np.uint64(position)]
                    at += 1
                cell += count
            text[at], at = _COMMA, at + 1
        text[at - 1], ends[piece], piece = _NEWLINE, at, piece + 1


@exact_lean_kernel
def write_rows(
    starts: Codes, bounds: Ints, text: Codes, ends: Ints, numbers: Floats, tens: Floats, cells: Codes, out: Codes
) -> int:
    """Write each row as its frame's start, and then pieces of `text` with a number between each two. NaN is left out.

    `numbers` has a row per column, frame after frame. `bounds` are those of the `starts`, and `ends` has where each
    piece ends. Returns the length, or -1 to decline. Whole words are moved, so each text needs 32 bytes of slack.
    """
    at, source, piece, frame = 0, 0, 0, 0
    for row in range(numbers.shape[1]):
        if row % ROWS_AT_ONCE == 0:
            for column in range(len(numbers)):
                room = cells[column * ROWS_AT_ONCE * CELL_BYTES :]
                if not _find_digits(numbers[column][row : row + ROWS_AT_ONCE], tens, room):
                    return -1
        if piece == len(ends):
            source, piece, frame = 0, 0, frame + 1
        length = bounds[frame + 1] - bounds[frame]
        _copy(starts, bounds[frame], length, out, at)
        at += length
        for column in range(len(numbers) + 1):
            length = ends[np.uint64(piece)] - source
            _copy(text, source, length, out, at)
            at, source, piece = at + length, source + length, piece + 1
            cell = (column * ROWS_AT_ONCE + row % ROWS_AT_ONCE) * CELL_BYTES
            if column < len(numbers) and word_at(cells, cell + _COUNT):
                out[np.uint64(at)] = _MINUS
                at = _spell(cells, cell, out, at + (numbers[column, row] < 0))
    return at


@exact_lean_kernel
def _scaled(digits: int, power: int, tens: Floats) -> float:
    """The float nearest to digits * 10^power, or infinity if that is in doubt."""
    if digits < 2**53 and -22 <= power <= 22:  # both are exact, so the one rounding is right
        return float(digits / tens[_REACH - power, 0] if power < 0 else digits * tens[_REACH + power, 0])
    if abs(power) > 250:
        return np.inf
    upper, high = float(digits), tens[_REACH + power, 0]
    rest = _product_error(upper, high) + upper * tens[_REACH + power, 1] + (digits - int(upper)) * high
    product = upper * high
    doubt = 1e-28 * product
    return float(product + rest) if product + (rest + doubt) == product + (rest - doubt) else np.inf


@exact_lean_kernel
def _power(data: Codes, at: int, end: int) -> int:
    """The exponent that follows an e, or one that is out of reach if it is none."""
    is_negative = at < end and data[at] == _MINUS
    at += at < end and (is_negative or data[at] == _PLUS)
    power = 0 if 0 < end - at < 4 else 10**6
    for position in range(at, min(end, at + 3)):
        digit = int(data[position] - _ZERO)
        power = 10 * power + digit if 0 <= digit <= 9 else 10**6
    return -power if is_negative else power


@exact_lean_kernel
def read_numbers(data: Codes, bounds: Ints, tens: Floats, out: Floats) -> None:
    """Read the cells with these starts and ends. An empty one is NaN, and one that is declined is infinite."""
    for row in range(len(out)):
        at, end = bounds[row, 0], bounds[row, 1]
        if at == end:
            out[row] = np.nan
            continue
        is_negative = data[at] == _MINUS
        at += is_negative
        digits, count, point = 0, 0, -1
        while at < end and digits < 9 * 10**17:
            digit = int(data[np.uint64(at)] - _ZERO)
            if 0 <= digit <= 9:
                digits, count = 10 * digits + digit, count + 1
            elif digit == _POINT - _ZERO and point < 0:
                point = count
            else:
                break
            at += 1
        power = point - count if point >= 0 else 0
        if at < end:
            power += _power(data, at + 1, end) if data[at] | 32 == _E and count < 250 else 10**6
        size = _scaled(digits, power, tens) if count else np.inf
        out[row] = -size if is_negative else size
