"""A short look at PMU streams and stations, to start a channel map from."""

from collections.abc import Sequence
from typing import Protocol

from tieline.formats.extras import optional
from tieline_node.feeds.c37118.listing import look_at
from tieline_node.feeds.config import Device
from tieline_node.feeds.iec104.config import Station

_COLUMNS = (
    *("meter", "address", "pmu", "channel", "type", "base", "shift_deg", "scale", "offset"),
    *("station", "signal", "reading", "quality"),
)
_ONLY_FOR = {Device: ("pmu", "shift_deg", "station"), Station: ("scale", "offset", "quality")}


class _Seen(Protocol):
    @property
    def summary(self) -> str: ...

    def rows(self) -> list[dict[str, object]]: ...


def channel_listing(devices: Sequence[Device | Station], timeout: float) -> tuple[list[str], dict[str, list[object]]]:
    """One line about each device, and the columns of a channel map without meters."""
    seen = [_seen(device, timeout) for device in devices]
    rows = [row for one in seen for row in one.rows()]
    unneeded = [name for kind, names in _ONLY_FOR.items() if kind not in map(type, devices) for name in names]
    columns = {name: [row.get(name, "") for row in rows] for name in _COLUMNS if name not in unneeded}
    return [one.summary for one in seen], columns


def _seen(device: Device | Station, timeout: float) -> _Seen:
    if isinstance(device, Device):
        return look_at(device, timeout)
    optional("hat.drivers", "iec104", "IEC 104")
    from tieline_node.feeds.iec104.listing import Survey

    return Survey.of(device, timeout)
