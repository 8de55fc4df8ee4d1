"""A checksum in front of a serialized message, for all that is kept on disk.

It is the CRC-32 of what follows, as protobuf's field 1000, so that a reader that does not know it skips it.
"""

import zlib

_TAG = b"\xc5\x3e"
_LENGTH = len(_TAG) + 4
# The first release wrote no checksums. Its messages begin with field 1 or 2, which is at least five bits from our tag.
_FIRST_RELEASE_TAGS = b"\x08", b"\x0a", b"\x12"


def sealed(data: bytes, number: int = 0) -> bytes:
    """A message with its checksum. That also covers `number`, the message's place among others."""
    return _seal(data, number) + data


def is_sealed(data: bytes) -> bool:
    """Whether a message must have a checksum, since the first release cannot have written it."""
    return not data.startswith(_FIRST_RELEASE_TAGS)


def unsealed(data: bytes, number: int = 0) -> bytes:
    """The reverse of `sealed`, or ValueError. A message of the first release passes as it is."""
    if not isinstance(data, bytes):  # a damaged row of a store can be of any type
        raise ValueError("it is not a message")
    if not is_sealed(data):
        return data
    if data[:_LENGTH] != _seal(content := data[_LENGTH:], number):
        raise ValueError("its checksum is wrong" if data else "it is empty")
    return content


def _seal(data: bytes, number: int) -> bytes:
    return _TAG + zlib.crc32(data, number % 2**32).to_bytes(4, "little")
