"""Files of protobuf messages, each preceded by its length."""

import os
from typing import BinaryIO

from google.protobuf.message import Message

_PREFIX = 4


def write_record(file: BinaryIO, message: Message) -> None:
    """Append one message."""
    write_bytes(file, message.SerializeToString())


def write_bytes(file: BinaryIO, data: bytes) -> None:
    """Append one message that is already serialized."""
    file.write(len(data).to_bytes(_PREFIX, "little") + data)


def read_record(file: BinaryIO) -> bytes | None:
    """The next message's bytes. If it is not all there yet, None, and the position stays."""
    start, prefix = file.tell(), file.read(_PREFIX)
    length = int.from_bytes(prefix, "little")
    if len(prefix) == _PREFIX and start + _PREFIX + length <= os.fstat(file.fileno()).st_size:
        return file.read(length)
    file.seek(start)
    return None
