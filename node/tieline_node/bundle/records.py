"""Files and streams of protobuf messages, each preceded by its length."""

import os
import socket
from typing import BinaryIO

from google.protobuf.message import Message

_PREFIX = 4


def write_record(file: BinaryIO, message: Message) -> None:
    """Append one message."""
    write_bytes(file, message.SerializeToString())


def write_bytes(file: BinaryIO, data: bytes) -> None:
    """Append one message that is already serialized."""
    file.write(as_record(data))


def as_record(data: bytes) -> bytes:
    """A serialized message after its length."""
    return len(data).to_bytes(_PREFIX, "little") + data


def received_record(link: socket.socket) -> bytes | None:
    """Wait for the next message's bytes. None if the stream ends first."""
    prefix = _received(link, _PREFIX)
    return prefix and _received(link, int.from_bytes(prefix, "little"))


def _received(link: socket.socket, size: int) -> bytes | None:
    data = b""
    while len(data) < size:
        if not (more := link.recv(size - len(data), socket.MSG_WAITALL)):
            return None
        data += more
    return data


def read_record(file: BinaryIO) -> bytes | None:
    """The next message's bytes. If it is not all there yet, None, and the position stays."""
    start, prefix = file.tell(), file.read(_PREFIX)
    length = int.from_bytes(prefix, "little")
    if len(prefix) == _PREFIX and start + _PREFIX + length <= os.fstat(file.fileno()).st_size:
        return file.read(length)
    file.seek(start)
    return None
