from tieline_node.wire import numbers_pb2 as _numbers_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class TieSwitches(_message.Message):
    __slots__ = ("from_open", "from_closed", "to_open", "to_closed")
    FROM_OPEN_FIELD_NUMBER: _ClassVar[int]
    FROM_CLOSED_FIELD_NUMBER: _ClassVar[int]
    TO_OPEN_FIELD_NUMBER: _ClassVar[int]
    TO_CLOSED_FIELD_NUMBER: _ClassVar[int]
    from_open: _containers.RepeatedScalarFieldContainer[bool]
    from_closed: _containers.RepeatedScalarFieldContainer[bool]
    to_open: _containers.RepeatedScalarFieldContainer[bool]
    to_closed: _containers.RepeatedScalarFieldContainer[bool]
    def __init__(self, from_open: _Optional[_Iterable[bool]] = ..., from_closed: _Optional[_Iterable[bool]] = ..., to_open: _Optional[_Iterable[bool]] = ..., to_closed: _Optional[_Iterable[bool]] = ...) -> None: ...

class ComponentSums(_message.Message):
    __slots__ = ("sums", "first")
    SUMS_FIELD_NUMBER: _ClassVar[int]
    FIRST_FIELD_NUMBER: _ClassVar[int]
    sums: _numbers_pb2.Floats
    first: _numbers_pb2.Ints
    def __init__(self, sums: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., first: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ...) -> None: ...

class IslandMarks(_message.Message):
    __slots__ = ("merit", "model", "id", "referenced", "live", "has_vm", "fed", "synchronized", "has_va", "remembered", "first")
    MERIT_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    REFERENCED_FIELD_NUMBER: _ClassVar[int]
    LIVE_FIELD_NUMBER: _ClassVar[int]
    HAS_VM_FIELD_NUMBER: _ClassVar[int]
    FED_FIELD_NUMBER: _ClassVar[int]
    SYNCHRONIZED_FIELD_NUMBER: _ClassVar[int]
    HAS_VA_FIELD_NUMBER: _ClassVar[int]
    REMEMBERED_FIELD_NUMBER: _ClassVar[int]
    FIRST_FIELD_NUMBER: _ClassVar[int]
    merit: _numbers_pb2.Ints
    model: _numbers_pb2.Ints
    id: _numbers_pb2.Ints
    referenced: _numbers_pb2.Bools
    live: _numbers_pb2.Bools
    has_vm: _numbers_pb2.Bools
    fed: _numbers_pb2.Bools
    synchronized: _numbers_pb2.Bools
    has_va: _numbers_pb2.Bools
    remembered: _numbers_pb2.Bools
    first: _numbers_pb2.Ints
    def __init__(self, merit: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., model: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., id: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., referenced: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ..., live: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ..., has_vm: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ..., fed: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ..., synchronized: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ..., has_va: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ..., remembered: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ..., first: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ...) -> None: ...

class DriftingIslands(_message.Message):
    __slots__ = ("merit", "model", "id")
    MERIT_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    merit: _numbers_pb2.Ints
    model: _numbers_pb2.Ints
    id: _numbers_pb2.Ints
    def __init__(self, merit: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., model: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., id: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ...) -> None: ...

class ReadingsSetAside(_message.Message):
    __slots__ = ("any",)
    ANY_FIELD_NUMBER: _ClassVar[int]
    any: bool
    def __init__(self, any: bool = ...) -> None: ...

class TopologyFlags(_message.Message):
    __slots__ = ("has_currents", "switched", "restarts")
    HAS_CURRENTS_FIELD_NUMBER: _ClassVar[int]
    SWITCHED_FIELD_NUMBER: _ClassVar[int]
    RESTARTS_FIELD_NUMBER: _ClassVar[int]
    has_currents: bool
    switched: bool
    restarts: bool
    def __init__(self, has_currents: bool = ..., switched: bool = ..., restarts: bool = ...) -> None: ...
