"""One packet's layout, with kernels between its bytes and a prepared step's numbers. No object is made on the way."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tieline.arrays import Codes, Floats, Ints
from tieline.calls import bound
from tieline.compiled import kernel_part, lean_kernel
from tieline.exchange.prepared_solve import Numbers
from tieline_node.wire.envelope import LONGEST_PATIENCE, VARYING
from tieline_node.wire.layouts import Layout
from tieline_node.wire.packets import Packet

_SEQUENCE, _ACKNOWLEDGED, _PATIENCE = range(3)
_REFUSED = -1, 0.0


@kernel_part
def _put_counter(count: int, data: Codes, at: int) -> None:
    for place in range(8):
        data[at + place] = count >> 7 * place & 0x7F | 0x80 * (place < 7)


@kernel_part
def _counter(data: Codes, at: int) -> int:
    """Negative unless it is a varint of eight bytes."""
    count = 0
    for place in range(8):
        if data[at + place] >> 7 != (place < 7):
            return -1
        count |= (data[at + place] & 0x7F) << 7 * place
    return count


@kernel_part
def _copy(source: Codes, start: int, target: Codes, at: int, size: int) -> None:
    for offset in range(np.uint64(size)):
        target[np.uint64(at) + offset] = source[np.uint64(start) + offset]


@lean_kernel
def _pack(
    data: Codes, header: Ints, spans: Ints, numbers: Floats, sequence: int, acknowledged: int, patience: float
) -> None:
    """Each of the `spans` has a place in `data`, one in the numbers' bytes, and a size."""
    _put_counter(sequence, data, header[_SEQUENCE])
    _put_counter(acknowledged, data, header[_ACKNOWLEDGED])
    bits = np.float32(patience).view(np.uint32)
    for place in range(4):
        data[header[_PATIENCE] + place] = bits >> 8 * place & 0xFF
    for span in range(len(spans)):
        _copy(numbers.view(np.uint8), spans[span, 1], data, spans[span, 0], spans[span, 2])


@lean_kernel
def _unpack(
    data: Codes, header: Ints, spans: Ints, numbers: Floats, fixed: Ints, template: Codes, sequence: int
) -> tuple[int, float]:
    """What it acknowledges, and its patience. `fixed` has the places of the bytes that must be the template's."""
    for at in fixed:
        if data[at] != template[at]:
            return _REFUSED
    bits = 0
    for place in range(4):
        bits |= data[header[_PATIENCE] + place] << 8 * place
    patience = np.float64(np.uint32(bits).view(np.float32))
    if _counter(data, header[_SEQUENCE]) != sequence or not 0 < patience <= LONGEST_PATIENCE:
        return _REFUSED
    for span in range(len(spans)):
        _copy(data, spans[span, 0], numbers.view(np.uint8), spans[span, 1], spans[span, 2])
    unusable = 0
    for index in range(len(numbers)):
        unusable += not math.isfinite(numbers[index])
    return _REFUSED if unusable else (_counter(data, header[_ACKNOWLEDGED]), patience)


class FixedEnvelope:
    """For the packets that are `like` one but for their counters, their patience and these numbers.

    Raises ValueError if that one does not have them. Of bytes that cannot be trusted, put those of the right length
    into `data`. `unpack` then takes the sequence number that is due, fills in the numbers, and returns what the packet
    acknowledges, or -1 if it is anything else, and its patience. `pack` takes all three, and fills in `data`.
    """

    def __init__(self, like: Packet, encode: Callable[[Packet], bytes], numbers: Numbers) -> None:
        layout = Layout(like, encode, VARYING)
        template = np.frombuffer(bytearray(layout.written(like) or b""), np.uint8)
        spans, is_fixed = [], np.ones(len(template), bool)
        for path, field in numbers.fields.items():
            start, end = layout.spans.get(f"message.{path}", (0, 0))
            if end - start != 8 * (field.stop - field.start):
                raise ValueError(f"the message has another {path}")
            spans.append((start, 8 * field.start, end - start))
            is_fixed[start:end] = False
        for path in VARYING:
            is_fixed[slice(*layout.spans[path])] = False
        header = np.array([layout.spans[path][0] for path in VARYING], np.int64)
        data = template.copy()
        self.data: Any = data.data
        self.pack, self.unpack = _bound(data, header, np.array(spans, np.int64), numbers.values, is_fixed, template)


def _bound(data: Codes, header: Ints, spans: Ints, numbers: Floats, is_fixed: Any, template: Codes) -> tuple[Any, Any]:
    pack = bound(_pack, data, header, spans, numbers, later=(0, 0, 0.0))
    return pack, bound(_unpack, data, header, spans, numbers, np.flatnonzero(is_fixed), template, later=(0,))


def warm_up() -> None:
    """Compile the kernels, or load them from disk, before a frame waits for that."""
    none = np.zeros(0, np.uint8)
    _bound(none, np.zeros(0, np.int64), np.zeros((0, 3), np.int64), np.zeros(0), none, none)
