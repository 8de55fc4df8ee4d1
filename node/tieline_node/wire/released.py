"""The released dialogue, which a node speaks to each neighbour that reads nothing else.

A released message has a kind and named arrays. Its slot and its detour are prefixes of the kind, and its piggyback is
one more array. Most kinds stand for several declared messages, so a body is read only when it is known what is due.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Array
from tieline.errors import LinkError
from tieline.exchange.messages import Body, Message, Untyped, shaped
from tieline_node.wire import link_pb2
from tieline_node.wire.codec import DTYPES, TYPES, portable
from tieline_node.wire.packets import CHOOSER, Detour, Halt, Halted
from tieline_node.wire.released_forms import Arrays, form_of

# A released node takes the lowest revision that the first totals of a run name, and without one, the first.
_REVISION = np.array([3])
_OPENINGS = ("Opening", "Ready")
_DETOUR = "detour"
_HEARTBEAT, _RELIABLE, _BEST_EFFORT = range(3)
_LARGEST_LAYOUT = 2**16


class UnreleasedError(LinkError):
    """A neighbour speaks a dialogue from before the first release."""

    def __init__(self, area: str) -> None:
        super().__init__(
            f"Area {area}, or a node beyond it, runs a Tieline from before the first release, whose dialogue is not "
            "spoken. Upgrade that node."
        )
        self.area = area


@dataclass(frozen=True)
class ReleasedBody(Untyped):
    """A body as a released node sent it."""

    kind: str
    arrays: Arrays

    def read_as(self, kind: type[Body], sender: str) -> Body:
        name = kind.__name__
        try:
            form = form_of(name)
            if self.kind not in form.kinds:
                raise ValueError(f"it sent {self.kind}")
            if name in _OPENINGS and shaped(self.arrays.get("revision", np.ones(1)), 1)[0] < _REVISION[0]:
                raise UnreleasedError(sender)
            declared: Any = kind
            body: Body = declared(**form.unpack(self.arrays))
        except (ValueError, TypeError, KeyError, OverflowError) as error:
            raise LinkError(f"Area {sender} is out of step: {name} was due, but {error}.") from None
        return body


def is_released(message: Message) -> bool:
    """Whether a message that is being passed on came in the released dialogue, and so must stay in it."""
    inner = message.body.message if type(message.body) is Detour else message
    return inner is not None and type(inner.body) is ReleasedBody


def encode(wire: link_pb2.Payload, message: Message, names: Sequence[str]) -> None:
    """Fill in a payload. `names` are the areas of the graph."""
    kind, arrays, wire.round = _flattened(message, names)
    forms = tuple([(array.dtype, array.shape) for array in arrays.values()])
    wire.layout = _encoded_layout(kind, tuple(arrays), forms)
    wire.data = b"".join([portable(array).tobytes() for array in arrays.values()])


def decode(wire: link_pb2.Payload, names: Sequence[str]) -> Message:
    """The reverse of `encode`. Raises ValueError, or FloatingPointError for a number that is not finite."""
    described, data = wire.layout, bytearray(wire.data)
    if len(described) > _LARGEST_LAYOUT:
        raise ValueError("a message's layout is too large")
    layout = _decoded_layout(described)
    if len(data) != layout.size:
        raise ValueError("a message's layout and length do not fit together")
    # The copies are aligned, as the kernels need them.
    arrays = {name: np.ndarray(shape, dtype, data, at).copy() for name, dtype, shape, at in layout.entries}
    if not all(array.dtype.kind not in "fc" or np.isfinite(array).all() for array in arrays.values()):
        raise FloatingPointError
    return _unflattened(layout.kind, arrays, wire.round, names)


def _flattened(message: Message, names: Sequence[str]) -> tuple[str, dict[str, Array], int]:
    body = message.body
    if type(body) is Detour:
        kind, arrays, number = _flattened(body.message, names) if body.message else ("", {}, 0)
        form = _HEARTBEAT if body.message is None else _BEST_EFFORT if body.best_effort else _RELIABLE
        header = [names.index(body.sender), names.index(body.receiver), form, body.sequence, body.acknowledged]
        return f"{_DETOUR}:{kind}", arrays | {_DETOUR: np.array(header, np.int64)}, number
    if type(body) is Halt:
        return "halt:", {"jobs": np.array([body.jobs])}, 0
    if type(body) is Halted:
        return "done:", {}, 0
    kind, arrays = _packed(body)
    if message.piggyback is not None:
        arrays["rider"] = _packed(message.piggyback)[1]["totals"]
    prefix = "" if message.slot is None else "next:" if message.slot == CHOOSER else f"{message.slot}:"
    return prefix + kind, arrays, message.round


def _packed(body: Any) -> tuple[str, dict[str, Array]]:
    if type(body) is ReleasedBody:
        return body.kind, dict(body.arrays)
    form = form_of(type(body).__name__)
    kind = form.kind_of(body) if form.kind_of else form.kinds[0]
    return kind, {**form.pack(body), "revision": _REVISION} if kind == "totals" else dict(form.pack(body))


def _unflattened(kind: str, arrays: dict[str, Array], number: int, names: Sequence[str]) -> Message:
    prefix, colon, rest = kind.partition(":")
    if prefix == _DETOUR and colon:
        sender, receiver, form, sequence, acknowledged = header = _whole_numbers(arrays.pop(_DETOUR, None), 5)
        if min(header) < 0 or max(sender, receiver) >= len(names):
            raise ValueError("a detour names an area that does not exist")
        inner = None if form == _HEARTBEAT else _unflattened(rest, arrays, number, names)
        return Message(Detour(names[sender], names[receiver], sequence, acknowledged, form == _BEST_EFFORT, inner))
    if kind == "halt:":
        return Message(Halt(*_whole_numbers(arrays.get("jobs"), 1)))
    if kind == "done:":
        return Message(Halted())
    slot = None if not colon else CHOOSER if prefix == "next" else int(prefix)
    piggyback = ReleasedBody("totals", {"totals": arrays.pop("rider")}) if "rider" in arrays else None
    return Message(ReleasedBody(rest if colon else kind, arrays), number, piggyback, slot)


def _whole_numbers(array: Array | None, count: int) -> list[int]:
    if array is None or array.shape != (count,) or array.dtype != np.int64:
        raise ValueError("a message's header is not of whole numbers")
    return list(array.tolist())


class _Layout(NamedTuple):
    kind: str
    entries: tuple[tuple[str, np.dtype[Any], tuple[int, ...], int], ...]  # with the first byte of each
    size: int


@lru_cache(maxsize=512)
def _encoded_layout(
    kind: str, names: tuple[str, ...], forms: tuple[tuple[np.dtype[Any], tuple[int, ...]], ...]
) -> bytes:
    wire = link_pb2.Layout(kind=kind)
    for name, (dtype, shape) in zip(names, forms, strict=True):
        wire.arrays.add(name=name, type=TYPES[portable(np.zeros(0, dtype)).dtype], shape=shape)
    return wire.SerializeToString()


@lru_cache(maxsize=512)
def _decoded_layout(data: bytes) -> _Layout:
    wire, entries, size = link_pb2.Layout.FromString(data), [], 0
    for entry in wire.arrays:
        if entry.type not in DTYPES or len(entry.shape) > 8:
            raise ValueError("an array is not of numbers, or has too many dimensions")
        dtype, count = DTYPES[entry.type], math.prod(entry.shape)
        entries.append((entry.name, dtype, tuple(entry.shape), size))
        size += count * dtype.itemsize
    return _Layout(wire.kind, tuple(entries), size)
