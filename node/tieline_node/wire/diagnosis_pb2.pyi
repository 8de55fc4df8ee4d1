from tieline_node.wire import numbers_pb2 as _numbers_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Doubts(_message.Message):
    __slots__ = ("open_flow", "objective", "degrees_of_freedom", "tested", "held", "varying", "is_known")
    OPEN_FLOW_FIELD_NUMBER: _ClassVar[int]
    OBJECTIVE_FIELD_NUMBER: _ClassVar[int]
    DEGREES_OF_FREEDOM_FIELD_NUMBER: _ClassVar[int]
    TESTED_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    VARYING_FIELD_NUMBER: _ClassVar[int]
    IS_KNOWN_FIELD_NUMBER: _ClassVar[int]
    open_flow: float
    objective: float
    degrees_of_freedom: int
    tested: int
    held: int
    varying: int
    is_known: bool
    def __init__(self, open_flow: _Optional[float] = ..., objective: _Optional[float] = ..., degrees_of_freedom: _Optional[int] = ..., tested: _Optional[int] = ..., held: _Optional[int] = ..., varying: _Optional[int] = ..., is_known: bool = ...) -> None: ...

class TieEvidence(_message.Message):
    __slots__ = ("pulls", "sums", "base_kv")
    PULLS_FIELD_NUMBER: _ClassVar[int]
    SUMS_FIELD_NUMBER: _ClassVar[int]
    BASE_KV_FIELD_NUMBER: _ClassVar[int]
    pulls: _numbers_pb2.Floats
    sums: _numbers_pb2.Floats
    base_kv: _numbers_pb2.Floats
    def __init__(self, pulls: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., sums: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., base_kv: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class Nominees(_message.Message):
    __slots__ = ("most", "scores", "keys")
    MOST_FIELD_NUMBER: _ClassVar[int]
    SCORES_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    most: int
    scores: _numbers_pb2.Floats
    keys: _numbers_pb2.Ints
    def __init__(self, most: _Optional[int] = ..., scores: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., keys: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ...) -> None: ...

class SharedNominees(_message.Message):
    __slots__ = ("slots", "ties", "at_sender")
    SLOTS_FIELD_NUMBER: _ClassVar[int]
    TIES_FIELD_NUMBER: _ClassVar[int]
    AT_SENDER_FIELD_NUMBER: _ClassVar[int]
    slots: _numbers_pb2.Ints
    ties: _numbers_pb2.Ints
    at_sender: _numbers_pb2.Bools
    def __init__(self, slots: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., ties: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., at_sender: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ...) -> None: ...

class ColumnsLeft(_message.Message):
    __slots__ = ("columns", "products", "sums")
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    PRODUCTS_FIELD_NUMBER: _ClassVar[int]
    SUMS_FIELD_NUMBER: _ClassVar[int]
    columns: _numbers_pb2.Floats
    products: _numbers_pb2.Floats
    sums: _numbers_pb2.Floats
    def __init__(self, columns: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., products: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., sums: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class ColumnProducts(_message.Message):
    __slots__ = ("products", "sums")
    PRODUCTS_FIELD_NUMBER: _ClassVar[int]
    SUMS_FIELD_NUMBER: _ClassVar[int]
    products: _numbers_pb2.Floats
    sums: _numbers_pb2.Floats
    def __init__(self, products: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., sums: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class Misfit(_message.Message):
    __slots__ = ("cost", "degrees_of_freedom", "near_cost", "near_readings", "near_worst")
    COST_FIELD_NUMBER: _ClassVar[int]
    DEGREES_OF_FREEDOM_FIELD_NUMBER: _ClassVar[int]
    NEAR_COST_FIELD_NUMBER: _ClassVar[int]
    NEAR_READINGS_FIELD_NUMBER: _ClassVar[int]
    NEAR_WORST_FIELD_NUMBER: _ClassVar[int]
    cost: float
    degrees_of_freedom: int
    near_cost: float
    near_readings: int
    near_worst: float
    def __init__(self, cost: _Optional[float] = ..., degrees_of_freedom: _Optional[int] = ..., near_cost: _Optional[float] = ..., near_readings: _Optional[int] = ..., near_worst: _Optional[float] = ...) -> None: ...

class KnownCase(_message.Message):
    __slots__ = ("case",)
    CASE_FIELD_NUMBER: _ClassVar[int]
    case: int
    def __init__(self, case: _Optional[int] = ...) -> None: ...

class ModelChanged(_message.Message):
    __slots__ = ("any",)
    ANY_FIELD_NUMBER: _ClassVar[int]
    any: bool
    def __init__(self, any: bool = ...) -> None: ...
