"""Between a link's packets and protobuf. This is the hot path: layouts are cached, and arrays are copied once."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.message import DecodeError

from tieline.exchange.messages import Message
from tieline.grid.area_graph import AreaGraph
from tieline_node.wire import link_pb2
from tieline_node.wire.codec import DTYPES, TYPES, portable
from tieline_node.wire.packets import Advert, Packet

PROTOCOL_VERSION = 1
LONGEST_PATIENCE = 600.0
_LARGEST_LAYOUT = 2**16
_FLOAT = np.dtype("<f8")


class RefusedError(ValueError):
    """An envelope is not acceptable. `reason` is one word for the metrics."""

    def __init__(self, reason: str, text: str, sender: str = "") -> None:
        super().__init__(text)
        self.reason, self.sender = reason, sender


class _Layout(NamedTuple):
    kind: str
    entries: tuple[tuple[str, np.dtype[Any], tuple[int, ...], int], ...]  # with the first byte of each
    size: int
    all_floats: bool


def encode(packet: Packet, plan_id: bytes) -> bytes:
    """A packet as it travels."""
    wire = link_pb2.Envelope(
        protocol_version=PROTOCOL_VERSION,
        plan=plan_id,
        sender=packet.sender,
        incarnation=packet.incarnation,
        view=packet.view,
        sequence=packet.sequence,
        acknowledged=packet.acknowledged,
        patience=packet.patience,
        farewell=packet.farewell,
    )
    if (message := packet.message) is not None:
        payload = wire.best_effort if packet.best_effort else wire.reliable
        arrays = message.arrays.values()
        forms = tuple([(array.dtype, array.shape) for array in arrays])
        payload.layout, is_portable = _encoded_layout(message.kind, tuple(message.arrays), forms)
        payload.data = b"".join([array.tobytes() for array in (arrays if is_portable else map(portable, arrays))])
        payload.round = message.round
    for advert in packet.adverts:
        wire.adverts.add(
            area=advert.area, serial=advert.serial, incarnation=advert.incarnation, hears=dict(advert.hears)
        )
    return wire.SerializeToString()


def decode(data: bytes, plan_id: bytes, graph: AreaGraph) -> Packet:
    """The reverse of `encode`, for bytes that cannot be trusted. Raises `RefusedError`."""
    try:
        wire = link_pb2.Envelope.FromString(data)
    except DecodeError:
        raise RefusedError("malformed", "it is not an envelope") from None
    sender, patience, body = wire.sender, wire.patience, wire.WhichOneof("body")
    if wire.protocol_version != PROTOCOL_VERSION:
        raise RefusedError(
            "version", f"it speaks protocol version {wire.protocol_version}, not {PROTOCOL_VERSION}", sender
        )
    if wire.plan != plan_id:
        raise RefusedError(
            "plan", "its bundle comes from another split, with other areas, algorithm, settings or period", sender
        )
    packet = Packet(sender, wire.incarnation, wire.view, wire.acknowledged, patience, wire.sequence)
    try:
        if not 0 < patience <= LONGEST_PATIENCE:
            raise ValueError("its patience is out of range")
        if wire.adverts:
            packet.adverts = tuple(_advert(advert, graph) for advert in wire.adverts)
        if body == "farewell":
            packet.farewell = wire.farewell[:2000]
        elif body is not None:
            packet.best_effort = body == "best_effort"
            packet.message = _message(wire.best_effort if packet.best_effort else wire.reliable)
    except FloatingPointError:
        raise RefusedError("not_finite", "a message holds something other than finite numbers", sender) from None
    except (ValueError, DecodeError) as error:
        raise RefusedError("shape", str(error), sender) from None
    return packet


def _advert(wire: link_pb2.Advert, graph: AreaGraph) -> Advert:
    if wire.area not in graph.neighbours or not set(wire.hears) <= set(graph.neighbours[wire.area]):
        raise ValueError("an advert names areas or links that do not exist")
    if wire.serial >= 2**63:
        raise ValueError("an advert's serial is out of range")
    return Advert(wire.area, wire.serial, wire.incarnation, tuple(sorted(wire.hears.items())))


def _message(wire: link_pb2.Payload) -> Message:
    described, data = wire.layout, bytearray(wire.data)
    if len(described) > _LARGEST_LAYOUT or wire.round >= 2**31:
        raise ValueError("a message's layout or round is too large")
    layout = _decoded_layout(described)
    if len(data) != layout.size:
        raise ValueError("a message's layout and length do not fit together")
    arrays = {name: np.ndarray(shape, dtype, data, at) for name, dtype, shape, at in layout.entries}
    if layout.all_floats:
        finite = 0 not in np.isfinite(np.frombuffer(data, _FLOAT)).tobytes()
    else:
        arrays = {name: array.copy() for name, array in arrays.items()}  # the kernels need them aligned
        finite = all(array.dtype.kind not in "fc" or np.isfinite(array).all() for array in arrays.values())
    if not finite:
        raise FloatingPointError
    return Message(layout.kind, arrays, wire.round)


@lru_cache(maxsize=512)
def _encoded_layout(
    kind: str, names: tuple[str, ...], forms: tuple[tuple[np.dtype[Any], tuple[int, ...]], ...]
) -> tuple[bytes, bool]:
    """The layout, and whether all its arrays have a type of the wire already."""
    wire = link_pb2.Layout(kind=kind)
    for name, (dtype, shape) in zip(names, forms, strict=True):
        wire.arrays.add(name=name, type=TYPES[portable(np.zeros(0, dtype)).dtype], shape=shape)
    return wire.SerializeToString(), all(dtype in TYPES for dtype, _ in forms)


@lru_cache(maxsize=512)
def _decoded_layout(data: bytes) -> _Layout:
    wire, entries, size = link_pb2.Layout.FromString(data), [], 0
    for entry in wire.arrays:
        if entry.type not in DTYPES or len(entry.shape) > 8:
            raise ValueError("an array is not of numbers, or has too many dimensions")
        dtype, count = DTYPES[entry.type], math.prod(entry.shape)
        entries.append((entry.name, dtype, tuple(entry.shape), size))
        size += count * dtype.itemsize
    return _Layout(wire.kind, tuple(entries), size, all(entry[1].kind in "fc" for entry in entries))
