"""Where a node's live readings come from. This is the `feeds` part of node.json."""

from collections import Counter
from typing import Literal, Self
from urllib.parse import parse_qsl, urlencode, urlsplit

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from tieline.errors import InputError

_DEFAULT_PORTS = {"tcp": 4712, "udp": 4713, "udp-listen": 4713}


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Channel(_Model):
    """The source of one meter's readings. The meter's type says whether a phasor's magnitude or angle is meant."""

    meter: str = Field(description="The meter's id.")
    channel: str = Field(description="The channel's name, or #N for the PMU's Nth channel.")
    pmu: int | None = Field(None, ge=0, le=65535, description="The PMU's own ID code, within a concentrator's stream.")
    base: float | None = Field(None, description="The channel's value at 1 pu; -1 inverts a switch's bit.")
    shift_deg: float = Field(0.0, description="Added to an angle.")

    @field_validator("base")
    @classmethod
    def _not_zero(cls, base: float | None) -> float | None:
        if base == 0:
            raise ValueError("it cannot be 0")
        return base


class Device(_Model):
    """One IEEE C37.118 stream, from a PMU or a concentrator."""

    protocol: Literal["tcp", "udp", "udp-listen"] = Field("tcp", description="How the device is reached.")
    host: str = Field(min_length=1, description="The device; with udp-listen, our own address or a multicast group.")
    port: int = Field(4712, ge=1, le=65535, description="The device's port; with udp-listen, our own.")
    id_code: int = Field(ge=0, le=65535, description="The stream's ID code.")
    data_port: int | None = Field(None, ge=1, le=65535, description="Our UDP port, if the device sends to a set one.")
    cfg: int | None = Field(None, ge=2, le=3, description="Use only CFG-2 or CFG-3; by default CFG-3 if it is offered.")
    channels: tuple[Channel, ...] = Field((), description="The source of each meter that it feeds.")

    @property
    def address(self) -> str:
        """The form that `parse` reads."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        query = urlencode(self.model_dump(include={"data_port", "cfg"}, exclude_none=True))
        return f"{self.protocol}://{host}:{self.port}/{self.id_code}" + (f"?{query}" if query else "")

    @classmethod
    def parse(cls, address: str) -> Self:
        """From an address such as tcp://10.0.0.7:4712/60, in which 60 is the stream's ID code."""
        try:
            parts = urlsplit(address if "://" in address else f"tcp://{address}")
            if parts.scheme not in _DEFAULT_PORTS:
                raise ValueError("the protocol must be tcp, udp or udp-listen")
            if not parts.path.strip("/"):
                raise ValueError("it lacks the stream's ID code, without which a device does not answer")
            options = dict(parse_qsl(parts.query, keep_blank_values=True))
            if set(options) - {"data_port", "cfg"}:
                raise ValueError("the only options are data_port and cfg")
            port = _DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
            place = {"protocol": parts.scheme, "host": parts.hostname or "", "port": port}
            return cls.model_validate(place | {"id_code": parts.path.strip("/")} | options)
        except ValidationError as error:
            cause = first_fault(error)
        except ValueError as error:
            cause = str(error)
        raise InputError(f"{address!r} is not a device's address: {cause}. Write it like tcp://HOST:4712/IDCODE.")


class Replay(_Model):
    """The bundle's recorded frames at real speed. The clock alone decides which is due, so all areas agree."""

    loop: bool = Field(True, description="Begin again at the end.")
    start: AwareDatetime | None = Field(None, description="When the first frame is due. A loop needs none.")

    @model_validator(mode="after")
    def _starts_together(self) -> Self:
        if not self.loop and self.start is None:
            raise ValueError("a replay that does not loop needs a start time, the same in all areas")
        return self


class FeedsConfig(_Model):
    """Times are in seconds."""

    period: float = Field(1.0, ge=1e-3, le=86400, description="Between frames; the same in all areas.")
    window: float = Field(0.05, ge=0, le=60, description="How long a frame waits after its first reading.")
    max_skew: float = Field(10.0, gt=0, description="How far a PMU's time stamp may lie from this machine's clock.")
    trust_clocks: bool = Field(False, description="Use readings even if their PMU says that its clock is off.")
    devices: tuple[Device, ...] = Field((), description="The area's share of the channel map.")
    scada: str | None = Field(None, description="The ZeroMQ address to bind for SCADA scans.")
    scada_hold: float = Field(10.0, ge=0, description="How long after its time a SCADA reading is used.")
    replay: Replay | None = Field(None, description="Play the bundle's recording, in place of other feeds.")
    queue: int = Field(64, ge=1, le=4096, description="How many frames may wait to be estimated.")

    @model_validator(mode="after")
    def _one_source_each(self) -> Self:
        if self.replay and (self.devices or self.scada):
            raise ValueError("a replay cannot be mixed with devices or a SCADA input")
        meters = Counter(channel.meter for device in self.devices for channel in device.channels)
        for kind, uses in (("meter", meters), ("device", Counter(device.address for device in self.devices))):
            for name, count in uses.items():
                if count > 1:
                    raise ValueError(f"{kind} {name} is listed {count} times")
        return self


def first_fault(error: ValidationError) -> str:
    """The field and cause of a validation error, as part of a sentence."""
    fault = error.errors()[0]
    cause = fault["msg"].removeprefix("Value error, ")
    return f"{fault['loc'][0]} is {fault['input']!r}, but {cause[0].lower()}{cause[1:]}"
