from tieline_node.wire import array_pb2 as _array_pb2
from tieline_node.wire import joining_pb2 as _joining_pb2
from tieline_node.wire import message_pb2 as _message_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Layout(_message.Message):
    __slots__ = ("kind", "arrays")
    class Entry(_message.Message):
        __slots__ = ("name", "type", "shape")
        NAME_FIELD_NUMBER: _ClassVar[int]
        TYPE_FIELD_NUMBER: _ClassVar[int]
        SHAPE_FIELD_NUMBER: _ClassVar[int]
        name: str
        type: _array_pb2.Array.Type
        shape: _containers.RepeatedScalarFieldContainer[int]
        def __init__(self, name: _Optional[str] = ..., type: _Optional[_Union[_array_pb2.Array.Type, str]] = ..., shape: _Optional[_Iterable[int]] = ...) -> None: ...
    KIND_FIELD_NUMBER: _ClassVar[int]
    ARRAYS_FIELD_NUMBER: _ClassVar[int]
    kind: str
    arrays: _containers.RepeatedCompositeFieldContainer[Layout.Entry]
    def __init__(self, kind: _Optional[str] = ..., arrays: _Optional[_Iterable[_Union[Layout.Entry, _Mapping]]] = ...) -> None: ...

class Payload(_message.Message):
    __slots__ = ("layout", "data", "round")
    LAYOUT_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    layout: bytes
    data: bytes
    round: int
    def __init__(self, layout: _Optional[bytes] = ..., data: _Optional[bytes] = ..., round: _Optional[int] = ...) -> None: ...

class Advert(_message.Message):
    __slots__ = ("area", "serial", "incarnation", "hears", "borders")
    class HearsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    AREA_FIELD_NUMBER: _ClassVar[int]
    SERIAL_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    HEARS_FIELD_NUMBER: _ClassVar[int]
    BORDERS_FIELD_NUMBER: _ClassVar[int]
    area: str
    serial: int
    incarnation: int
    hears: _containers.ScalarMap[str, int]
    borders: _containers.RepeatedCompositeFieldContainer[_joining_pb2.AnnouncedBorder]
    def __init__(self, area: _Optional[str] = ..., serial: _Optional[int] = ..., incarnation: _Optional[int] = ..., hears: _Optional[_Mapping[str, int]] = ..., borders: _Optional[_Iterable[_Union[_joining_pb2.AnnouncedBorder, _Mapping]]] = ...) -> None: ...

class Envelope(_message.Message):
    __slots__ = ("protocol_version", "plan", "sender", "incarnation", "view", "sequence", "acknowledged", "patience", "adverts", "reads_messages", "introduction", "reliable", "best_effort", "released_reliable", "released_best_effort", "farewell")
    PROTOCOL_VERSION_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    SENDER_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    VIEW_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    ACKNOWLEDGED_FIELD_NUMBER: _ClassVar[int]
    PATIENCE_FIELD_NUMBER: _ClassVar[int]
    ADVERTS_FIELD_NUMBER: _ClassVar[int]
    READS_MESSAGES_FIELD_NUMBER: _ClassVar[int]
    INTRODUCTION_FIELD_NUMBER: _ClassVar[int]
    RELIABLE_FIELD_NUMBER: _ClassVar[int]
    BEST_EFFORT_FIELD_NUMBER: _ClassVar[int]
    RELEASED_RELIABLE_FIELD_NUMBER: _ClassVar[int]
    RELEASED_BEST_EFFORT_FIELD_NUMBER: _ClassVar[int]
    FAREWELL_FIELD_NUMBER: _ClassVar[int]
    protocol_version: int
    plan: bytes
    sender: str
    incarnation: int
    view: bytes
    sequence: int
    acknowledged: int
    patience: float
    adverts: _containers.RepeatedCompositeFieldContainer[Advert]
    reads_messages: bool
    introduction: _joining_pb2.Introduction
    reliable: _message_pb2.Message
    best_effort: _message_pb2.Message
    released_reliable: Payload
    released_best_effort: Payload
    farewell: str
    def __init__(self, protocol_version: _Optional[int] = ..., plan: _Optional[bytes] = ..., sender: _Optional[str] = ..., incarnation: _Optional[int] = ..., view: _Optional[bytes] = ..., sequence: _Optional[int] = ..., acknowledged: _Optional[int] = ..., patience: _Optional[float] = ..., adverts: _Optional[_Iterable[_Union[Advert, _Mapping]]] = ..., reads_messages: bool = ..., introduction: _Optional[_Union[_joining_pb2.Introduction, _Mapping]] = ..., reliable: _Optional[_Union[_message_pb2.Message, _Mapping]] = ..., best_effort: _Optional[_Union[_message_pb2.Message, _Mapping]] = ..., released_reliable: _Optional[_Union[Payload, _Mapping]] = ..., released_best_effort: _Optional[_Union[Payload, _Mapping]] = ..., farewell: _Optional[str] = ...) -> None: ...
