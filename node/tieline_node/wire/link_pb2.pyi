from tieline_node.wire import array_pb2 as _array_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Payload(_message.Message):
    __slots__ = ("kind", "arrays", "round")
    class ArraysEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: _array_pb2.Array
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...
    KIND_FIELD_NUMBER: _ClassVar[int]
    ARRAYS_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    kind: str
    arrays: _containers.MessageMap[str, _array_pb2.Array]
    round: int
    def __init__(self, kind: _Optional[str] = ..., arrays: _Optional[_Mapping[str, _array_pb2.Array]] = ..., round: _Optional[int] = ...) -> None: ...

class Envelope(_message.Message):
    __slots__ = ("protocol_version", "plan", "sender", "sequence", "reliable", "best_effort", "abort")
    PROTOCOL_VERSION_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    SENDER_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    RELIABLE_FIELD_NUMBER: _ClassVar[int]
    BEST_EFFORT_FIELD_NUMBER: _ClassVar[int]
    ABORT_FIELD_NUMBER: _ClassVar[int]
    protocol_version: int
    plan: bytes
    sender: str
    sequence: int
    reliable: Payload
    best_effort: Payload
    abort: str
    def __init__(self, protocol_version: _Optional[int] = ..., plan: _Optional[bytes] = ..., sender: _Optional[str] = ..., sequence: _Optional[int] = ..., reliable: _Optional[_Union[Payload, _Mapping]] = ..., best_effort: _Optional[_Union[Payload, _Mapping]] = ..., abort: _Optional[str] = ...) -> None: ...
