"""What travels on a link, as values."""

from dataclasses import dataclass
from typing import NamedTuple

from tieline.exchange.messages import Message, declared
from tieline.joining.chart import AnnouncedBorder
from tieline.joining.own_area import Introduction

CHOOSER = -1  # the slot in which the next frame is chosen


@declared
class Detour(NamedTuple):
    """A packet between two neighbours whose own link is down, on one hop of its way."""

    sender: str
    receiver: str
    sequence: int
    acknowledged: int
    best_effort: bool
    message: Message | None


@declared
class Halt(NamedTuple):
    """With frames in flight: only so many of this view's are finished."""

    jobs: int


@declared
class Halted(NamedTuple):
    """After `Halt`: all areas on the sender's side of the link have finished."""


class Advert(NamedTuple):
    """The neighbours that an area hears, each with its incarnation. Of two adverts for an area the greater counts."""

    area: str
    serial: int
    incarnation: int
    hears: tuple[tuple[str, int], ...]
    borders: tuple[AnnouncedBorder, ...] = ()  # an operator's


@dataclass(slots=True)
class Packet:
    """All that travels between two areas. Without a message or a farewell it is a heartbeat."""

    sender: str
    incarnation: int  # differs each time that the sender starts
    view: bytes
    acknowledged: int
    patience: float  # the sender may be given up after this many seconds of silence
    sequence: int = 0
    message: Message | None = None
    best_effort: bool = False
    adverts: tuple[Advert, ...] = ()
    farewell: str | None = None
    introduction: Introduction | None = None
    is_released: bool = False  # its sender reads only the released dialogue
