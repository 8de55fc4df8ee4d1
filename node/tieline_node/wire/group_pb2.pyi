from tieline_node.wire import numbers_pb2 as _numbers_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Opening(_message.Message):
    __slots__ = ("capabilities", "max_backlog", "assessed_share")
    CAPABILITIES_FIELD_NUMBER: _ClassVar[int]
    MAX_BACKLOG_FIELD_NUMBER: _ClassVar[int]
    ASSESSED_SHARE_FIELD_NUMBER: _ClassVar[int]
    capabilities: _containers.RepeatedScalarFieldContainer[str]
    max_backlog: float
    assessed_share: float
    def __init__(self, capabilities: _Optional[_Iterable[str]] = ..., max_backlog: _Optional[float] = ..., assessed_share: _Optional[float] = ...) -> None: ...

class Pipelining(_message.Message):
    __slots__ = ("frames_in_flight",)
    FRAMES_IN_FLIGHT_FIELD_NUMBER: _ClassVar[int]
    frames_in_flight: int
    def __init__(self, frames_in_flight: _Optional[int] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Ready(_message.Message):
    __slots__ = ("capabilities",)
    CAPABILITIES_FIELD_NUMBER: _ClassVar[int]
    capabilities: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, capabilities: _Optional[_Iterable[str]] = ...) -> None: ...

class RecordedTimes(_message.Message):
    __slots__ = ("common", "most", "earliest", "latest")
    COMMON_FIELD_NUMBER: _ClassVar[int]
    MOST_FIELD_NUMBER: _ClassVar[int]
    EARLIEST_FIELD_NUMBER: _ClassVar[int]
    LATEST_FIELD_NUMBER: _ClassVar[int]
    common: _numbers_pb2.Ints
    most: int
    earliest: int
    latest: int
    def __init__(self, common: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., most: _Optional[int] = ..., earliest: _Optional[int] = ..., latest: _Optional[int] = ...) -> None: ...

class TieLines(_message.Message):
    __slots__ = ("base_mva", "data", "closed")
    BASE_MVA_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    CLOSED_FIELD_NUMBER: _ClassVar[int]
    base_mva: float
    data: _numbers_pb2.Complexes
    closed: _numbers_pb2.Bools
    def __init__(self, base_mva: _Optional[float] = ..., data: _Optional[_Union[_numbers_pb2.Complexes, _Mapping]] = ..., closed: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ...) -> None: ...

class FrameOffers(_message.Message):
    __slots__ = ("areas", "times", "has_readings", "members", "standings", "last_times")
    AREAS_FIELD_NUMBER: _ClassVar[int]
    TIMES_FIELD_NUMBER: _ClassVar[int]
    HAS_READINGS_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    STANDINGS_FIELD_NUMBER: _ClassVar[int]
    LAST_TIMES_FIELD_NUMBER: _ClassVar[int]
    areas: _numbers_pb2.Ints
    times: _numbers_pb2.Ints
    has_readings: _numbers_pb2.Bools
    members: _numbers_pb2.Ints
    standings: _numbers_pb2.Ints
    last_times: _numbers_pb2.Ints
    def __init__(self, areas: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., times: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., has_readings: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ..., members: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., standings: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., last_times: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ...) -> None: ...

class HeldFrames(_message.Message):
    __slots__ = ("fewest",)
    FEWEST_FIELD_NUMBER: _ClassVar[int]
    fewest: int
    def __init__(self, fewest: _Optional[int] = ...) -> None: ...

class Halt(_message.Message):
    __slots__ = ("jobs",)
    JOBS_FIELD_NUMBER: _ClassVar[int]
    jobs: int
    def __init__(self, jobs: _Optional[int] = ...) -> None: ...

class Halted(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
