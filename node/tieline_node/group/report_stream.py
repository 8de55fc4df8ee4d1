"""A replaying node's reports, over a socket to the process that started it. They leave out the recorded readings."""

import socket
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from typing import IO

import numpy as np

from tieline.measurements.meters import Frame
from tieline.runs import Report
from tieline_node.bundle.folder import Bundle
from tieline_node.bundle.records import as_record, received_record
from tieline_node.wire import report_pb2
from tieline_node.wire.codec import decode_report, encode_report

_HELD_BYTES = 2**23  # of reports that wait in memory
_NO_READINGS = Frame(np.zeros(0), np.zeros(0))


class ReportSender:
    """It never waits for the reader, as the neighbours would count that as solving, or as silence.

    What the reader is not ready for waits in memory, and beyond a few megabytes in the `overflow` file.
    """

    def __init__(self, area: str, link: socket.socket, thread: ThreadPoolExecutor, overflow: IO[bytes]) -> None:
        self._area, self._link, self._thread, self._overflow = area, link, thread, overflow
        self._lock = threading.Lock()
        self._held = 0  # bytes
        self._filed = 0  # bytes in the file; while it has any, later reports follow them
        self._failure: BaseException | None = None

    def send(self, report: Report, recorded: int) -> None:
        """`recorded` counts from 1 the frame of the bundle that has its readings, and is 0 if none has."""
        self.check()
        if recorded:
            report = replace(report, estimate=report.estimate.amended(frame=_NO_READINGS))
        wire = encode_report(self._area, report)
        wire.recorded_frame = recorded
        record = as_record(wire.SerializeToString())
        with self._lock:
            if self._filed:
                self._file(record)
            elif self._held < _HELD_BYTES:
                self._held += len(record)
                self._thread.submit(self._send_held, record).add_done_callback(self._note)
            else:
                self._file(record)
                self._thread.submit(self._send_filed).add_done_callback(self._note)

    def check(self) -> None:
        """Raise if a report could not be sent."""
        if self._failure:
            raise self._failure

    def _note(self, sending: Future[None]) -> None:
        self._failure = self._failure or sending.exception()

    def _file(self, record: bytes) -> None:
        self._overflow.seek(self._filed)
        self._filed += self._overflow.write(record)

    def _send_held(self, record: bytes) -> None:
        self._link.sendall(record)
        with self._lock:
            self._held -= len(record)

    def _send_filed(self) -> None:
        sent = 0
        while True:
            with self._lock:
                self._overflow.seek(sent)
                if not (data := self._overflow.read(min(self._filed - sent, 2**20))):
                    self._filed = 0
                    return
            self._link.sendall(data)
            sent += len(data)


@contextmanager
def sending_reports(area: str, handle: int) -> Iterator[ReportSender]:
    """Over an inherited socket. All are sent by the end of the block, unless a signal ends it."""
    with socket.socket(fileno=handle) as link, tempfile.TemporaryFile() as overflow, ThreadPoolExecutor(1) as thread:
        sender = ReportSender(area, link, thread, overflow)
        try:
            try:
                yield sender
            except Exception:
                thread.shutdown()
                raise
            thread.shutdown()
        finally:
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
    sender.check()


class ReportReceiver:
    """The other end, which takes the readings from the node's bundle."""

    def __init__(self, link: socket.socket, bundle: Bundle) -> None:
        self._link, self._bundle = link, bundle
        self._frames: Iterator[Frame] | None = None
        self._taken = 0

    def receive(self) -> Report | None:
        """Wait for the next. None when no more will come."""
        if (data := received_record(self._link)) is None:
            return None
        report = decode_report(wire := report_pb2.Report.FromString(data))
        if not wire.recorded_frame:
            return report
        self._frames = self._frames or self._bundle.frames()
        frame = next(islice(self._frames, wire.recorded_frame - self._taken - 1, None))
        self._taken = wire.recorded_frame
        return replace(report, estimate=report.estimate.amended(frame=frame))
