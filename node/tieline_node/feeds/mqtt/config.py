"""The `mqtt` part of node.json."""

from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from tieline.errors import listed
from tieline_node.feeds.settings import Settings, place

USERNAME, PASSWORD = "TIELINE_MQTT_USERNAME", "TIELINE_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


class MqttConfig(Settings):
    """One broker, which speaks MQTT 3.1.1. In a topic, `{area}` stands for the node's name.

    Relative paths start at the bundle. The files are read again for every connection.
    """

    broker: str = Field(description="`mqtts://HOST:8883` with TLS, or `mqtt://HOST:1883` without.")
    scans: str | None = Field(None, min_length=1, description="The topic to read scans from. It may have `+` and `#`.")
    estimates: str | None = Field(None, min_length=1, description="The topic to publish estimates on.")
    tables: tuple[str, ...] = Field(
        ("state", "flows", "violations"),
        description="The result tables that each estimate carries, as a list or with commas.",
    )
    interval: float = Field(
        0,
        ge=0,
        le=1e9,
        description="Publish only the first frame in each span of so many seconds, or with 0 every one. "
        "Writing JSON takes the node's processor time, so set it for a large area at a high rate.",
    )
    login_file: str | None = Field(
        None,
        description="A file with the user name on its first line and the password on its second. "
        f"{USERNAME} and {PASSWORD} come before it.",
    )
    ca_file: str | None = Field(
        None, description="The PEM certificates that vouch for the broker; by default the system's."
    )
    cert_file: str | None = Field(None, description="Our own PEM certificate, for a broker that asks for one.")
    key_file: str | None = Field(None, description="That certificate's private key, without a passphrase.")
    keepalive: int = Field(
        10, ge=1, le=3600, description="Seconds between signs of life. A silent broker is given up after twice that."
    )

    @field_validator("tables", mode="before")
    @classmethod
    def _from_a_list(cls, tables: object) -> object:
        return [name.strip() for name in tables.split(",")] if isinstance(tables, str) else tables

    @field_validator("tables")
    @classmethod
    def _are_known(cls, tables: tuple[str, ...]) -> tuple[str, ...]:
        from tieline.formats.results.files import TABLES  # every command reads node.json, and few need this

        if unknown := [name for name in tables if name not in TABLES]:
            raise ValueError(f"there is no table {unknown[0]!r}, only {listed(list(TABLES), 20)}")
        return tables

    @field_validator("broker")
    @classmethod
    def _is_an_address(cls, broker: str) -> str:
        if "@" in broker:
            raise ValueError(f"a login does not belong in the address. Use login_file, or {USERNAME} and {PASSWORD}")
        parts = urlsplit(broker)
        if parts.scheme not in _PORTS or not parts.hostname or parts.path.strip("/") or parts.query or parts.port == 0:
            raise ValueError("write it like mqtts://HOST:8883, or like mqtt://HOST:1883 for a broker without TLS")
        return f"{parts.scheme}://{place(parts.hostname, parts.port or _PORTS[parts.scheme])}"

    @field_validator("scans", "estimates")
    @classmethod
    def _is_a_topic(cls, topic: str | None) -> str | None:
        text = (topic or "").replace("{area}", "area")
        levels = text.split("/")
        if not text.isprintable() or "{" in text or "://" in text or len(text) > 1024:
            raise ValueError("write a topic like grid/{area}/scans, in which only {area} is replaced")
        if "#" in levels[:-1] or any(len(level) > 1 and set(level) & set("+#") for level in levels):
            raise ValueError("+ stands for one whole level of a topic, and # for all the last ones")
        return topic

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if not (self.scans or self.estimates):
            raise ValueError("it needs a topic for scans, for estimates, or for both")
        if set(self.estimates or "") & set("+#"):
            raise ValueError("the topic for estimates cannot have + or #")
        if self.scans and self.estimates and _matches(self.scans, self.estimates):
            raise ValueError("the node would read its own estimates as scans. Give them a topic apart")
        if not self.is_encrypted and (self.ca_file or self.cert_file or self.key_file):
            raise ValueError("ca_file, cert_file and key_file are for a broker at mqtts://")
        if bool(self.cert_file) != bool(self.key_file):
            raise ValueError("cert_file and key_file go together")
        return self

    @property
    def is_encrypted(self) -> bool:
        """Whether it uses TLS."""
        return self.broker.startswith("mqtts:")

    @property
    def place(self) -> tuple[str, int]:
        """The broker's host and port."""
        parts = urlsplit(self.broker)
        return str(parts.hostname), parts.port or 0


def topic_of(topic: str, area: str) -> str:
    """An area's own. The characters of its name that mean something in a topic become `_`."""
    return topic.replace("{area}", area.translate(dict.fromkeys(b"/+#", "_")))


def _matches(pattern: str, topic: str) -> bool:
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(one in ("+", level) for one, level in zip(wanted, levels, strict=True))
