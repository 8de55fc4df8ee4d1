"""How the live simulator's devices appear on the network."""

from dataclasses import dataclass
from enum import StrEnum


class Transport(StrEnum):
    """How commands and data travel."""

    TCP = "tcp"
    UDP = "udp"


class Numbers(StrEnum):
    """How the PMUs write their numbers."""

    FLOAT_POLAR = "float-polar"
    FLOAT_RECTANGULAR = "float-rectangular"
    INT_POLAR = "int-polar"
    INT_RECTANGULAR = "int-rectangular"


@dataclass(frozen=True)
class Serving:
    """By default one concentrator per area, over TCP on free ports of loopback."""

    rate: int = 60  # frames per second
    nominal_hz: int = 60
    off_nominal_hz: float = 0.02  # all angles turn by 360 degrees times this each second
    transport: Transport = Transport.TCP
    numbers: Numbers = Numbers.FLOAT_POLAR
    single: bool = False  # each PMU is a stream of its own
    host: str = "127.0.0.1"  # to bind
    advertise: str | None = None  # the host in the channel map; by default the bound one
    port: int = 0  # of the first stream, which the others follow; 0 for any free ones
    scan_seconds: float = 2.0  # between SCADA scans
    iec104: bool = False  # the meters that are no phasors are the points of one station per area
    station_port: int | None = None  # of the first station; by default they follow the streams
