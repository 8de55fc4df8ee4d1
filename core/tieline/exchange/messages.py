"""What an area's program yields to its driver, and what it gets back."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from tieline.arrays import Array
from tieline.errors import LinkError


@dataclass(frozen=True, slots=True)
class Message:
    """Named arrays of finite numbers. Neither sender nor receiver may change them afterwards."""

    kind: str
    arrays: Mapping[str, Array]
    round: int = 0  # the length of the chain of messages that led to this one, within one solve

    def read(self, name: str, *shape: int) -> Array:
        """One array, which must have this shape; -1 stands for any length."""
        array = self.arrays.get(name)
        if array is not None and (
            array.shape == shape
            or (
                array.ndim == len(shape)
                and all(want in (-1, got) for want, got in zip(shape, array.shape, strict=True))
            )
        ):
            return array
        raise LinkError(f"A neighbour's {self.kind} message has no {name} of shape {shape}. Do both run the same plan?")


@dataclass(frozen=True, slots=True)
class Exchange:
    """Send these messages, then wait for the next message from each area in `expect`.

    Messages between two areas arrive once and in order. With `best_effort` they may be lost instead, and
    nobody waits: the inbox has the newest such message from each area in `expect` that has sent a new one.
    With `until`, one message is enough, and at that time on the driver's clock none is.
    """

    send: Mapping[str, Message] = field(default_factory=dict)
    expect: Sequence[str] = ()
    best_effort: bool = False
    until: float | None = None


class Pause(NamedTuple):
    """In a live node: wait for a new frame, at most until this time."""

    until: float


Inbox = Mapping[str, Message]
Outcome = TypeVar("Outcome")
Steps = Generator[Exchange, Inbox, Outcome]


def exchange(
    kind: str, send: Mapping[str, Mapping[str, Array]], expect: Sequence[str], number: int = 0
) -> Steps[Inbox]:
    """One reliable step in round `number`, in which all messages must be of one kind."""
    if not send and not expect:
        return {}
    inbox = yield Exchange({name: Message(kind, arrays, number) for name, arrays in send.items()}, expect)
    for name, message in inbox.items():
        if message.kind != kind:
            raise LinkError(f"Area {name} is out of step: it sent {message.kind} where {kind} was due.")
    return inbox
