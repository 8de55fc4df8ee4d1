"""Numbers to and from CSV text in bulk, digit for digit as Python has them. What cannot be proved so is declined.

Arrow writes the shortest digits that round-trip, not twelve, and takes several times as long.
"""

import math
from fractions import Fraction
from functools import cache

import numpy as np

from tieline.arrays import Bools, Codes, Floats, Ints
from tieline.compiled import exact_lean_kernel, inlined
from tieline.formats.tables.text_words import put_word, word_at

LONGEST_NUMBER = 19  # -1.23456789012e-123
_REACH = 280  # the powers of ten that are tabled, up and down
_ZERO, _POINT, _MINUS, _PLUS, _E, _COMMA, _NEWLINE = b"0.-+e,\n"
_ZEROS, _ZERO_POINT = (int.from_bytes(text, "little") for text in (b"00000000", b"0.000000"))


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
def _twelve_digits(size: float, tens: Floats) -> tuple[int, int]:
    """A positive number's digits and the first one's power of ten. The digits are 0 if they are in doubt."""
    if not 1e-260 < size < 1e260:
        return 0, 0
    exponent = ((np.float64(size).view(np.int64) >> 52) - 1023) * 78913 >> 18  # times log10(2)
    exponent += size >= tens[_REACH + exponent + 1, 0]
    high, low = tens[_REACH + 11 - exponent, 0], tens[_REACH + 11 - exponent, 1]
    scaled = size * high
    digits = int(scaled)
    beyond_half = scaled - digits - 0.5
    if abs(beyond_half) < 1e-3:
        beyond_half += _product_error(size, high) + size * low
        if low != 0 and abs(beyond_half) < 1e-15:
            return 0, 0
    digits += (beyond_half > 0) | ((beyond_half == 0) & (digits & 1 == 1))
    return (10**11, exponent + 1) if digits == 10**12 else (digits, exponent)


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
def _spell(digits: int, exponent: int, out: Codes, at: int) -> int:
    """Write as `%.12g` does, and return the end."""
    is_plain = -4 <= exponent < 12
    whole = exponent + 1 if is_plain else 1  # digits before the point
    upper = np.int64(np.uint64(digits) // np.uint64(10_000))
    first, last = _eight_digits(int(upper)), _eight_digits(digits - int(upper) * 10_000) >> 32
    put_word(out, at, _ZERO_POINT)
    start, at = at, at + 1 + max(1 - whole, 0)
    put_word(out, at, first)
    put_word(out, at + 8, last)
    # Those before the point have gone one place too far.
    if 0 < whole < 8:
        before = (1 << 8 * whole) - 1
        put_word(out, start, first & before | _POINT << 8 * whole | (first & ~before) << 8)
    elif whole > 0:
        for place in range(start, start + whole):
            out[place] = out[place + 1]
        out[start + whole] = _POINT
    at += 12
    if whole == 12 or last >> 24 == _ZERO:
        while out[at - 1] == _ZERO:
            at -= 1
        at -= int(out[at - 1] == _POINT)
    if is_plain:
        return int(at)
    out[at], out[at + 1] = _E, _MINUS if exponent < 0 else _PLUS
    size = abs(exponent)
    out[at + 2] = _ZERO + size // 100
    at += 2 + (size >= 100)
    out[at], out[at + 1] = _ZERO + size // 10 % 10, _ZERO + size % 10
    return int(at + 2)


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
    start: Codes, start_length: int, text: Codes, ends: Ints, numbers: Floats, tens: Floats, out: Codes
) -> int:
    """Write each row as `start`, and then pieces of `text` with a number between each two. NaN is left out.

    `numbers` has a row per column, and `ends` has where each piece ends. Returns the length, or -1 to decline.
    Whole words are moved, so each text needs 32 bytes of slack.
    """
    at, source, piece = 0, 0, 0
    for row in range(numbers.shape[1]):
        for position in range(0, start_length, 8):
            put_word(out, at + position, word_at(start, position))
        at += start_length
        for column in range(len(numbers) + 1):
            length = ends[np.uint64(piece)] - source
            put_word(out, at, word_at(text, source))
            for position in range(8, length, 8):
                put_word(out, at + position, word_at(text, source + position))
            at, source, piece = at + length, source + length, piece + 1
            value = numbers[column, row] if column < len(numbers) else np.nan
            if math.isnan(value):
                continue
            if value == 0:
                out[at] = _ZERO
                at += 1
                continue
            digits, exponent = _twelve_digits(abs(value), tens)
            if digits == 0:
                return -1
            out[np.uint64(at)] = _MINUS
            at = _spell(digits, exponent, out, at + (value < 0))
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
