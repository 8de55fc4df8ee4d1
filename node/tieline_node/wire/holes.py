"""The kinds of field that have a fixed size in protobuf's bytes, and so can be filled in without encoding anew.

Both directions raise ValueError or struct.error for whatever is not plain, which then goes the general way.
"""

import math
import struct
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Array

_MORE_FOLLOWS, _TOP_BITS = 0x0080808080808080, 0x8080808080808080


class Hole(NamedTuple):
    """`samples` are two values whose bytes differ from the first on."""

    write: Callable[[Any], bytes]
    read: Callable[[bytes], Any]
    samples: tuple[Any, Any]


def _number(code: str) -> Hole:
    form = struct.Struct(code)

    def read(data: bytes) -> float:
        number: float = form.unpack(data)[0]
        if not math.isfinite(number):
            raise ValueError
        return number

    return Hole(form.pack, read, (read(b"\x11" * form.size), read(b"\x22" * form.size)))


def _write_counter(count: int) -> bytes:
    """A varint of eight bytes, seven bits in each. Protobuf allows the zeros that pad it."""
    if count >> 56:
        raise ValueError
    bits = count & 0xFFFFFFF | count >> 28 << 32
    bits = bits & 0x00003FFF00003FFF | (bits & 0x0FFFC0000FFFC000) << 2
    bits = bits & 0x007F007F007F007F | (bits & 0x3F803F803F803F80) << 1
    return (bits | _MORE_FOLLOWS).to_bytes(8, "little")


def _read_counter(data: bytes) -> int:
    bits = int.from_bytes(data, "little")
    if bits & _TOP_BITS != _MORE_FOLLOWS:
        raise ValueError
    bits = bits & 0x007F007F007F007F | (bits & 0x7F007F007F007F00) >> 1
    bits = bits & 0x00003FFF00003FFF | (bits & 0x3FFF00003FFF0000) >> 2
    return bits & 0xFFFFFFF | bits >> 32 << 28


DOUBLE, SINGLE = _number("<d"), _number("<f")
COUNTER = Hole(_write_counter, _read_counter, (2**49 + 1, 2**49 + 2))


def doubles(count: int) -> Hole:
    """A list of so many."""
    form = struct.Struct(f"<{count}d")

    def read(data: bytes) -> list[float]:
        numbers = form.unpack(data)
        if not math.isfinite(sum(numbers)):
            raise ValueError
        return list(numbers)

    first, second = DOUBLE.samples
    return Hole(lambda numbers: form.pack(*numbers), read, ([first] * count, [second] * count))


def array_like(like: Array) -> Hole:
    """An array's numbers. Its shape and type are not checked here."""
    shape, dtype = like.shape, like.dtype

    def read_numbers(data: bytes) -> Array:
        # Eight bytes that end in one of these are not finite, or beyond 1e303, or a negative integer.
        if 0x7F in (highest := data[7::8]) or 0xFF in highest:
            raise ValueError
        return np.ndarray(shape, dtype, bytearray(data))

    def read_flags(data: bytes) -> Array:
        if data.translate(None, b"\0\1"):
            raise ValueError
        return np.ndarray(shape, dtype, bytearray(data))

    first, second = (np.ndarray(shape, dtype, byte * like.nbytes) for byte in (b"\0", b"\1"))
    return Hole(np.ndarray.tobytes, read_flags if dtype.kind == "b" else read_numbers, (first, second))


def time_like(like: datetime) -> Hole:
    """A time in ISO 8601, of the same length."""
    length = len(like.isoformat())

    def write(time: datetime) -> bytes:
        if len(text := time.isoformat()) != length:
            raise ValueError
        return text.encode()

    samples = like.replace(year=1600), like.replace(year=2400)
    return Hole(write, lambda data: datetime.fromisoformat(data.decode()), samples)
