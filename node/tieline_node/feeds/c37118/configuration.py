"""Configuration frames, CFG-2 and CFG-3: which channels a stream carries, and how they are scaled."""

import math
import struct
from dataclasses import dataclass
from enum import IntFlag
from fractions import Fraction
from typing import Any, NamedTuple

from tieline_node.feeds.c37118.frames import LARGEST, LARGEST_JOINED, LAST_PIECE, OVERHEAD, DamagedError, Kind, Packet

VOLTS_PER_COUNT = 1e-5
POSITIVE_SEQUENCE = 1


class Format(IntFlag):
    """How a PMU writes its numbers. Without a flag they are rectangular and 16-bit."""

    POLAR = 1
    FLOAT_PHASORS = 2
    FLOAT_ANALOGS = 4
    FLOAT_FREQUENCY = 8


class Phasor(NamedTuple):
    """The true phasor is the one sent, times `gain`, turned back by `turn` radians."""

    name: str
    is_current: bool
    gain: float = 1.0
    turn: float = 0.0
    component: int | None = None  # CFG-3 only: 0 to 2 are the zero, positive and negative sequence, 4 to 6 phases


class Analog(NamedTuple):
    """The true value is the one sent, times `gain`, plus `offset`."""

    name: str
    gain: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Pmu:
    """One block of a stream."""

    station: str
    id_code: int
    format: Format
    phasors: tuple[Phasor, ...]
    analogs: tuple[Analog, ...] = ()
    digitals: tuple[str, ...] = ()  # 16 names to a word, from bit 0
    valid_bits: tuple[int, ...] = ()  # a mask per word
    nominal_hz: int = 60
    changes: int = 0

    @property
    def names(self) -> list[str]:
        """The names of all channels, in the order in which they are sent."""
        return [*(phasor.name for phasor in self.phasors), *(analog.name for analog in self.analogs), *self.digitals]


@dataclass(frozen=True)
class Configuration:
    """All that is needed to decode a stream's data frames."""

    time_base: int
    pmus: tuple[Pmu, ...]
    data_rate: int  # frames per second, or if negative seconds per frame

    @property
    def period(self) -> Fraction:
        """The seconds between frames."""
        return Fraction(1, self.data_rate) if self.data_rate > 0 else Fraction(-self.data_rate)

    @property
    def revision(self) -> list[tuple[int, ...]]:
        """What CFG-2 and CFG-3 have in common for as long as they describe the same stream."""
        return [(pmu.id_code, pmu.changes, pmu.format, len(pmu.phasors), len(pmu.names)) for pmu in self.pmus]


class _Reader:
    """Takes fields from a body. No count is believed further than the bytes go."""

    def __init__(self, data: bytes, extended: bool) -> None:
        self._data, self._at, self.extended = data, 0, extended

    def take(self, layout: str) -> tuple[Any, ...]:
        try:
            fields = struct.unpack_from(">" + layout, self._data, self._at)
        except struct.error:
            raise DamagedError("the configuration is cut short") from None
        self._at += struct.calcsize(">" + layout)
        return fields

    def name(self) -> str:
        raw: bytes = self.take(f"{self.take('B')[0] if self.extended else 16}s")[0].partition(b"\0")[0]
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
        return "".join(filter(str.isprintable, text)).strip()

    def finish(self) -> None:
        if self._at != len(self._data):
            raise DamagedError("the configuration is longer than its contents")


def decode_configuration(body: bytes, kind: int) -> Configuration:
    """From the body of a CFG-1 or CFG-2, or the joined pieces of a CFG-3."""
    reader = _Reader(body, kind == Kind.CFG3)
    time_base, count = reader.take("IH")
    pmus = tuple(_read_pmu(reader) for _ in range(count))
    (data_rate,) = reader.take("h")
    reader.finish()
    if not (time_base & 0xFFFFFF and data_rate and pmus):
        raise DamagedError("the configuration has no time base, no rate or no PMU")
    return Configuration(time_base & 0xFFFFFF, pmus, data_rate)


def _read_pmu(reader: _Reader) -> Pmu:
    station = reader.name()
    id_code, bits, phasor_count, analog_count, words = reader.take("H16x4H" if reader.extended else "5H")
    if 2 * phasor_count + analog_count + words > LARGEST // 2:
        raise DamagedError("a PMU has more channels than a frame can hold")
    form = Format(bits & 15)
    names = [[reader.name() for _ in range(count)] for count in (phasor_count, analog_count, 16 * words)]
    phasors = tuple(_read_phasor(reader, name, form) for name in names[0])
    analogs = tuple(_read_analog(reader, name) for name in names[1])
    valid_bits = tuple(reader.take("2xH")[0] for _ in range(words))
    nominal, changes = reader.take("21xHH" if reader.extended else "HH")
    return Pmu(
        station, id_code, form, phasors, analogs, tuple(names[2]), valid_bits, 50 if nominal & 1 else 60, changes
    )


def _read_phasor(reader: _Reader, name: str, form: Format) -> Phasor:
    if reader.extended:
        kind, gain, turn = reader.take("2xBxff")
        if not math.isfinite(gain + turn):
            raise DamagedError("a phasor's scale is not a number")
        return Phasor(name, bool(kind & 8), gain, turn, kind & 7)
    (unit,) = reader.take("I")
    gain = 1.0 if Format.FLOAT_PHASORS in form else (unit & 0xFFFFFF) * VOLTS_PER_COUNT
    return Phasor(name, bool(unit >> 24 & 1), gain)


def _read_analog(reader: _Reader, name: str) -> Analog:
    if not reader.extended:
        # The meaning of CFG-2's scale is left to each user, so the channel map's base has to say it.
        reader.take("4x")
        return Analog(name)
    gain, offset = reader.take("ff")
    if not math.isfinite(gain + offset):
        raise DamagedError("an analog's scale is not a number")
    return Analog(name, gain, offset)


class Pieces:
    """Joins the frames over which a CFG-3 is spread."""

    def __init__(self) -> None:
        self._joined, self._count = bytearray(), 0

    def add(self, body: bytes) -> bytes | None:
        """The whole configuration, once this frame has completed it."""
        index = int.from_bytes(body[:2])
        if index <= 1:
            self._joined, self._count = bytearray(), 0
        in_order = index in (0, self._count + 1) or (index == LAST_PIECE and self._count)
        if not in_order or len(self._joined) > LARGEST_JOINED:
            self._joined, self._count = bytearray(), 0
            raise DamagedError("the pieces of a CFG-3 are out of order or too many")
        self._joined += body[2:]
        self._count += 1
        if index not in (0, LAST_PIECE):
            return None
        whole, self._joined, self._count = bytes(self._joined), bytearray(), 0
        return whole


def configuration_frames(
    configuration: Configuration, kind: Kind, id_code: int, second: int, largest: int = LARGEST
) -> list[bytes]:
    """A configuration on the wire. Only a CFG-3 can take more than one frame."""
    blocks = b"".join(_pmu_bytes(pmu, kind == Kind.CFG3) for pmu in configuration.pmus)
    body = struct.pack(">IH", configuration.time_base, len(configuration.pmus)) + blocks
    bodies = [body + struct.pack(">h", configuration.data_rate)]
    if kind == Kind.CFG3:
        room = largest - OVERHEAD - 2
        pieces = [bodies[0][start : start + room] for start in range(0, len(bodies[0]), room)]
        indices = [*range(1, len(pieces)), LAST_PIECE] if len(pieces) > 1 else [0]
        bodies = [index.to_bytes(2) + piece for index, piece in zip(indices, pieces, strict=True)]
    return [Packet(kind, id_code, second, 0, body).encoded() for body in bodies]


def _pmu_bytes(pmu: Pmu, extended: bool) -> bytes:
    def name(text: str) -> bytes:
        raw = text.encode()[:255]
        return bytes([len(raw)]) + raw if extended else raw[:16].ljust(16)

    counts = len(pmu.phasors), len(pmu.analogs), len(pmu.valid_bits)
    parts = [name(pmu.station), struct.pack(">H16x4H" if extended else ">5H", pmu.id_code, pmu.format, *counts)]
    parts += map(name, pmu.names)
    for phasor in pmu.phasors:
        if extended:
            component = POSITIVE_SEQUENCE if phasor.component is None else phasor.component
            parts.append(struct.pack(">2xBxff", 8 * phasor.is_current | component, phasor.gain, phasor.turn))
        else:
            parts.append(struct.pack(">I", phasor.is_current << 24 | round(phasor.gain / VOLTS_PER_COUNT)))
    parts += (struct.pack(">ff", *analog[1:]) if extended else struct.pack(">I", 1) for analog in pmu.analogs)
    parts += (struct.pack(">2xH", mask) for mask in pmu.valid_bits)
    if extended:
        parts.append(struct.pack(">3fc2i", math.inf, math.inf, math.inf, b"P", 0, 0))
    return b"".join([*parts, struct.pack(">HH", pmu.nominal_hz == 50, pmu.changes)])
