"""Between the core's declared messages and the protobuf messages of the same names. This is the hot path.

Each kind's conversion is put together once, from its descriptor. Decoding raises ValueError for anything malformed,
and FloatingPointError for a number that is not finite.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from tieline.arrays import Array
from tieline.exchange.messages import DECLARED
from tieline_node.wire import message_pb2

_DTYPES: dict[str, np.dtype[Any]] = {
    "Floats": np.dtype("<f8"),
    "Complexes": np.dtype("<c16"),
    "Ints": np.dtype("<i8"),
    "Bools": np.dtype("?"),
}
_MOST_DIMENSIONS = 8
_Encoder = Callable[[Any], Any]
_Decoder = Callable[[Any], Any]


def descriptor_of(name: str) -> Any:
    """The protobuf message of this name. Raises KeyError if `proto/` declares none."""
    return message_pb2.DESCRIPTOR.pool.FindMessageTypeByName(f"{message_pb2.DESCRIPTOR.package}.{name}")


def dtype_of(kind: str, field: str) -> np.dtype[Any] | None:
    """The type of the numbers in a message's field, if that is an array."""
    described = descriptor_of(kind).fields_by_name.get(field)
    return _DTYPES.get(described.message_type.name) if described and described.message_type else None


def encoded(body: Any) -> dict[str, Any]:
    """A declared message, as the arguments of its generated class."""
    fields = {}
    kind: Any = type(body)
    for (name, encode), value in zip(_encoders(kind), body, strict=True):
        if value is not None:
            # A oneof has a field for each kind that it can hold.
            fields[name if type(name) is str else name[type(value).__name__]] = encode(value)
    return fields


def decoded(wire: Any) -> Any:
    """The declared message in a generated one that cannot be trusted."""
    generated: Any = type(wire)
    kind, decoders = _decoders(generated)
    return kind(*[decode(wire) for decode in decoders])


def is_finite(value: object) -> bool:
    """Whether all numbers in a message are."""
    if isinstance(value, tuple | list):
        return all(map(is_finite, value))
    return bool(np.isfinite(value).all()) if isinstance(value, np.ndarray | float) else True


@cache
def _encoders(kind: Any) -> list[tuple[Any, _Encoder]]:
    descriptor, encoders = descriptor_of(kind.__name__), list[tuple[Any, _Encoder]]()
    for name in kind._fields:
        if name in descriptor.fields_by_name:
            encoders.append((name, _encoder(descriptor.fields_by_name[name])))
        else:
            members = descriptor.oneofs_by_name[name].fields
            encoders.append(({member.message_type.name: member.name for member in members}, encoded))
    return encoders


def _is_repeated(field: Any) -> bool:
    return bool(field.is_repeated if hasattr(field, "is_repeated") else field.label == field.LABEL_REPEATED)


def _encoder(field: Any) -> _Encoder:
    if field.message_type is None:
        plain = {field.TYPE_BOOL: bool, field.TYPE_DOUBLE: float, field.TYPE_STRING: str}
        return list if _is_repeated(field) else plain.get(field.type, int)
    if field.message_type.name in _DTYPES:
        return partial(_encoded_array, _DTYPES[field.message_type.name])
    return (lambda bodies: list(map(encoded, bodies))) if _is_repeated(field) else encoded


def _encoded_array(dtype: np.dtype[Any], array: Array) -> dict[str, Any]:
    return {"shape": array.shape, "data": array.astype(dtype, casting="safe", copy=False).tobytes()}


@cache
def _decoders(generated: Any) -> tuple[Any, list[_Decoder]]:
    descriptor = generated.DESCRIPTOR
    if descriptor.name not in DECLARED:
        raise ValueError(f"{descriptor.name} is no message of this algorithm")
    kind, fields = DECLARED[descriptor.name], descriptor.fields_by_name
    return kind, [_decoder(fields[name]) if name in fields else partial(_member, name) for name in kind._fields]


def _member(oneof: str, wire: Any) -> Any:
    name = wire.WhichOneof(oneof)
    return name and decoded(getattr(wire, name))


def _decoder(field: Any) -> _Decoder:
    """Repeated fields are sliced rather than iterated over: an iteration ends with an exception, which is slow."""
    name, is_double = field.name, field.type == field.TYPE_DOUBLE
    if _is_repeated(field):
        if field.message_type is not None:
            return lambda wire: tuple(map(decoded, getattr(wire, name)[:]))
        return (lambda wire: list(map(_finite, getattr(wire, name)[:]))) if is_double else lambda w: getattr(w, name)[:]
    if not field.has_presence:
        return (lambda wire: _finite(getattr(wire, name))) if is_double else lambda wire: getattr(wire, name)
    convert: Callable[[Any], Any] = _finite
    if field.message_type is not None:
        dtype = _DTYPES.get(field.message_type.name)
        convert = decoded if dtype is None else partial(_decoded_array, dtype)
    return lambda wire: convert(getattr(wire, name)) if wire.HasField(name) else None


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise FloatingPointError
    return number


def _decoded_array(dtype: np.dtype[Any], wire: Any) -> Array:
    shape, data = wire.shape[:], bytearray(wire.data)
    if len(shape) > _MOST_DIMENSIONS or len(data) != math.prod(shape) * dtype.itemsize:
        raise ValueError("an array's shape and length do not fit together")
    array = np.ndarray(shape, dtype, data)
    if dtype.kind == "b":
        return np.asarray(array.view(np.uint8) != 0)
    if dtype.kind != "i" and 0 in np.isfinite(array).tobytes():
        raise FloatingPointError
    return array
