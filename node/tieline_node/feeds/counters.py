"""What the feeds have seen, for health checks and metrics."""

from dataclasses import dataclass, field
from enum import StrEnum


class DeviceState(StrEnum):
    """How far a device's session has come."""

    CONNECTING = "connecting"
    CONFIGURING = "configuring"
    STREAMING = "streaming"
    SILENT = "silent"


@dataclass
class DeviceStatus:
    """One stream, station or broker. The counts are of its frames, and only grow."""

    state: DeviceState = DeviceState.CONNECTING
    problem: str = ""  # why it gives no readings, or not all of them
    received: int = 0
    late: int = 0
    damaged: int = 0
    mistimed: int = 0  # stamped too far from this machine's clock
    flagged: int = 0  # with readings that their status word or quality rules out
    reconnections: int = 0
    configurations: int = 0


@dataclass
class Counters:
    """All feeds of one node. The counts only grow."""

    frames: int = 0  # released
    incomplete: int = 0  # released without a device that was waited for
    dropped: int = 0  # pushed out of the full queue
    scans: int = 0
    late_scans: int = 0
    damaged_scans: int = 0
    mistimed_scans: int = 0
    flagged_scans: int = 0
    unknown_readings: int = 0  # in scans, for meters that this area does not take from SCADA
    devices: dict[str, DeviceStatus] = field(default_factory=dict)  # by address

    @property
    def late(self) -> int:
        """PMU frames that came after their frame had gone, and scans that had expired on arrival."""
        return self.late_scans + sum(device.late for device in self.devices.values())

    @property
    def damaged(self) -> int:
        """Frames and scans that could not be decoded."""
        return self.damaged_scans + sum(device.damaged for device in self.devices.values())

    @property
    def mistimed(self) -> int:
        """PMU frames and scans whose time stamp cannot be right."""
        return self.mistimed_scans + sum(device.mistimed for device in self.devices.values())

    @property
    def flagged(self) -> int:
        """Frames and scans with readings that their status or quality rules out."""
        return self.flagged_scans + sum(device.flagged for device in self.devices.values())

    @property
    def reconnections(self) -> int:
        """How often a device's session had to begin again."""
        return sum(device.reconnections for device in self.devices.values())
