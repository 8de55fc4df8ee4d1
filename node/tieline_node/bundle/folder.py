"""A bundle: the folder that holds all that one area's node is given."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from tieline.area import Area
from tieline.errors import InputError, listed
from tieline.formats.files import read_bytes
from tieline.joining.contract import Contract
from tieline.joining.own_area import OwnArea
from tieline.joining.pairing import Pairing, pair
from tieline.measurements.meters import Frame
from tieline.runs import Plan
from tieline_node.bundle.cards import Card, listings, read_peers
from tieline_node.bundle.frames_file import FramesWriter, read_frames
from tieline_node.bundle.model_file import MODEL_FILE, decode_model, encode_model
from tieline_node.config import NodeConfig
from tieline_node.feeds.slots import Slots
from tieline_node.keys import KeyPair

__all__ = ["BEYOND", "FRAMES_FILE", "MODEL_FILE", "Bundle", "Contact", "folder_name", "read_bundle", "write_bundles"]

FRAMES_FILE = "frames.pb"
BEYOND = "beyond"  # the area of an outer bus whose operator is not known


class Contact(NamedTuple):
    """How a neighbour is reached."""

    address: str
    key: str | None


@dataclass(frozen=True, eq=False)
class Bundle:
    """A bundle as read from its folder. `plan` has this one area."""

    folder: Path
    plan: Plan
    plan_id: bytes
    config: NodeConfig
    own: OwnArea | None = None  # for an operator's own model, which also has its neighbours' cards
    cards: Mapping[str, Card] = field(default_factory=dict)

    def key(self) -> KeyPair | None:
        """The node's own keys, checked against node.json, or None if it does not encrypt."""
        config, name, path = self.config, self.area.name, self.folder / self.config.key_file
        if not config.encrypt:
            return None
        if missing := [other for other in self.area.neighbours if other not in config.public_keys]:
            raise InputError(
                f"{self.folder}: there is no public key for area {listed(missing)}. Add it with `tieline keys trust`."
            )
        key = KeyPair.read(path)
        if config.public_keys.get(name, key.public) != key.public:
            raise InputError(f"{path}: this is not the secret key of area {name}, whose public key is in node.json.")
        return key

    @property
    def area(self) -> Area:
        """The area's model and meters."""
        return self.plan.areas[0]

    @property
    def bus_areas(self) -> list[str]:
        """The area of each bus, far ends included."""
        area = self.area
        if self.own is None:
            return [area.graph.names[zone] for zone in area.zones.tolist()]
        partners = self.pairing.partners
        return [area.name] * area.own + [partners.get(one.name, one.neighbour) or BEYOND for one in self.own.borders]

    @property
    def period(self) -> float:
        """The seconds between a live node's frames; 0 for a replay."""
        return Slots(self.config.feeds.period).period if self.config.live and self.config.feeds else 0.0

    @property
    def contract(self) -> Contract:
        """What an operator's neighbours must have too."""
        assert self.own is not None
        return Contract.of(self.plan.algorithm, self.plan.settings, self.period, self.own.reference)

    @property
    def pairing(self) -> Pairing:
        """To whom an operator's borders lead, by the cards."""
        assert self.own is not None
        return pair(self.own.name, self.own.listing, listings(self.cards))

    @property
    def neighbours(self) -> tuple[str, ...]:
        """The areas to link with."""
        return self.pairing.neighbours if self.own else self.area.neighbours

    def contacts(self) -> dict[str, Contact]:
        """Each neighbour's. For an operator, an address in node.json comes before the card's."""
        config = self.config
        if self.own is None:
            return {name: Contact(config.neighbours[name], config.public_keys.get(name)) for name in self.neighbours}
        cards = {name: self.cards[name] for name in self.neighbours}
        if config.encrypt and (unkeyed := [name for name, card in cards.items() if card.public_key is None]):
            raise InputError(f"{self.folder}: the card of {listed(unkeyed)} has no key, but this node encrypts.")
        return {
            name: Contact(config.neighbours.get(name, card.address), card.public_key) for name, card in cards.items()
        }

    def frames(self) -> Iterator[Frame]:
        """The recorded readings, one frame at a time."""
        return read_frames(self.folder / FRAMES_FILE, len(self.area.meters))


def folder_name(area: str) -> str:
    """The name of an area's bundle. Characters that a file name cannot hold are percent-encoded."""
    return f"area-{quote(area, safe='')}"


def write_bundles(folder: Path, plan: Plan, frames: Iterable[Frame], configs: Mapping[str, NodeConfig]) -> list[Path]:
    """Write every area's bundle into a folder."""
    folders = [folder / folder_name(area.name) for area in plan.areas]
    with ExitStack() as stack:
        files = []
        for area, place in zip(plan.areas, folders, strict=True):
            place.mkdir(parents=True, exist_ok=True)
            (place / MODEL_FILE).write_bytes(encode_model(plan, area))
            configs[area.name].write(place)
            files.append(FramesWriter(stack.enter_context((place / FRAMES_FILE).open("wb"))))
        for frame in frames:
            for area, file in zip(plan.areas, files, strict=True):
                file.append(frame.take(area.meters.rows))
        for file in files:
            file.finish()
    return folders


def read_bundle(folder: Path, *, with_cards: bool = True) -> Bundle:
    """Read a bundle's model and addresses."""
    path = folder / MODEL_FILE
    if not path.is_file():
        raise InputError(
            f"{folder}: not a bundle, as it has no {MODEL_FILE}. `tieline-node init` writes one, "
            "and `tieline split` writes them as DIR/area-NAME."
        )
    plan, plan_id, own = decode_model(read_bytes(path), path)
    bundle = Bundle(folder, plan, plan_id, NodeConfig.read(folder), own)
    return replace(bundle, cards=read_peers(folder, own.name)) if own and with_cards else bundle
