"""Live readings: PMU streams, IEC 104 stations, SCADA scans or a recording go in, and time-aligned frames come out."""

from importlib import import_module
from typing import TYPE_CHECKING

from tieline_node.feeds.alignment import Aligned
from tieline_node.feeds.channel_map import read_channel_map, share_of
from tieline_node.feeds.config import Channel, Device, FeedsConfig, Replay
from tieline_node.feeds.counters import Counters, DeviceState, DeviceStatus
from tieline_node.feeds.iec104.config import Point, Station
from tieline_node.feeds.mqtt.config import MqttConfig
from tieline_node.feeds.recording import recorded_period

if TYPE_CHECKING:
    from tieline_node.feeds.live import Feeds
    from tieline_node.feeds.scada_sockets import ScadaSender

__all__ = [
    "Aligned",
    "Channel",
    "Counters",
    "Device",
    "DeviceState",
    "DeviceStatus",
    "Feeds",
    "FeedsConfig",
    "MqttConfig",
    "Point",
    "Replay",
    "ScadaSender",
    "Station",
    "read_channel_map",
    "recorded_period",
    "share_of",
]
# Every bundle's settings import this package, but only a live node needs asyncio and the protocols.
_ON_DEMAND = {"Feeds": "live", "ScadaSender": "scada_sockets"}


def __getattr__(name: str) -> object:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_ON_DEMAND[name]}"), name)
