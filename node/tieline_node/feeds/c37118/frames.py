"""The envelope that all frames share, and finding frames in a stream of bytes."""

import re
import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

from tieline.exchange.messages import quickly

_HEADER = struct.Struct(">BBHHII")
HEADER_SIZE, OVERHEAD, LARGEST = _HEADER.size, _HEADER.size + 2, 0xFFFF
# The checksums that may fail in one piece of input before the rest is given up, which bounds the work on noise.
_MOST_FAILURES = 32
_DATA_STARTS = b"\xaa\x01", b"\xaa\x02"
LAST_PIECE, LARGEST_JOINED = 0xFFFF, 4 << 20  # of a CFG-3


class DamagedError(ValueError):
    """Bytes that break the protocol."""


class Kind(IntEnum):
    """The type of a frame."""

    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    """What a client can ask of a device."""

    STOP = 1
    START = 2
    HEADER = 3
    CFG1 = 4
    CFG2 = 5
    CFG3 = 6


class Packet(NamedTuple):
    """A frame of the protocol. Its time is `second` + `fraction` / the configuration's time base."""

    kind: int
    id_code: int
    second: int
    fraction: int
    body: bytes
    time_quality: int = 0

    def encoded(self) -> bytes:
        """The bytes on the wire."""
        sync = self.kind << 4 | (2 if self.kind == Kind.CFG3 else 1)
        stamp = self.second, self.time_quality << 24 | self.fraction
        data = _HEADER.pack(0xAA, sync, len(self.body) + OVERHEAD, self.id_code, *stamp) + self.body
        return data + crc_hqx(data, 0xFFFF).to_bytes(2)


def command(id_code: int, what: Command, second: int) -> bytes:
    """A command frame."""
    return Packet(Kind.COMMAND, id_code, second, 0, what.to_bytes(2)).encoded()


class Framer:
    """Cuts a stream into the frames whose checksum holds. After damage it goes on with the next whole frame."""

    _START = re.compile(rb"\xaa[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52]")

    def __init__(self, id_code: int) -> None:
        self._rest, self._id_code = b"", id_code.to_bytes(2)
        self._skipping = False
        self._unchecked, self._pieces = bytearray(), 0  # a CFG-3 whose only checksum is yet to come
        self.damaged = 0  # stretches of bytes that were skipped

    def feed(self, piece: bytes) -> list[Packet]:
        """The frames that this piece completes."""
        data, packets, failures = self._rest + piece, [], 0
        is_one_frame = len(data) >= OVERHEAD and data[2] << 8 | data[3] == len(data) and data[:2] in _DATA_STARTS
        if is_one_frame and not crc_hqx(data, 0xFFFF):  # as nearly always
            self._rest, self._skipping = b"", False
            return [_opened(data)]
        used = search = 0
        unfinished: int | None = None
        while failures < _MOST_FAILURES and (found := self._START.search(data, search)):
            start, search = found.start(), found.start() + 1
            size, id_code = int.from_bytes(data[start + 2 : start + 4]), data[start + 4 : start + 6]
            if len(data) - start < max(size, OVERHEAD):
                # Its size may be the damaged part, so a whole frame of our stream behind it overrules it.
                unfinished = start if unfinished is None else unfinished
            elif size < OVERHEAD or (unfinished is not None and id_code != self._id_code):
                continue
            elif (found_here := self._checked(data[start : start + size])) is None:
                failures += 1
            else:
                self._skip(start - used)
                packets += found_here
                used = search = start + size
                self._skipping, unfinished = False, None
        if unfinished is None or failures >= _MOST_FAILURES:
            unfinished = max(used, len(data) - data.endswith(b"\xaa"))
        self._skip(unfinished - used)
        self._rest = data[unfinished:]
        return packets

    def datagram(self, data: bytes) -> list[Packet]:
        """The frames of one datagram, which no later one continues."""
        packets = self.feed(data)
        self._skip(len(self._rest))
        self._rest, self._skipping = b"", False
        return packets

    def _checked(self, frame: bytes) -> list[Packet] | None:
        """What a frame completes, or None if it is damaged.

        openPDC gives the pieces of a CFG-3 no checksums. The last ends with one over the whole of the first piece
        and what follows the index in the others. They come out here as one packet.
        """
        if not crc_hqx(frame, 0xFFFF):
            return [_opened(frame)]
        if frame[1] >> 4 != Kind.CFG3 or frame[4:6] != self._id_code:
            return None
        index = int.from_bytes(frame[HEADER_SIZE : HEADER_SIZE + 2])
        if index == 1:
            self._unchecked, self._pieces = bytearray(frame), 1
        elif self._pieces and index in (self._pieces + 1, LAST_PIECE) and len(self._unchecked) < LARGEST_JOINED:
            self._unchecked += frame[HEADER_SIZE + 2 :]
            self._pieces += 1
        else:
            return None
        if index != LAST_PIECE:
            return []
        whole, self._unchecked, self._pieces = bytes(self._unchecked), bytearray(), 0
        if crc_hqx(whole, 0xFFFF):
            return None
        packet = _opened(whole)
        return [packet._replace(body=bytes(2) + packet.body[2:])]

    def _skip(self, count: int) -> None:
        if count and not self._skipping:
            self.damaged, self._skipping = self.damaged + 1, True


def _opened(frame: bytes) -> Packet:
    _, sync, _, id_code, second, stamp = _HEADER.unpack_from(frame)
    return quickly(Packet, (sync >> 4, id_code, second, stamp & 0xFFFFFF, frame[HEADER_SIZE:-2], stamp >> 24))
