"""frames.pb: an area's recorded readings. Each frame has a checksum that covers its place, and the last is marked."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from google.protobuf.message import DecodeError

from tieline.errors import InputError
from tieline.measurements.meters import Frame
from tieline_node.bundle.model_file import WRITE_AGAIN
from tieline_node.bundle.records import read_record, write_bytes
from tieline_node.wire import codec, report_pb2
from tieline_node.wire.checksums import is_sealed, sealed, unsealed


class FramesWriter:
    """Appends frames to an open file, which is whole only after `finish`."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._held = report_pb2.Frame()  # a recording without frames has only the mark of its end
        self._written = 0

    def append(self, frame: Frame) -> None:
        """Add a frame."""
        if self._held.HasField("values"):
            self._write_held()
        codec.put_frame(self._held, frame)

    def finish(self) -> None:
        """Mark the end."""
        self._held.last = True
        self._write_held()

    def _write_held(self) -> None:
        write_bytes(self._file, sealed(self._held.SerializeToString(), self._written))
        self._held = report_pb2.Frame()
        self._written += 1


def read_frames(path: Path, meters: int) -> Iterator[Frame]:
    """The frames, one at a time. The whole file is checked at once, so that no part of a damaged one is used."""
    with _reading(path) as file:
        for _ in _records(file):
            pass
    return _frames(path, meters)


def _frames(path: Path, meters: int) -> Iterator[Frame]:
    with _reading(path) as file:
        for wire in map(report_pb2.Frame.FromString, _records(file)):
            if wire.last and not wire.HasField("values"):
                return
            frame = codec.get_frame(wire)
            if not frame.values.shape == frame.stds.shape == (meters,):
                raise InputError(f"{path}: its frames are for other meters. {WRITE_AGAIN}")
            yield frame


def _records(file: BinaryIO) -> Iterator[bytes]:
    count, content, has_checksums = 0, b"", False
    while (data := read_record(file)) is not None:
        try:
            content = unsealed(data, count)
            if has_checksums and not is_sealed(data):
                raise ValueError("it has no checksum")
        except ValueError as error:
            raise ValueError(f"frame {count + 1}: {error}") from None
        has_checksums = is_sealed(data)
        count += 1
        yield content
    if file.read(1) or (has_checksums and not report_pb2.Frame.FromString(content).last):
        raise ValueError(f"it is cut short after {count} frames")
    if not count:
        raise ValueError("it is empty")


@contextmanager
def _reading(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). {WRITE_AGAIN}") from None
    except (DecodeError, ValueError) as error:
        raise InputError(f"{path}: the file is damaged ({error}). {WRITE_AGAIN}") from None
