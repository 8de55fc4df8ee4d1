"""A card: the one file that an operator gives its neighbours. A bundle has its own, and theirs in a folder."""

import hashlib
import ipaddress
import json
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Final, Literal, Self
from urllib.parse import quote

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, JsonValue, ValidationError, model_validator

from tieline.errors import InputError, listed, printable
from tieline.formats.files import opened
from tieline.formats.tables.borders import name_fault
from tieline.joining.contract import Contract, Setting
from tieline.joining.own_area import ListedBorder
from tieline.joining.pairing import Listings
from tieline_node.config import PublicKey

CARD_FILE, PEERS_FOLDER = "card.json", "peers"
FORMAT_VERSION: Final = 1
_LARGEST = 2**20
_ADDRESS = re.compile(r"tcp://(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_][A-Za-z0-9_.-]{0,252})):([0-9]{1,5})")


def checked_address(text: str) -> str:
    """The text, if it is an address at which another machine could reach a node."""
    found = _ADDRESS.fullmatch(text)
    if not found or not 0 < int(found[3]) < 2**16:
        raise ValueError("an address looks like tcp://HOST:PORT, with a host that the neighbours can reach")
    if found[1] or re.fullmatch(r"[0-9.]+", found[2]):
        host = ipaddress.ip_address(found[1] or found[2])
        if host.is_unspecified or host.is_multicast:
            raise ValueError(f"{host} is not the address of one machine")
    return text


def _name(text: str) -> str:
    if fault := name_fault("area or border", text):
        raise ValueError(fault.removesuffix("."))
    return text


_Name = Annotated[str, AfterValidator(_name)]


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)


class CardContract(_Strict):
    """The group contract. Settings at their defaults are left out, and a replay has no period."""

    algorithm: _Name
    settings: dict[_Name, JsonValue]
    period: Annotated[float, Field(gt=0)] | None
    reference: _Name | None

    @classmethod
    def of(cls, contract: Contract) -> Self:
        """The contract as a card writes it."""
        settings = {name: json.loads(value) for name, value in contract.settings}
        return cls(
            algorithm=contract.algorithm,
            settings=settings,
            period=contract.period or None,
            reference=contract.reference or None,
        )

    def terms(self) -> Contract:
        """The reverse of `of`."""
        settings = tuple(Setting(name, json.dumps(value)) for name, value in sorted(self.settings.items()))
        return Contract(self.algorithm, settings, self.period or 0.0, self.reference or "")


class CardBorder(_Strict):
    """A border's name. The rest tells which two models belong together where more have its key."""

    name: _Name
    neighbour: _Name | None
    connected: bool


class Card(_Strict):
    """It holds nothing of the operator's grid."""

    format_version: Literal[1]
    name: _Name
    address: Annotated[str, AfterValidator(checked_address)]
    public_key: PublicKey | None
    contract: CardContract
    borders: tuple[CardBorder, ...]

    @model_validator(mode="after")
    def _distinct_borders(self) -> Self:
        if twice := [name for name, count in Counter(border.name for border in self.borders).items() if count > 1]:
            raise ValueError(f"border {listed(twice)} is listed twice")
        return self

    @property
    def listing(self) -> tuple[ListedBorder, ...]:
        """Its borders."""
        return tuple(ListedBorder(one.name, one.neighbour or "", one.connected) for one in self.borders)

    def encoded(self) -> bytes:
        """The content of a card's file."""
        return self.model_dump_json(indent=2).encode() + b"\n"


def listings(cards: Mapping[str, Card]) -> Listings:
    """Each card's borders."""
    return {name: card.listing for name, card in cards.items()}


def read_card(path: Path) -> Card:
    """Read a card that cannot be trusted."""
    with opened(path) as file:
        data = file.read(_LARGEST + 1)
    if len(data) > _LARGEST:
        raise InputError(f"{path}: not a card, as it is larger than {_LARGEST // 2**20} MiB.")
    try:
        return Card.model_validate_json(data.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError as error:
        faults = error.errors()
    for fault in faults:
        if fault["loc"] == ("format_version",) and type(fault["input"]) is int and fault["input"] > FORMAT_VERSION:
            raise InputError(f"{path}: this card is from a later release. Upgrade Tieline.")
    causes = (
        f"{'.'.join(map(str, one['loc']))[:80]}: {one['msg'].removeprefix('Value error, ')}" for one in faults[:3]
    )
    cause = printable("; ".join(text.removeprefix(": ") for text in causes)).replace("\n", " ")
    raise InputError(f"{path}: not a card, or a damaged one ({cause}). Ask its owner for its bundle's {CARD_FILE}.")


def peer_file(folder: Path, name: str) -> Path:
    """Where a bundle keeps a neighbour's card. No name leads out of the folder, and no two differ only by case."""
    stem = quote(name, safe="").replace(".", "%2E")
    if len(stem) > 100 or name != name.lower():
        stem = f"{stem[:100]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return folder / PEERS_FOLDER / f"{stem}.json"


def peer_files(folder: Path) -> list[Path]:
    """The files of the neighbours' cards. They may have any name that ends in .json."""
    return sorted(path for path in (folder / PEERS_FOLDER).glob("*.json") if not path.name.startswith("."))


def by_name(cards: Mapping[Path, Card], own_name: str) -> dict[str, Card]:
    """The neighbours' cards. Raises unless each has a name and a key of its own."""
    first = dict[tuple[str, str], Path]()
    for path, card in cards.items():
        if card.name == own_name:
            raise InputError(f"{path}: this card has our own name, {own_name}. Two operators cannot share one.")
        for what, value in (("name", card.name), ("key", card.public_key)):
            if value and (other := first.setdefault((what, value), path)) != path:
                raise InputError(f"{path}: the card of {card.name} has the same {what} as {other}. Remove one of them.")
    return {card.name: card for card in cards.values()}


def read_peers(folder: Path, own_name: str) -> dict[str, Card]:
    """The cards that a bundle holds."""
    return by_name({path: read_card(path) for path in peer_files(folder)}, own_name)
