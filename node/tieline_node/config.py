"""node.json: how a node runs, and whom it talks to. Operators edit this file, or override it from the environment."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from tieline.errors import InputError
from tieline.formats.files import read_bytes
from tieline_node.feeds.config import FeedsConfig
from tieline_node.keys import KEY_FILE, checked_key

CONFIG_FILE = "node.json"
_PREFIX = "TIELINE_"
_JSON_VALUED = ("neighbours", "public_keys", "collectors", "scada_senders", "feeds")
_OPTIONAL = ("publish", "http", "store")

PublicKey = Annotated[str, AfterValidator(checked_key)]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
_LATER_SETTINGS = ("frames_in_flight",)


class NodeConfig(BaseModel):
    """Addresses are ZeroMQ endpoints such as tcp://127.0.0.1:15601. Relative paths start at the bundle."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    format_version: Literal[1] = 1
    live: bool = False
    listen: str
    neighbours: dict[str, str]
    publish: str | None = None
    http: Annotated[str, Field(pattern=r"^.+:\d{1,5}$")] | None = None
    feeds: FeedsConfig | None = None

    encrypt: bool = True
    key_file: str = KEY_FILE
    public_keys: dict[str, PublicKey] = {}  # this area's and its neighbours'
    collectors: dict[str, PublicKey] = {}  # who may subscribe
    scada_senders: dict[str, PublicKey] = {}  # who may send scans

    store: str | None = "store.sqlite"
    retention_seconds: Seconds = 86400
    retention_mb: float = Field(1024, ge=1, le=1e9)
    resume_seconds: Seconds = 300

    assess_every: int = Field(1, ge=0, le=10**9)
    frames_in_flight: int = Field(1, ge=1, le=64)
    link_timeout: float = Field(1, ge=0.05, le=600)
    step_timeout: Seconds = 60
    feed_timeout: Seconds = 0.5
    max_backlog: float = Field(0.25, ge=0, le=1e9)
    stale_seconds: Seconds = 2
    max_message_mb: float = Field(64, ge=0.01, le=2000)
    log_level: Literal["debug", "info", "warning", "error"] = "info"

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
        """With some settings replaced; an empty address or store turns it off. An error names their `source`."""
        given = {name: None if name in _OPTIONAL and value == "" else value for name, value in changes.items()}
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
                value = json.loads(text) if name in _JSON_VALUED else text
            except ValueError as error:
                raise InputError(f"{variable}: this must be JSON, as in {CONFIG_FILE} ({error}).") from None
            config = config.changed(variable, {name: value})
        return config


def variables() -> dict[str, str]:
    """Each setting's environment variable."""
    return {name: _PREFIX + name.upper() for name in NodeConfig.model_fields if name != "format_version"}


def _faults(error: ValidationError) -> str:
    return "; ".join(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}".lstrip(": ") for fault in error.errors())
