"""Fixed layouts for messages that come again and again with only their numbers changed, as in a steady live frame.

A layout is learned from the general encoder, by changing one field at a time and seeing which bytes follow. So its
bytes are ordinary protobuf, and the two ends of a link need not agree on anything.
"""

import struct
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from datetime import datetime
from functools import partial
from operator import attrgetter, call, itemgetter
from typing import Any, Generic, TypeVar

import numpy as np

from tieline_node.wire import holes
from tieline_node.wire.holes import Hole

Value = TypeVar("Value")
# By their dotted paths: the fields whose kind of hole their type does not tell, or with None, that are not encoded.
Named = Mapping[str, Hole | None]
_MISFITS = (AttributeError, TypeError, ValueError, OverflowError, struct.error)
_KEPT, _MOST_KEYS, _LARGEST = 8, 256, 2**20
SOONEST, _LATEST = 4, 256  # misses before a layout is made


def _tuple_getter(getter: Callable[..., Any], keys: Sequence[Any]) -> Callable[[Any], tuple[Any, ...]]:
    """The standard getters return a single item bare."""
    if len(keys) > 1:
        several: Callable[[Any], tuple[Any, ...]] = getter(*keys)
        return several
    singles = list(map(getter, keys))
    return lambda whole: tuple(single(whole) for single in singles)


class _Form:
    """A nest of named tuples and dataclasses, taken apart into its holes and what must stay the same."""

    def __init__(self, value: object, named: Named) -> None:
        self.holes: dict[str, Hole] = {}
        self.guards: dict[str, object] = {}
        self._named = named
        self._constants: dict[str, object] = {}
        nests: dict[str, tuple[Callable[[Any], Any], list[str]]] = {}  # each after its parts
        self._walk("", value, nests)
        place = {path: at for at, path in enumerate([*self._constants, *self.holes, *nests])}
        self._given = list(self._constants.values())
        self._nests = [(make, _tuple_getter(itemgetter, [place[p] for p in parts])) for make, parts in nests.values()]

    def rebuilt(self, contents: Any) -> Any:
        """The value with these contents in its holes."""
        parts = [*self._given, *contents]
        for make, get in self._nests:
            parts.append(make(get(parts)))
        return parts[-1]

    def _walk(self, path: str, value: Any, nests: dict[str, Any]) -> None:
        kind, within = type(value), path and f"{path}."
        if path in self._named:
            self._leaf(path, value, self._named[path])
        elif is_dataclass(kind) or hasattr(kind, "_fields"):
            names = [field.name for field in fields(kind)] if is_dataclass(kind) else kind._fields
            for name in names:
                self._walk(within + name, getattr(value, name), nests)
            make = (lambda parts: kind(*parts)) if is_dataclass(kind) else partial(tuple.__new__, kind)
            nests[path] = make, [within + name for name in names]
            self.guards[f"{within}__class__"] = kind
        elif kind is np.ndarray and not value.dtype.hasobject:
            self.guards |= {f"{within}shape": value.shape, f"{within}dtype": value.dtype}
            self._leaf(path, value, holes.array_like(value) if value.size else None)
        elif isinstance(value, float):
            self._leaf(path, value, holes.DOUBLE)
        elif kind is list and value and all(isinstance(item, float) for item in value):
            self._leaf(path, value, holes.doubles(len(value)))
        elif kind is datetime:
            self._leaf(path, value, holes.time_like(value))
        else:
            if value not in ([], {}):
                hash(value)  # refuses whatever could change, or holds an array
            self.guards |= {f"{within}__class__": kind} if value is None else {path: value}
            self._leaf(path, value, None)

    def _leaf(self, path: str, value: object, hole: Hole | None) -> None:
        if hole:
            self.holes[path] = hole
        else:
            self._constants[path] = value


class Layout(Generic[Value]):
    """The bytes of all values that differ from this one only in their floats, arrays' numbers, times and `named`."""

    def __init__(self, value: Value, encode: Callable[[Value], bytes], named: Named) -> None:
        self._form = form = _Form(value, named)
        self._guards, self._expected = _tuple_getter(attrgetter, list(form.guards)), tuple(form.guards.values())
        paths, kinds = list(form.holes), list(form.holes.values())
        blank = encode(form.rebuilt(hole.samples[0] for hole in kinds))
        spans = [self._span(index, kinds, blank, encode) for index in range(len(kinds))]
        order = sorted(range(len(kinds)), key=spans.__getitem__)
        edges = [0, *(edge for index in order for edge in spans[index]), len(blank)]
        self.spans = dict(zip(paths, spans, strict=True))  # where each hole begins and ends
        self._fixed = tuple(blank[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True))
        self._pieces = [piece for fixed in self._fixed for piece in (fixed, b"")][:-1]
        self._contents = _tuple_getter(attrgetter, [paths[index] for index in order])
        self._writers, self._readers = [kinds[index].write for index in order], [hole.read for hole in kinds]
        self._cut = struct.Struct("".join(f"{size}s" for size in np.diff(edges))).unpack
        self._in_holes = _tuple_getter(itemgetter, [2 * order.index(index) + 1 for index in range(len(kinds))])

    def _span(self, index: int, kinds: list[Hole], blank: bytes, encode: Callable[[Value], bytes]) -> tuple[int, int]:
        changed = encode(self._form.rebuilt(hole.samples[at == index] for at, hole in enumerate(kinds)))
        before, after = map(kinds[index].write, kinds[index].samples)
        start = int(np.argmax(np.frombuffer(blank, np.uint8) != np.frombuffer(changed, np.uint8)))
        end = start + len(before)
        if blank[start:end] != before or changed != blank[:start] + after + blank[end:]:
            raise ValueError("a field does not travel as it is")
        return start, end

    def written(self, value: Value, *, is_known: bool = False) -> bytes | None:
        """A value's bytes, if it has this layout. That it has is not checked if it `is_known`."""
        try:
            if not is_known and self._guards(value) != self._expected:
                return None
            pieces = self._pieces.copy()
            pieces[1::2] = map(call, self._writers, self._contents(value))
        except _MISFITS:
            return None
        return b"".join(pieces)

    def read(self, data: bytes) -> Value | None:
        """The value in bytes that cannot be trusted, if they have this layout and all their numbers are finite."""
        try:
            pieces = self._cut(data)
            if pieces[::2] != self._fixed:
                return None
            value: Value = self._form.rebuilt(map(call, self._readers, self._in_holes(pieces)))
        except _MISFITS:
            return None
        return value


class Layouts(Generic[Value]):
    """The latest layouts for each of some keys. One is made only for what has come `soonest` times, a power of 2."""

    def __init__(self, encode: Callable[[Value], bytes], named: Named, soonest: int = SOONEST) -> None:
        self._encode, self._named, self._soonest = encode, named, soonest
        self._known: dict[Hashable, list[Layout[Value]]] = {}
        self._misses = Counter[Hashable]()
        self._last: tuple[object, Layout[Value]] | None = None  # with its pattern

    def written(self, key: Hashable, value: Value, pattern: object = None) -> bytes:
        """A value's bytes, in a fixed layout if there is one. Values with equal `pattern`s must have the same."""
        if self._last and pattern == self._last[0] and (data := self._last[1].written(value, is_known=True)):
            return data
        for layout in self._known.get(key, ()):
            if data := layout.written(value):
                self._last = self._last if pattern is None else (pattern, layout)
                return data
        data = self._encode(value)
        if layout_made := self._made(key, value, len(data)):
            self._keep(key, layout_made)
        return data

    def read(self, data: bytes) -> Value | None:
        """The value, if the bytes have a layout that was learned."""
        for layout in self._known.get(len(data), ()):
            if (value := layout.read(data)) is not None:
                return value
        return None

    def learn(self, data: bytes, value: Value) -> None:
        """Note bytes that `read` did not know, with what the general decoder found in them."""
        if (layout := self._made(None, value, len(data))) and layout.written(value) == data:
            self._keep(len(data), layout)

    def _made(self, key: Hashable, value: Value, size: int) -> Layout[Value] | None:
        """Making one costs as much as twenty messages, so what never repeats gets few."""
        if len(self._misses) > _MOST_KEYS:
            self._misses.clear()
        self._misses[key, size] = misses = self._misses[key, size] + 1
        is_due = misses % _LATEST == 0 or (misses >= self._soonest and misses.bit_count() == 1)
        try:
            return Layout(value, self._encode, self._named) if is_due and size <= _LARGEST else None
        except _MISFITS:
            return None

    def _keep(self, key: Hashable, layout: Layout[Value]) -> None:
        if len(self._known) > _MOST_KEYS:
            self._known.clear()
        self._known[key] = [layout, *self._known.get(key, ())][:_KEPT]
