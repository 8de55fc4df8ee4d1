"""Between a link's packets and protobuf."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from google.protobuf.message import DecodeError

from tieline.exchange.messages import Message
from tieline.formats import limits
from tieline.grid.area_graph import AreaGraph
from tieline_node.wire import declared, holes, link_pb2, released
from tieline_node.wire.layouts import SOONEST, Layouts
from tieline_node.wire.packets import Advert, Packet

PROTOCOL_VERSION = 1
LONGEST_PATIENCE = 600.0
OPERATORS_PLAN = b"operator"  # they compare their contracts in the open
VARYING = {"sequence": holes.COUNTER, "acknowledged": holes.COUNTER, "patience": holes.SINGLE}


class RefusedError(ValueError):
    """An envelope is not acceptable. `reason` is one word for the metrics."""

    def __init__(self, reason: str, text: str, sender: str = "") -> None:
        super().__init__(text)
        self.reason, self.sender = reason, sender


class Envelopes:
    """`encode` and `decode` for one node's links, through fixed layouts for the packets that repeat."""

    def __init__(self, plan_id: bytes, graph: AreaGraph | None, soonest: int = SOONEST) -> None:
        self._plan_id, self._graph = plan_id, graph
        self.plainly = partial(encode, plan_id=plan_id, names=graph.names if graph else ())  # without a layout
        self._outgoing, self._incoming = (Layouts[Packet](self.plainly, VARYING, soonest) for _ in range(2))

    def encode(self, receiver: str, packet: Packet, *, to_released: bool = False) -> bytes:
        """A packet as it travels."""
        if to_released:
            return self.plainly(packet, to_released=True)
        message = packet.message
        # Most messages of one kind differ in which of their fields are there.
        form = message and isinstance(message.body, tuple) and (type(message.piggyback), *map(type, message.body))
        return self._outgoing.written((receiver, form), packet)

    def decode(self, data: bytes) -> Packet:
        """The reverse, for bytes that cannot be trusted. Raises `RefusedError`."""
        packet = self._incoming.read(data)
        if packet is None or not 0 < packet.patience <= LONGEST_PATIENCE:
            packet = decode(data, self._plan_id, self._graph)
            if not packet.is_released:
                self._incoming.learn(data, packet)
        return packet


def encode(packet: Packet, plan_id: bytes, names: Sequence[str] = (), *, to_released: bool = False) -> bytes:
    """A packet as it travels. A released node gets its message in the released dialogue, which numbers the areas."""
    message = packet.message
    is_released = message is not None and (to_released or released.is_released(message))
    body = None if message is None or is_released else declared.encoded(message)
    wire = link_pb2.Envelope(
        protocol_version=PROTOCOL_VERSION,
        plan=plan_id,
        sender=packet.sender,
        incarnation=packet.incarnation,
        view=packet.view,
        sequence=packet.sequence,
        acknowledged=packet.acknowledged,
        patience=packet.patience,
        reads_messages=True,
        reliable=None if packet.best_effort else body,
        best_effort=body if packet.best_effort else None,
        farewell=packet.farewell,
        introduction=packet.introduction and declared.encoded(packet.introduction),
    )
    if message is not None and is_released:
        payload = wire.released_best_effort if packet.best_effort else wire.released_reliable
        released.encode(payload, message, names)
    for advert in packet.adverts:
        wire.adverts.add(
            area=advert.area,
            serial=advert.serial,
            incarnation=advert.incarnation,
            hears=dict(advert.hears),
            borders=map(declared.encoded, advert.borders),
        )
    return wire.SerializeToString()


def decode(data: bytes, plan_id: bytes, graph: AreaGraph | None) -> Packet:
    """The reverse of `encode`, for bytes that cannot be trusted. An operator has no `graph`. Raises `RefusedError`."""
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
        cause = "its bundle comes from another split, with other areas, algorithm, settings or period"
        if OPERATORS_PLAN in (wire.plan, plan_id):
            cause = "one of the two bundles comes from `tieline split`, and the other from `tieline-node init`"
        raise RefusedError("plan", cause, sender)
    packet = Packet(sender, wire.incarnation, wire.view, wire.acknowledged, patience, wire.sequence)
    packet.is_released = not wire.reads_messages
    try:
        if not 0 < patience <= LONGEST_PATIENCE:
            raise ValueError("its patience is out of range")
        if wire.adverts:
            packet.adverts = tuple(_advert(advert, graph) for advert in wire.adverts)
        if graph is None and wire.HasField("introduction"):
            packet.introduction = declared.decoded(wire.introduction)
        if body == "farewell":
            packet.farewell = wire.farewell[:2000]
        elif body is not None:
            packet.best_effort = body.endswith("best_effort")
            packet.message = _message(getattr(wire, body), graph)
    except FloatingPointError:
        raise RefusedError("not_finite", "a message holds something other than finite numbers", sender) from None
    except (ValueError, DecodeError) as error:
        raise RefusedError("shape", str(error), sender) from None
    return packet


def _message(wire: Any, graph: AreaGraph | None) -> Message:
    is_released = type(wire) is link_pb2.Payload
    message: Message = released.decode(wire, graph.names if graph else ()) if is_released else declared.decoded(wire)
    if message.round >= 2**31:
        raise ValueError("a message's round is too large")
    return message


def _advert(wire: link_pb2.Advert, graph: AreaGraph | None) -> Advert:
    borders = () if graph else tuple(map(declared.decoded, wire.borders))
    if graph is None:
        names = [wire.area, *wire.hears, *(name for border in borders for name in border[:2])]
        if not all(0 < len(name) <= limits.NAME_CHARACTERS and name.isprintable() for name in names):
            raise ValueError("an advert has a name that no area or border can have")
    elif wire.area not in graph.neighbours or not set(wire.hears) <= set(graph.neighbours[wire.area]):
        raise ValueError("an advert names areas or links that do not exist")
    if wire.serial >= 2**63:
        raise ValueError("an advert's serial is out of range")
    return Advert(wire.area, wire.serial, wire.incarnation, tuple(sorted(wire.hears.items())), borders)
