from tieline_node.wire import numbers_pb2 as _numbers_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class HasEquipment(_message.Message):
    __slots__ = ("anywhere",)
    ANYWHERE_FIELD_NUMBER: _ClassVar[int]
    anywhere: bool
    def __init__(self, anywhere: bool = ...) -> None: ...

class Rewiring(_message.Message):
    __slots__ = ("due",)
    DUE_FIELD_NUMBER: _ClassVar[int]
    due: bool
    def __init__(self, due: bool = ...) -> None: ...

class BorderStations(_message.Message):
    __slots__ = ("first_end", "tapped", "factors")
    FIRST_END_FIELD_NUMBER: _ClassVar[int]
    TAPPED_FIELD_NUMBER: _ClassVar[int]
    FACTORS_FIELD_NUMBER: _ClassVar[int]
    first_end: _numbers_pb2.Ints
    tapped: _numbers_pb2.Ints
    factors: _numbers_pb2.Complexes
    def __init__(self, first_end: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., tapped: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., factors: _Optional[_Union[_numbers_pb2.Complexes, _Mapping]] = ...) -> None: ...

class Symptoms(_message.Message):
    __slots__ = ("any", "new", "objective", "degrees_of_freedom")
    ANY_FIELD_NUMBER: _ClassVar[int]
    NEW_FIELD_NUMBER: _ClassVar[int]
    OBJECTIVE_FIELD_NUMBER: _ClassVar[int]
    DEGREES_OF_FREEDOM_FIELD_NUMBER: _ClassVar[int]
    any: bool
    new: bool
    objective: float
    degrees_of_freedom: int
    def __init__(self, any: bool = ..., new: bool = ..., objective: _Optional[float] = ..., degrees_of_freedom: _Optional[int] = ...) -> None: ...

class LineupCost(_message.Message):
    __slots__ = ("cost", "tests", "worst")
    COST_FIELD_NUMBER: _ClassVar[int]
    TESTS_FIELD_NUMBER: _ClassVar[int]
    WORST_FIELD_NUMBER: _ClassVar[int]
    cost: float
    tests: int
    worst: float
    def __init__(self, cost: _Optional[float] = ..., tests: _Optional[int] = ..., worst: _Optional[float] = ...) -> None: ...

class MeterCount(_message.Message):
    __slots__ = ("meters",)
    METERS_FIELD_NUMBER: _ClassVar[int]
    meters: int
    def __init__(self, meters: _Optional[int] = ...) -> None: ...
