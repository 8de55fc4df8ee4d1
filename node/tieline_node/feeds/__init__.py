"""Live readings: PMU streams, SCADA scans or a recording go in, and time-aligned frames come out."""

from tieline_node.feeds.alignment import Aligned
from tieline_node.feeds.channel_map import read_channel_map, share_of
from tieline_node.feeds.config import Channel, Device, FeedsConfig, Replay
from tieline_node.feeds.counters import Counters, DeviceState, DeviceStatus
from tieline_node.feeds.live import Feeds
from tieline_node.feeds.recording import recorded_period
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
    "Replay",
    "ScadaSender",
    "read_channel_map",
    "recorded_period",
    "share_of",
]
