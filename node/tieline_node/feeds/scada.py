"""SCADA scans: what every form of one must be like, and the form of a protobuf message."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from google.protobuf.message import DecodeError

from tieline.arrays import Bools
from tieline.formats.tables.quality import means_good
from tieline.measurements.meters import Meters, MeterType
from tieline_node.feeds.channel_map import MeterIndex
from tieline_node.feeds.held import LARGEST_READING, Scan
from tieline_node.wire import feed_pb2

PROTOCOL_VERSION = 1
LARGEST_SCAN = 8 * 2**20
_SMALLEST_STD = 1e-12
_LONGEST_QUALITY = 64


class Sent(NamedTuple):
    """A scan as it came, in the units of the measurement table. `stds` and `qualities` may be empty."""

    time: float | None
    meters: Sequence[str]
    values: Sequence[float]
    stds: Sequence[float]
    qualities: Sequence[str]


class Checked(NamedTuple):
    """An area's part of a scan."""

    scan: Scan
    unknown: int  # how many other readings the scan held
    is_flagged: bool  # whether a quality has ruled a reading out
    unjudged: str  # one such quality that is not known as bad either


@lru_cache(256)
def _judged(quality: str) -> bool | None:
    return means_good(quality)


def _is_good(quality: str) -> bool | None:
    return _judged(quality) if len(quality) <= _LONGEST_QUALITY else None


def encode_scan(
    values: Mapping[str, float],
    time: datetime | None = None,
    stds: Mapping[str, float] | None = None,
    qualities: Mapping[str, str] | None = None,
) -> bytes:
    """A scan on the wire. Readings go by their meters' ids, in the units of the measurement table."""
    if qualities:  # a node of the first release knows no quality, and would use the value
        values = {meter: value if _is_good(qualities.get(meter, "")) else math.nan for meter, value in values.items()}
    wire = feed_pb2.Scan(protocol_version=PROTOCOL_VERSION, meters=values.keys(), values=values.values())
    if time is not None:
        wire.time = time.timestamp()
    if stds:
        wire.stds.extend(stds.get(meter, math.nan) for meter in values)
    if qualities:
        wire.qualities.extend(qualities.get(meter, "") for meter in values)
    return wire.SerializeToString()


def decode_scan(data: bytes) -> Sent:
    """Raises ValueError for anything but a Scan message."""
    try:
        wire = feed_pb2.Scan.FromString(data)
    except DecodeError:
        raise ValueError("it is not a Scan message") from None
    if wire.protocol_version != PROTOCOL_VERSION:
        raise ValueError(f"its protocol_version is {wire.protocol_version}, not {PROTOCOL_VERSION}")
    count = len(wire.meters)
    if len(wire.values) != count or len(wire.stds) not in (0, count):
        raise ValueError(f"it has {count} meters, {len(wire.values)} values and {len(wire.stds)} stds")
    if len(wire.qualities) not in (0, count):
        raise ValueError(f"it has {count} meters and {len(wire.qualities)} qualities")
    return Sent(wire.time if wire.HasField("time") else None, wire.meters, wire.values, wire.stds, wire.qualities)


class ScanReader:
    """Checks scans for one area. Meters that have a row in the channel map take nothing from them."""

    def __init__(self, meters: Meters, streamed: Bools) -> None:
        self._rows = {name: row for name, row in MeterIndex(meters).unique().items() if not streamed[row]}
        self._scale, self._is_switch = meters.scale, meters.types == MeterType.STATUS
        self._is_setting = meters.are_settings()

    def check(self, sent: Sent, now: float) -> Checked:
        """A scan without a time is of `now`. Any fault raises ValueError for all of it."""
        count, time = len(sent.meters), now if sent.time is None else sent.time
        if not math.isfinite(time):
            raise ValueError("its time is not a number")
        rows = np.array([self._rows.get(name, -1) for name in sent.meters], np.int64)
        ours = np.flatnonzero(rows >= 0)
        rows, is_switch = rows[ours], self._is_switch[rows[ours]]
        qualities = [sent.qualities[at] for at in ours.tolist()] if sent.qualities else []
        ruled_out = [at for at, quality in enumerate(qualities) if not _is_good(quality)]
        with np.errstate(all="ignore"):
            values = np.fromiter(sent.values, float, count)[ours] * self._scale[rows]
            stds = np.fromiter(sent.stds, float, count)[ours] if sent.stds else np.full(len(rows), np.nan)
            stds = np.where(self._is_setting[rows], np.nan, stds * self._scale[rows])
        values[ruled_out] = stds[ruled_out] = np.nan
        for faulty, cause in (
            (np.abs(values) > LARGEST_READING, "has a value that is infinite or absurd"),
            ((stds < _SMALLEST_STD) | (stds > LARGEST_READING), "has a std that is not positive and finite"),
            (is_switch & (values != 0) & (values != 1) & ~np.isnan(values), "is a switch, which reads 1 or 0"),
            (np.bincount(rows)[rows] > 1, "is in it twice"),
        ):
            if faulty.any():
                raise ValueError(f"meter {sent.meters[int(ours[faulty.argmax()])]} {cause}")
        unjudged = next((qualities[at] for at in ruled_out if _is_good(qualities[at]) is None), "")
        return Checked(Scan(time, rows, values, stds), count - len(rows), bool(ruled_out), unjudged[:_LONGEST_QUALITY])
