"""The ASDUs that a listener meets, decoded into plain values, and the only one that it sends."""

from enum import Flag, StrEnum, auto
from typing import Any, NamedTuple

from hat.drivers.iec60870.encodings import iec101

# IEC 104 is IEC 101 with these sizes. The latter's codec also knows the short time tags, which some gateways pass on.
CODEC = iec101.Encoder(iec101.CauseSize.TWO, iec101.AsduAddressSize.TWO, iec101.IoAddressSize.THREE)
WHOLE_STATION = 20  # the qualifier of a general interrogation


class UnknownTypeError(ValueError):
    """An ASDU of a private type, or of none."""


class Kind(StrEnum):
    """What a point carries."""

    SINGLE = "single point"
    DOUBLE = "double point"
    STEP = "step position"
    NORMALIZED = "normalized value"
    SCALED = "scaled value"
    FLOATING = "floating value"


class Mark(Flag):
    """The quality bits, and the states of a switch or tap changer that are no position."""

    INVALID = auto()
    NOT_TOPICAL = auto()
    SUBSTITUTED = auto()
    BLOCKED = auto()
    OVERFLOW = auto()
    IN_BETWEEN = auto()


class Report(NamedTuple):
    """One information object. A switch is 1 if it is closed, and 0 if it is open."""

    address: int
    kind: Kind
    value: float
    marks: Mark


class Message(NamedTuple):
    """One ASDU. A type that gives no reading, such as a counter's, has no reports."""

    common_address: int
    reports: list[Report]
    is_interrogated: bool = False  # part of the answer to a general interrogation
    ends_interrogation: bool = False
    refusal: str = ""  # why the station will not be interrogated
    has_restarted: bool = False


_KINDS = {
    type_id: kind
    for kind, type_ids in {
        Kind.SINGLE: (1, 2, 30),
        Kind.DOUBLE: (3, 4, 31),
        Kind.STEP: (5, 6, 32),
        Kind.NORMALIZED: (9, 10, 21, 34),
        Kind.SCALED: (11, 12, 35),
        Kind.FLOATING: (13, 14, 36),
    }.items()
    for type_id in type_ids
}
_BITS = (Mark.INVALID, Mark.NOT_TOPICAL, Mark.SUBSTITUTED, Mark.BLOCKED, Mark.OVERFLOW)  # in the library's order
_CLEAN = Mark(0)
_REFUSED = "it refuses the general interrogation, perhaps for its common address"
_REFUSALS: dict[object, str] = {
    iec101.CauseType.UNKNOWN_ASDU_ADDRESS: "it does not know this common address",
    **dict.fromkeys(
        (iec101.CauseType.UNKNOWN_TYPE, iec101.CauseType.UNKNOWN_CAUSE, iec101.CauseType.UNKNOWN_IO_ADDRESS),
        "it does not know the general interrogation",
    ),
}


def interrogation(common_address: int) -> bytes:
    """The request for all of a station's points."""
    cause = iec101.Cause(iec101.CauseType.ACTIVATION, False, False, 0)
    request = iec101.IO(0, [iec101.IoElement_C_IC_NA(WHOLE_STATION)], None)
    return bytes(CODEC.encode_asdu(iec101.ASDU(iec101.AsduType.C_IC_NA, cause, common_address, [request])))


def whole_asdu(data: bytes) -> iec101.ASDU:
    """Raises ValueError unless the bytes are exactly one ASDU."""
    try:
        asdu, rest = CODEC.decode_asdu(data)
    except iec101.AsduTypeError:
        raise UnknownTypeError(f"its type {data[0]} is not known") from None
    except Exception:  # the library lets through whatever its indexing and unpacking raise
        raise ValueError("it is shorter than its header says") from None
    if len(rest):
        raise ValueError("it is longer than its header says")
    if not (asdu.ios and asdu.ios[0].elements):
        raise ValueError("it is empty")
    return asdu


def decode(data: bytes) -> Message:
    """Raises ValueError for a damaged ASDU. One that is marked as a test says nothing."""
    asdu = whole_asdu(data)
    cause, nothing = asdu.cause, Message(asdu.address, [])
    if cause.is_test:
        return nothing
    if asdu.type == iec101.AsduType.C_IC_NA:
        refusal = _REFUSALS.get(cause.type, _REFUSED * cause.is_negative_confirm)
        ends = bool(refusal) or cause.type == iec101.CauseType.ACTIVATION_TERMINATION
        return nothing._replace(ends_interrogation=ends, refusal=refusal)
    if asdu.type == iec101.AsduType.M_EI_NA:
        return nothing._replace(has_restarted=True)
    is_interrogated = cause.type == iec101.CauseType.INTERROGATED_STATION
    if (kind := _KINDS.get(asdu.type.value)) is None or cause.is_negative_confirm:
        return nothing._replace(is_interrogated=is_interrogated)
    reports = [
        _report(address, kind, element) for one in asdu.ios for address, element in enumerate(one.elements, one.address)
    ]
    return Message(asdu.address, reports, is_interrogated)


def _report(address: int, kind: Kind, element: Any) -> Report:
    value, marks = element.value.value, _CLEAN
    for mark, is_set in zip(_BITS, getattr(element, "quality", ()), strict=False):
        if is_set:
            marks |= mark
    if kind == Kind.NORMALIZED:
        value = round(value * 0x7FFF) / 0x8000  # the library's step is 1/32767, and the standard's 1/32768
    elif kind == Kind.STEP and element.value.transient:
        marks |= Mark.IN_BETWEEN
    elif kind == Kind.DOUBLE:
        value, marks = value == 2, marks if value in (1, 2) else marks | Mark.IN_BETWEEN
    return Report(address, kind, float(value), marks)
