from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Array(_message.Message):
    __slots__ = ("type", "shape", "data", "text")
    class Type(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        TYPE_UNSPECIFIED: _ClassVar[Array.Type]
        TYPE_FLOAT64: _ClassVar[Array.Type]
        TYPE_COMPLEX128: _ClassVar[Array.Type]
        TYPE_INT64: _ClassVar[Array.Type]
        TYPE_UINT8: _ClassVar[Array.Type]
        TYPE_BOOL: _ClassVar[Array.Type]
        TYPE_TEXT: _ClassVar[Array.Type]
        TYPE_LABEL: _ClassVar[Array.Type]
    TYPE_UNSPECIFIED: Array.Type
    TYPE_FLOAT64: Array.Type
    TYPE_COMPLEX128: Array.Type
    TYPE_INT64: Array.Type
    TYPE_UINT8: Array.Type
    TYPE_BOOL: Array.Type
    TYPE_TEXT: Array.Type
    TYPE_LABEL: Array.Type
    TYPE_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    type: Array.Type
    shape: _containers.RepeatedScalarFieldContainer[int]
    data: bytes
    text: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, type: _Optional[_Union[Array.Type, str]] = ..., shape: _Optional[_Iterable[int]] = ..., data: _Optional[bytes] = ..., text: _Optional[_Iterable[str]] = ...) -> None: ...
