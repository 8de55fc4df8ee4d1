"""SCADA scans as protobuf messages: writing them, and checking those that arrive."""

import math
from collections.abc import Mapping
from datetime import datetime

import numpy as np
from google.protobuf.message import DecodeError

from tieline.arrays import Bools
from tieline.measurements.meters import Meters, MeterType
from tieline_node.feeds.channel_map import MeterIndex
from tieline_node.feeds.held import LARGEST_READING, Scan
from tieline_node.wire import feed_pb2

PROTOCOL_VERSION = 1
LARGEST_SCAN = 8 * 2**20
_SMALLEST_STD = 1e-12


def encode_scan(
    values: Mapping[str, float], time: datetime | None = None, stds: Mapping[str, float] | None = None
) -> bytes:
    """A scan on the wire. Readings go by their meters' ids, in the units of the measurement table."""
    wire = feed_pb2.Scan(protocol_version=PROTOCOL_VERSION, meters=values.keys(), values=values.values())
    if time is not None:
        wire.time = time.timestamp()
    if stds:
        wire.stds.extend(stds.get(meter, math.nan) for meter in values)
    return wire.SerializeToString()


class ScanReader:
    """Decodes scans for one area. Meters that are fed by a PMU channel take nothing from them."""

    def __init__(self, meters: Meters, streamed: Bools) -> None:
        self._rows = {name: row for name, row in MeterIndex(meters).unique().items() if not streamed[row]}
        self._scale, self._is_switch = meters.scale, meters.types == MeterType.STATUS
        self._is_setting = meters.are_settings()

    def decode(self, data: bytes, now: float) -> tuple[Scan, int]:
        """The area's readings, and how many others the scan held. Any fault raises ValueError for all of it."""
        try:
            wire = feed_pb2.Scan.FromString(data)
        except DecodeError:
            raise ValueError("it is not a Scan message") from None
        if wire.protocol_version != PROTOCOL_VERSION:
            raise ValueError(f"its protocol_version is {wire.protocol_version}, not {PROTOCOL_VERSION}")
        count, time = len(wire.meters), wire.time if wire.HasField("time") else now
        if len(wire.values) != count or len(wire.stds) not in (0, count):
            raise ValueError(f"it has {count} meters, {len(wire.values)} values and {len(wire.stds)} stds")
        if not math.isfinite(time):
            raise ValueError("its time is not a number")
        rows = np.array([self._rows.get(name, -1) for name in wire.meters], np.int64)
        ours = np.flatnonzero(rows >= 0)
        rows, is_switch = rows[ours], self._is_switch[rows[ours]]
        with np.errstate(all="ignore"):
            values = np.fromiter(wire.values, float, count)[ours] * self._scale[rows]
            stds = np.fromiter(wire.stds, float, count)[ours] if wire.stds else np.full(len(rows), np.nan)
            stds = np.where(self._is_setting[rows], np.nan, stds * self._scale[rows])
        for faulty, cause in (
            (np.abs(values) > LARGEST_READING, "has a value that is infinite or absurd"),
            ((stds < _SMALLEST_STD) | (stds > LARGEST_READING), "has a std that is not positive and finite"),
            (is_switch & ~np.isin(values, (0, 1)) & ~np.isnan(values), "is a switch, which reads 1 or 0"),
            (np.bincount(rows)[rows] > 1, "is in it twice"),
        ):
            if faulty.any():
                raise ValueError(f"meter {wire.meters[int(ours[faulty.argmax()])]} {cause}")
        return Scan(time, rows, values, stds), count - len(rows)
