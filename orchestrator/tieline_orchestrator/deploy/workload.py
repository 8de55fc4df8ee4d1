"""What one container needs, whichever system runs it."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from tieline_node.bundle.cards import PEERS_FOLDER

# The image's user and folders.
USER = 10001
FILES, KEY, STORE = "/etc/tieline/bundle", "/etc/tieline/key/secret.key", "/var/lib/tieline"
SECRETS = KEY.rpartition("/")[0]
STORE_FILE, CARDS = f"{STORE}/store.sqlite", f"{FILES}/{PEERS_FOLDER}"
LINK_PORT, PUBLISH_PORT, SCADA_PORT, HTTP_PORT = 15601, 15602, 15603, 8080
# Stands for whoever sends readings unasked, as their addresses are in no bundle.
FEEDS = "feeds"

Protocol = Literal["TCP", "UDP"]


class Port(NamedTuple):
    """A port that a container listens on."""

    name: str
    number: int
    protocol: Protocol = "TCP"


class Call(NamedTuple):
    """A connection that a container opens, to a workload of this name or to a host outside."""

    host: str
    port: int
    protocol: Protocol = "TCP"


class Entrance(NamedTuple):
    """A port that must be reachable from outside. There it has the address that node.json gives it."""

    port: Port
    host: str
    number: int
    callers: tuple[str, ...]  # hosts, or FEEDS


class Load(NamedTuple):
    """What a container's need of processor time and memory grows with."""

    buses: int = 0
    rate: float = 0  # frames a second
    lanes: int = 1  # frames under way at once
    is_filter: bool = False  # its prior may be dense


@dataclass(frozen=True)
class Workload:
    """One container. Its name is also its host name."""

    name: str
    role: Literal["area", "collector", "simulator"]
    command: list[str]
    files: Mapping[str, Path | bytes]  # by their path below FILES
    key: str | None = field(default=None, repr=False)
    environment: Mapping[str, str] = field(default_factory=dict)
    ports: tuple[Port, ...] = ()
    calls: tuple[Call, ...] = ()
    entrances: tuple[Entrance, ...] = ()
    store_mb: float = 0
    load: Load = field(default_factory=Load)
    terms: str = ""  # a digest of what an area and its neighbours must agree on
    # An operator's own node has these two. Its neighbours' cards are in CARDS, and change while it runs.
    cards: Mapping[str, bytes] | None = None
    advertised: Call | None = None  # where its own card tells them to call
    secrets: Mapping[str, bytes] = field(default_factory=dict, repr=False)  # files beside KEY, by their names
    logs_in: bool = False  # it talks to a broker, whose login may come from the environment

    @property
    def secret_files(self) -> dict[str, bytes]:
        """All that is in SECRETS."""
        return ({Path(KEY).name: f"{self.key}\n".encode("ascii")} if self.key else {}) | dict(self.secrets)


def host_name(area: str) -> str:
    """An area's name as a DNS label. One that had to be changed ends in a hash, so that two never meet."""
    plain = re.sub("[^a-z0-9]+", "-", area.lower())[:24].strip("-")
    if plain == area:
        return f"area-{area}"
    return "-".join(filter(None, ["area", plain, hashlib.sha256(area.encode()).hexdigest()[:6]]))
