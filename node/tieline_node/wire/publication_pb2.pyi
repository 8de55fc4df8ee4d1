from tieline_node.wire import array_pb2 as _array_pb2
from tieline_node.wire import report_pb2 as _report_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class AreaPair(_message.Message):
    __slots__ = ("one", "other")
    ONE_FIELD_NUMBER: _ClassVar[int]
    OTHER_FIELD_NUMBER: _ClassVar[int]
    one: str
    other: str
    def __init__(self, one: _Optional[str] = ..., other: _Optional[str] = ...) -> None: ...

class UnjoinedBorder(_message.Message):
    __slots__ = ("name", "one", "other")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ONE_FIELD_NUMBER: _ClassVar[int]
    OTHER_FIELD_NUMBER: _ClassVar[int]
    name: str
    one: str
    other: str
    def __init__(self, name: _Optional[str] = ..., one: _Optional[str] = ..., other: _Optional[str] = ...) -> None: ...

class Violation(_message.Message):
    __slots__ = ("kind", "element", "value", "limit", "unit", "std", "bus", "branch")
    KIND_FIELD_NUMBER: _ClassVar[int]
    ELEMENT_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    UNIT_FIELD_NUMBER: _ClassVar[int]
    STD_FIELD_NUMBER: _ClassVar[int]
    BUS_FIELD_NUMBER: _ClassVar[int]
    BRANCH_FIELD_NUMBER: _ClassVar[int]
    kind: str
    element: str
    value: float
    limit: float
    unit: str
    std: float
    bus: int
    branch: int
    def __init__(self, kind: _Optional[str] = ..., element: _Optional[str] = ..., value: _Optional[float] = ..., limit: _Optional[float] = ..., unit: _Optional[str] = ..., std: _Optional[float] = ..., bus: _Optional[int] = ..., branch: _Optional[int] = ...) -> None: ...

class Publication(_message.Message):
    __slots__ = ("format_version", "plan", "report", "sequence", "missing", "without_readings", "tree", "links", "round_bound", "assessed", "published_at", "latency", "fresh_for", "skipped", "verdict", "unjoined", "violations")
    FORMAT_VERSION_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    WITHOUT_READINGS_FIELD_NUMBER: _ClassVar[int]
    TREE_FIELD_NUMBER: _ClassVar[int]
    LINKS_FIELD_NUMBER: _ClassVar[int]
    ROUND_BOUND_FIELD_NUMBER: _ClassVar[int]
    ASSESSED_FIELD_NUMBER: _ClassVar[int]
    PUBLISHED_AT_FIELD_NUMBER: _ClassVar[int]
    LATENCY_FIELD_NUMBER: _ClassVar[int]
    FRESH_FOR_FIELD_NUMBER: _ClassVar[int]
    SKIPPED_FIELD_NUMBER: _ClassVar[int]
    VERDICT_FIELD_NUMBER: _ClassVar[int]
    UNJOINED_FIELD_NUMBER: _ClassVar[int]
    VIOLATIONS_FIELD_NUMBER: _ClassVar[int]
    format_version: int
    plan: bytes
    report: _report_pb2.Report
    sequence: int
    missing: _containers.RepeatedScalarFieldContainer[str]
    without_readings: _containers.RepeatedScalarFieldContainer[str]
    tree: _containers.RepeatedCompositeFieldContainer[AreaPair]
    links: _containers.RepeatedCompositeFieldContainer[AreaPair]
    round_bound: int
    assessed: bool
    published_at: float
    latency: float
    fresh_for: float
    skipped: int
    verdict: str
    unjoined: _containers.RepeatedCompositeFieldContainer[UnjoinedBorder]
    violations: _containers.RepeatedCompositeFieldContainer[Violation]
    def __init__(self, format_version: _Optional[int] = ..., plan: _Optional[bytes] = ..., report: _Optional[_Union[_report_pb2.Report, _Mapping]] = ..., sequence: _Optional[int] = ..., missing: _Optional[_Iterable[str]] = ..., without_readings: _Optional[_Iterable[str]] = ..., tree: _Optional[_Iterable[_Union[AreaPair, _Mapping]]] = ..., links: _Optional[_Iterable[_Union[AreaPair, _Mapping]]] = ..., round_bound: _Optional[int] = ..., assessed: bool = ..., published_at: _Optional[float] = ..., latency: _Optional[float] = ..., fresh_for: _Optional[float] = ..., skipped: _Optional[int] = ..., verdict: _Optional[str] = ..., unjoined: _Optional[_Iterable[_Union[UnjoinedBorder, _Mapping]]] = ..., violations: _Optional[_Iterable[_Union[Violation, _Mapping]]] = ...) -> None: ...

class Snapshot(_message.Message):
    __slots__ = ("arrays",)
    class ArraysEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: _array_pb2.Array
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...
    ARRAYS_FIELD_NUMBER: _ClassVar[int]
    arrays: _containers.MessageMap[str, _array_pb2.Array]
    def __init__(self, arrays: _Optional[_Mapping[str, _array_pb2.Array]] = ...) -> None: ...
