"""Where a node's live readings come from. This is the `feeds` part of node.json."""

from collections import Counter
from typing import Annotated, Literal, Self
from urllib.parse import parse_qsl, urlencode, urlsplit

from pydantic import AfterValidator, AwareDatetime, Discriminator, Field, Tag, ValidationError, model_validator

from tieline.errors import InputError
from tieline_node.feeds.iec104.config import EVERY_STATION, SCHEME, Station
from tieline_node.feeds.settings import Settings, first_fault, not_zero, place

_DEFAULT_PORTS = {"tcp": 4712, "udp": 4713, "udp-listen": 4713}


class Channel(Settings):
    """The source of one meter's readings. The meter's type says whether a phasor's magnitude or angle is meant."""

    meter: str = Field(description="The meter's id.")
    channel: str = Field(
        description="The channel's name, in any case, or `#N` for the PMU's Nth channel, counting phasors, "
        "then analogs, then bits."
    )
    pmu: int | None = Field(
        None, ge=0, le=65535, description="The PMU's own ID code, where a name occurs in several PMUs of a stream."
    )
    base: Annotated[float | None, AfterValidator(not_zero)] = Field(
        None,
        description="The channel's value at 1 pu. Without it, a voltage is in volts to neutral and a current in "
        "amperes, on the bus's base kV, and an analog is in its meter's unit. Line-to-line volts need 1000 times the "
        "base kV. -1 inverts a switch's bit, and a negative base reverses a `p` or `q`.",
    )
    shift_deg: float = Field(
        0.0, description="Added to an angle: 180 for a current that is measured towards the bus, and 120 for phase B."
    )


class Device(Settings):
    """One IEEE C37.118 stream, from a PMU or a concentrator."""

    protocol: Literal["tcp", "udp", "udp-listen"] = Field(
        "tcp",
        description="With `udp-listen` the device sends unasked, and nothing is decoded until it sends its "
        "configuration. With the others, UDP data from any other host is ignored.",
    )
    host: str = Field(min_length=1, description="The device; with udp-listen, our own address or a multicast group.")
    port: int = Field(4712, ge=1, le=65535, description="In an address it defaults to 4712, or to 4713 for UDP.")
    id_code: int = Field(ge=0, le=65535, description="The stream's ID code. A device ignores requests with another.")
    data_port: int | None = Field(None, ge=1, le=65535, description="Our UDP port, if the device sends to a set one.")
    cfg: int | None = Field(
        None, ge=2, le=3, description="Use only CFG-2 or CFG-3. By default CFG-3 is asked for, and then CFG-2."
    )
    channels: tuple[Channel, ...] = Field((), description="Its rows of the channel map.")

    @property
    def address(self) -> str:
        """The form that `parse` reads."""
        query = urlencode(self.model_dump(include={"data_port", "cfg"}, exclude_none=True))
        return f"{self.protocol}://{place(self.host, self.port)}/{self.id_code}" + (f"?{query}" if query else "")

    @classmethod
    def parse(cls, address: str) -> Self:
        """From an address such as tcp://10.0.0.7:4712/60, in which 60 is the stream's ID code."""
        try:
            parts = urlsplit(address if "://" in address else f"tcp://{address}")
            if parts.scheme not in _DEFAULT_PORTS:
                raise ValueError("the protocol must be tcp, udp, udp-listen or iec104")
            if not parts.path.strip("/"):
                raise ValueError("it lacks the stream's ID code, without which a device does not answer")
            options = dict(parse_qsl(parts.query, keep_blank_values=True))
            if set(options) - {"data_port", "cfg"}:
                raise ValueError("the only options are data_port and cfg")
            port = _DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
            where = {"protocol": parts.scheme, "host": parts.hostname or "", "port": port}
            return cls.model_validate(where | {"id_code": parts.path.strip("/")} | options)
        except ValidationError as error:
            cause = first_fault(error)
        except ValueError as error:
            cause = str(error)
        raise InputError(f"{address!r} is not a device's address: {cause}. Write it like tcp://HOST:4712/IDCODE.")


def is_station(address: str) -> bool:
    """Whether an address is meant as an IEC 104 station's."""
    return address.lower().startswith(f"{SCHEME}:")


def parse_address(address: str) -> Device | Station:
    """The PMU stream or the station that an address of a channel map names."""
    return Station.parse(address) if is_station(address) else Device.parse(address)


def _kind(device: object) -> str:
    protocol = device.get("protocol") if isinstance(device, dict) else getattr(device, "protocol", None)
    return "station" if protocol == SCHEME else "pmu"


AnyDevice = Annotated[Annotated[Device, Tag("pmu")] | Annotated[Station, Tag("station")], Discriminator(_kind)]


class Replay(Settings):
    """The bundle's recorded frames at their own pace, gaps included, with present-day times.

    The clock alone decides which is due, so areas that start at different moments play the same one.
    """

    loop: bool = Field(True, description="Play them over and over.")
    start: AwareDatetime | None = Field(None, description="When the first frame is due. A loop needs none.")

    @model_validator(mode="after")
    def _starts_together(self) -> Self:
        if not self.loop and self.start is None:
            raise ValueError("a replay that does not loop needs a start time, the same in all areas")
        return self


class FeedsConfig(Settings):
    """Times are in seconds."""

    period: float = Field(
        1.0, ge=1e-3, le=86400, description="Between frames, and the same in all areas. 0.0167 is taken as 1/60."
    )
    window: float = Field(
        0.05,
        ge=0,
        le=60,
        description="How long a frame waits after its first reading. Make it longer than the spread of the delays.",
    )
    max_skew: float = Field(
        10.0,
        gt=0,
        description="A PMU frame stamped further from this machine's clock is dropped, as is a scan that far ahead. "
        "Keep the clock set, with NTP for example. A PMU whose stamps jump more than 0.25 s into the future is "
        "believed only once it has stayed there this long. Published times never go back, so once a wrong clock was "
        "believed, its return costs as many seconds as it was ahead.",
    )
    trust_clocks: bool = Field(
        False,
        description="Use a PMU even if it has lost UTC, was sorted by arrival, or reports a failed clock or a time "
        "error above 100 µs, in its status word or the frame's time quality. This is for laboratory PMUs without a "
        "time source, whose angles are not comparable.",
    )
    devices: tuple[AnyDevice, ...] = Field(
        (), description="The area's share of the channel map: PMU streams and IEC 104 stations."
    )
    scada: str | None = Field(None, description="The ZeroMQ address to bind for SCADA scans.")
    scada_hold: float = Field(
        10.0,
        ge=0,
        description="How long a scanned reading is used after its time, and a station's after its link was lost. "
        "With 0 it is in one frame only.",
    )
    replay: Replay | None = Field(None, description="Play the recording, in place of all other feeds.")
    queue: int = Field(
        64, ge=1, le=4096, description="The released frames that may wait. Then the oldest is dropped and counted."
    )

    @model_validator(mode="after")
    def _one_source_each(self) -> Self:
        if self.replay and (self.devices or self.scada):
            raise ValueError("a replay cannot be mixed with devices or a SCADA input")
        meters = Counter(channel.meter for device in self.devices for channel in device.channels)
        for kind, uses in (("meter", meters), ("device", Counter(device.address for device in self.devices))):
            for name, count in uses.items():
                if count > 1:
                    raise ValueError(f"{kind} {name} is listed {count} times")
        check_stations([device for device in self.devices if isinstance(device, Station)])
        return self


def check_stations(stations: list[Station]) -> None:
    """Raise ValueError unless each has a common address, and those that share a connection agree on it."""
    first: dict[object, Station] = {}
    for station in stations:
        if station.common_address == EVERY_STATION:
            raise ValueError(f"the station at {station.places[0]} lacks its common address")
        if (other := first.setdefault(station.places[0], station)).link != station.link:
            raise ValueError(f"{station.address} and {other.address} share a connection, so need the same options")
