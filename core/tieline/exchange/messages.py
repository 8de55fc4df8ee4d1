"""What an area's program yields to its driver, and what it gets back.

A message's body is a named tuple with the name and the fields of a message in `proto/`, which says what they mean.
Neither sender nor receiver may change its arrays afterwards, and all its numbers are finite.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

from tieline.arrays import Array
from tieline.errors import LinkError

Body = TypeVar("Body", bound=tuple[Any, ...])
DECLARED: dict[str, type[Any]] = {}


def declared(kind: type[Body]) -> type[Body]:
    """Mark a named tuple as something that travels, so that a driver can find it by its name."""
    DECLARED[kind.__name__] = kind
    return kind


class Untyped(ABC):
    """A body that does not say what it is, as in the released dialogue. It is read as whatever is due."""

    @abstractmethod
    def read_as(self, kind: type[Body], sender: str) -> Body:
        """The body of this kind. Raises `LinkError` if it cannot be one."""


@declared
class Message(NamedTuple):
    """A body, and what travels beside it."""

    body: Any
    round: int = 0  # the length of the chain of messages that led to this one, within one solve
    piggyback: Any = None  # totals that ride on a sweep which was made for something else
    slot: int | None = None  # with several frames in flight, whose it is


class Exchange(NamedTuple):
    """Send these messages, then wait for the next message from each area in `expect`.

    Messages between two areas arrive once and in order. With `best_effort` they may be lost instead, and
    nobody waits: the inbox has the newest such message from each area in `expect` that has sent a new one.
    With `until`, one message is enough, and at that time on the driver's clock none is.
    """

    send: Mapping[str, Message] = MappingProxyType({})
    expect: Sequence[str] = ()
    best_effort: bool = False
    until: float | None = None


class Pause(NamedTuple):
    """In a live node: wait for a new frame, at most until this time."""

    until: float


Inbox = Mapping[str, Message]
Outcome = TypeVar("Outcome")
Steps = Generator[Exchange, Inbox, Outcome]


def expected(kind: type[Body], body: object, sender: str) -> Body:
    """A neighbour's body, which must be of this kind."""
    if isinstance(body, kind):
        return body
    if isinstance(body, Untyped):
        return body.read_as(kind, sender)
    sent = "nothing" if body is None else type(body).__name__
    raise LinkError(f"Area {sender} is out of step: it sent {sent} where {kind.__name__} was due.")


def shaped(array: Array | None, *shape: int) -> Array:
    """A neighbour's array, which must have this shape; -1 stands for any length."""
    if array is not None and (
        array.shape == shape
        or (array.ndim == len(shape) and all(want in (-1, got) for want, got in zip(shape, array.shape, strict=True)))
    ):
        return array
    found = "no array" if array is None else f"an array of shape {array.shape}"
    raise LinkError(f"A neighbour sent {found} where one of shape {shape} was due. Do both run the same plan?")


def exchange(
    kind: type[Body], send: Mapping[str, Body], expect: Sequence[str], number: int = 0
) -> Steps[dict[str, Body]]:
    """One reliable step in round `number`, in which all messages are of one kind."""
    if not send and not expect:
        return {}
    inbox = yield Exchange({name: Message(body, number) for name, body in send.items()}, expect)
    return {name: expected(kind, message.body, name) for name, message in inbox.items()}


# Makes a named tuple from all its fields in half the time of its constructor, which a small grid's iteration feels.
quickly = tuple.__new__
