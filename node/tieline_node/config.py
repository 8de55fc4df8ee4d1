"""node.json: how a node runs, and whom it talks to. Operators edit this file, or override it from the environment."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from tieline.errors import InputError
from tieline.formats.files import read_bytes
from tieline_node.feeds.config import FeedsConfig
from tieline_node.feeds.mqtt.config import MqttConfig
from tieline_node.keys import KEY_FILE, checked_key

CONFIG_FILE = "node.json"
_PREFIX = "TIELINE_"
_JSON_VALUED = ("neighbours", "public_keys", "collectors", "scada_senders", "feeds", "mqtt")
_IN_PARTS = {"feeds": "--live", "mqtt": "--mqtt"}  # with the option that makes each
_OPTIONAL = ("publish", "http", "store", "mqtt")

PublicKey = Annotated[str, AfterValidator(checked_key)]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
_LATER_SETTINGS = (
    "mqtt",
    "power_deviations_seconds",
    "frames_in_flight",
)


class NodeConfig(BaseModel):
    """Addresses are ZeroMQ endpoints such as tcp://127.0.0.1:15601. Relative paths start at the bundle."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    format_version: Literal[1] = Field(1, description="The version of this file's format.")
    live: bool = Field(False, description="Run as a service, and not once through the recorded frames.")
    listen: str = Field(
        description="Where the neighbours connect, such as `tcp://0.0.0.0:15601`, or `tcp://[::]:15601` for IPv6 too."
    )
    neighbours: dict[str, str] = Field(
        description="Each neighbour's address. A DNS name is looked up at every attempt to connect. "
        "Its IPv4 address is used if it has one, and else its IPv6 address."
    )
    publish: str | None = Field(None, description="The ZeroMQ PUB socket for estimates. Empty turns it off.")
    http: Annotated[str, Field(pattern=r"^.+:\d{1,5}$")] | None = Field(
        None, description="`HOST:PORT` for health checks and metrics. Empty turns it off."
    )
    feeds: FeedsConfig | None = Field(
        None, description="Where readings come from, and the period of frames, which all areas must share."
    )
    mqtt: MqttConfig | None = Field(None, description="A broker from which scans come, or to which estimates go.")

    encrypt: bool = Field(True, description="Use CURVE on every ZeroMQ socket.")
    key_file: str = Field(KEY_FILE, description="The node's secret key, which may be kept anywhere.")
    public_keys: dict[str, PublicKey] = Field({}, description="This area's and its neighbours', by area.")
    collectors: dict[str, PublicKey] = Field({}, description="The public keys that may subscribe, by any name.")
    scada_senders: dict[str, PublicKey] = Field({}, description="The public keys that may send scans, by any name.")

    store: str | None = Field("store.sqlite", description="The file that keeps the estimates. Empty turns it off.")
    retention_seconds: Seconds = Field(
        86400, description="Older estimates are deleted, which frees room within the store's file."
    )
    retention_mb: float = Field(
        1024,
        ge=1,
        le=1e9,
        description="The oldest estimates are deleted beyond this size. A node that starts on a file more than a "
        "quarter larger rewrites it, which needs up to twice this much free space for a while.",
    )
    resume_seconds: Seconds = Field(300, description="A filter's stored state that is older is not used as a prior.")

    assess_every: int = Field(
        1,
        ge=0,
        le=10**9,
        description="Compute deviations and normalized residuals for every Nth frame only, or with 0 never. The other "
        "frames have `assessed` false, and cost `wls` about half as much. A filter has its deviations all the same. "
        "The area that asks for most decides.",
    )
    power_deviations_seconds: float = Field(
        1,
        ge=0,
        le=1e9,
        description="The deviations of flows and injections are worked out for the first assessed frame in each such "
        "span, or with 0 for all. An overload always has its own.",
    )
    frames_in_flight: int = Field(
        1,
        ge=1,
        le=64,
        description="How many frames of `wls`, `linear`, `dc` or `lav` may be under way at once. "
        "The smallest value in the group counts.",
    )
    link_timeout: float = Field(
        1,
        ge=0.05,
        le=600,
        description="The seconds of silence after which neighbours give this node up. "
        "A node raises it by itself to four times its longest computation.",
    )
    step_timeout: Seconds = Field(
        60, description="Seconds to wait for a message from a neighbour that is alive, before the group starts afresh."
    )
    feed_timeout: Seconds = Field(
        0.5,
        description="Seconds that the group waits for this area's frame. After two or three such waits it goes on "
        "without its readings. Keep it above the feed's `window` and the differences between the areas' clocks "
        "and delays.",
    )
    max_backlog: float = Field(
        0.25,
        ge=0,
        le=1e9,
        description="A group that falls more seconds behind skips to the newest frame. The smallest value counts.",
    )
    stale_seconds: Seconds = Field(2, description="An estimate is stale this long after the next one was due.")
    max_message_mb: float = Field(64, ge=0.01, le=2000, description="A peer that sends more at once is disconnected.")
    log_level: Literal["debug", "info", "warning", "error"] = Field("info", description="The least that is logged.")

    @model_validator(mode="after")
    def _replays_alone(self) -> Self:
        if self.feeds and self.feeds.replay and self.mqtt and self.mqtt.scans:
            raise ValueError("a replay cannot be mixed with scans from a broker")
        return self

    def encoded(self) -> bytes:
        """The content of a node.json. Earlier releases refuse later settings, so those appear only if set."""
        unneeded = {name for name in _LATER_SETTINGS if getattr(self, name) == NodeConfig.model_fields[name].default}
        return self.model_dump_json(indent=2, exclude=unneeded).encode() + b"\n"

    def write(self, folder: Path) -> None:
        """Write it into a bundle, whole or not at all."""
        scratch = folder / f".{CONFIG_FILE}"
        scratch.write_bytes(self.encoded())
        scratch.replace(folder / CONFIG_FILE)

    @classmethod
    def read(cls, folder: Path) -> "NodeConfig":
        """Read it from a bundle."""
        path = folder / CONFIG_FILE
        try:
            return cls.model_validate_json(read_bytes(path))
        except ValidationError as error:
            raise InputError(f"{path}: {_faults(error)}.") from None

    def changed(self, source: str, changes: Mapping[str, object]) -> "NodeConfig":
        """With some settings replaced; an empty address or store turns it off. An error names their `source`.

        A name such as `feeds.scada_hold` replaces one part of a setting.
        """
        given = {name: None if name in _OPTIONAL and value == "" else value for name, value in changes.items()}
        for name in [name for name in given if name.partition(".")[0] in _IN_PARTS and "." in name]:
            (whole, _, part), value = name.partition("."), given.pop(name)
            if not isinstance(parts := given.get(whole, getattr(self, whole)), BaseModel | dict):
                raise InputError(f"{source}: {name} has no effect without {_IN_PARTS[whole]}.")
            given[whole] = dict(parts) | {part: None if value == "" else value}
        try:
            return self.model_validate(dict(self) | given)
        except ValidationError as error:
            raise InputError(f"{source}: {_faults(error)}.") from None

    def with_environment(self) -> "NodeConfig":
        """With each setting that has a variable, such as TIELINE_LISTEN, replaced."""
        config = self
        for name, variable in variables().items():
            if (text := os.environ.get(variable)) is None:
                continue
            try:
                value = json.loads(text) if name in _JSON_VALUED and (text or name not in _OPTIONAL) else text
            except ValueError as error:
                raise InputError(f"{variable}: this must be JSON, as in {CONFIG_FILE} ({error}).") from None
            config = config.changed(variable, {name: value})
        return config


def variables() -> dict[str, str]:
    """Each setting's environment variable."""
    return {name: _PREFIX + name.upper() for name in NodeConfig.model_fields if name != "format_version"}


def _faults(error: ValidationError) -> str:
    return "; ".join(
        f"{'.'.join(map(str, fault['loc']))}: {fault['msg'].removeprefix('Value error, ')}".lstrip(": ")
        for fault in error.errors()
    )
