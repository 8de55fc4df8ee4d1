from tieline_node.wire import numbers_pb2 as _numbers_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class GraphChanges(_message.Message):
    __slots__ = ("topology", "deviations", "largest_variance", "largest_precision")
    TOPOLOGY_FIELD_NUMBER: _ClassVar[int]
    DEVIATIONS_FIELD_NUMBER: _ClassVar[int]
    LARGEST_VARIANCE_FIELD_NUMBER: _ClassVar[int]
    LARGEST_PRECISION_FIELD_NUMBER: _ClassVar[int]
    topology: bool
    deviations: bool
    largest_variance: float
    largest_precision: float
    def __init__(self, topology: bool = ..., deviations: bool = ..., largest_variance: _Optional[float] = ..., largest_precision: _Optional[float] = ...) -> None: ...

class Beliefs(_message.Message):
    __slots__ = ("beliefs",)
    BELIEFS_FIELD_NUMBER: _ClassVar[int]
    beliefs: _numbers_pb2.Floats
    def __init__(self, beliefs: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class BlockTotals(_message.Message):
    __slots__ = ("products", "distance", "gossiped", "means", "precisions", "size")
    PRODUCTS_FIELD_NUMBER: _ClassVar[int]
    DISTANCE_FIELD_NUMBER: _ClassVar[int]
    GOSSIPED_FIELD_NUMBER: _ClassVar[int]
    MEANS_FIELD_NUMBER: _ClassVar[int]
    PRECISIONS_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    products: _containers.RepeatedScalarFieldContainer[float]
    distance: float
    gossiped: int
    means: float
    precisions: float
    size: float
    def __init__(self, products: _Optional[_Iterable[float]] = ..., distance: _Optional[float] = ..., gossiped: _Optional[int] = ..., means: _Optional[float] = ..., precisions: _Optional[float] = ..., size: _Optional[float] = ...) -> None: ...

class GossipBeliefs(_message.Message):
    __slots__ = ("beliefs", "phase", "calm", "stopped", "synchronized")
    BELIEFS_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    CALM_FIELD_NUMBER: _ClassVar[int]
    STOPPED_FIELD_NUMBER: _ClassVar[int]
    SYNCHRONIZED_FIELD_NUMBER: _ClassVar[int]
    beliefs: _numbers_pb2.Floats
    phase: float
    calm: int
    stopped: bool
    synchronized: _numbers_pb2.Bools
    def __init__(self, beliefs: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., phase: _Optional[float] = ..., calm: _Optional[int] = ..., stopped: bool = ..., synchronized: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ...) -> None: ...

class AnchorOffers(_message.Message):
    __slots__ = ("angles", "references", "powers")
    ANGLES_FIELD_NUMBER: _ClassVar[int]
    REFERENCES_FIELD_NUMBER: _ClassVar[int]
    POWERS_FIELD_NUMBER: _ClassVar[int]
    angles: _containers.RepeatedScalarFieldContainer[bool]
    references: _containers.RepeatedScalarFieldContainer[bool]
    powers: _containers.RepeatedScalarFieldContainer[bool]
    def __init__(self, angles: _Optional[_Iterable[bool]] = ..., references: _Optional[_Iterable[bool]] = ..., powers: _Optional[_Iterable[bool]] = ...) -> None: ...
