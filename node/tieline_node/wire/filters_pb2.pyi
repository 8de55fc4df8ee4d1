from tieline_node.wire import numbers_pb2 as _numbers_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class PriorTest(_message.Message):
    __slots__ = ("objective", "degrees_of_freedom", "remembers", "is_off")
    OBJECTIVE_FIELD_NUMBER: _ClassVar[int]
    DEGREES_OF_FREEDOM_FIELD_NUMBER: _ClassVar[int]
    REMEMBERS_FIELD_NUMBER: _ClassVar[int]
    IS_OFF_FIELD_NUMBER: _ClassVar[int]
    objective: float
    degrees_of_freedom: int
    remembers: bool
    is_off: bool
    def __init__(self, objective: _Optional[float] = ..., degrees_of_freedom: _Optional[int] = ..., remembers: bool = ..., is_off: bool = ...) -> None: ...

class Remembers(_message.Message):
    __slots__ = ("any",)
    ANY_FIELD_NUMBER: _ClassVar[int]
    any: bool
    def __init__(self, any: bool = ...) -> None: ...

class InnovationTest(_message.Message):
    __slots__ = ("objective", "degrees_of_freedom")
    OBJECTIVE_FIELD_NUMBER: _ClassVar[int]
    DEGREES_OF_FREEDOM_FIELD_NUMBER: _ClassVar[int]
    objective: float
    degrees_of_freedom: int
    def __init__(self, objective: _Optional[float] = ..., degrees_of_freedom: _Optional[int] = ...) -> None: ...

class TrackCheck(_message.Message):
    __slots__ = ("objective", "degrees_of_freedom", "prior_rows", "jumped")
    OBJECTIVE_FIELD_NUMBER: _ClassVar[int]
    DEGREES_OF_FREEDOM_FIELD_NUMBER: _ClassVar[int]
    PRIOR_ROWS_FIELD_NUMBER: _ClassVar[int]
    JUMPED_FIELD_NUMBER: _ClassVar[int]
    objective: float
    degrees_of_freedom: int
    prior_rows: int
    jumped: bool
    def __init__(self, objective: _Optional[float] = ..., degrees_of_freedom: _Optional[int] = ..., prior_rows: _Optional[int] = ..., jumped: bool = ...) -> None: ...

class NoLocalEstimate(_message.Message):
    __slots__ = ("any",)
    ANY_FIELD_NUMBER: _ClassVar[int]
    any: bool
    def __init__(self, any: bool = ...) -> None: ...

class EdgeReadings(_message.Message):
    __slots__ = ("matrix", "reading", "variance")
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    READING_FIELD_NUMBER: _ClassVar[int]
    VARIANCE_FIELD_NUMBER: _ClassVar[int]
    matrix: _numbers_pb2.Floats
    reading: _numbers_pb2.Floats
    variance: _numbers_pb2.Floats
    def __init__(self, matrix: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., reading: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., variance: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class EdgeBelief(_message.Message):
    __slots__ = ("beta", "phi")
    BETA_FIELD_NUMBER: _ClassVar[int]
    PHI_FIELD_NUMBER: _ClassVar[int]
    beta: _numbers_pb2.Floats
    phi: _numbers_pb2.Floats
    def __init__(self, beta: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., phi: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class BorderStep(_message.Message):
    __slots__ = ("step",)
    STEP_FIELD_NUMBER: _ClassVar[int]
    step: _numbers_pb2.Floats
    def __init__(self, step: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class HasPhasors(_message.Message):
    __slots__ = ("any",)
    ANY_FIELD_NUMBER: _ClassVar[int]
    any: bool
    def __init__(self, any: bool = ...) -> None: ...

class FrameBorder(_message.Message):
    __slots__ = ("seen", "mean", "covariance", "wider_mean", "wider_covariance")
    SEEN_FIELD_NUMBER: _ClassVar[int]
    MEAN_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    WIDER_MEAN_FIELD_NUMBER: _ClassVar[int]
    WIDER_COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    seen: _numbers_pb2.Bools
    mean: _numbers_pb2.Complexes
    covariance: _numbers_pb2.Floats
    wider_mean: _numbers_pb2.Complexes
    wider_covariance: _numbers_pb2.Floats
    def __init__(self, seen: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ..., mean: _Optional[_Union[_numbers_pb2.Complexes, _Mapping]] = ..., covariance: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., wider_mean: _Optional[_Union[_numbers_pb2.Complexes, _Mapping]] = ..., wider_covariance: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class WindowBorder(_message.Message):
    __slots__ = ("stamps", "means", "covariances")
    STAMPS_FIELD_NUMBER: _ClassVar[int]
    MEANS_FIELD_NUMBER: _ClassVar[int]
    COVARIANCES_FIELD_NUMBER: _ClassVar[int]
    stamps: _numbers_pb2.Floats
    means: _numbers_pb2.Complexes
    covariances: _numbers_pb2.Floats
    def __init__(self, stamps: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., means: _Optional[_Union[_numbers_pb2.Complexes, _Mapping]] = ..., covariances: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class HorizonBorder(_message.Message):
    __slots__ = ("frame", "window", "switches", "closed", "bearing", "hops", "switch_age")
    FRAME_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    SWITCHES_FIELD_NUMBER: _ClassVar[int]
    CLOSED_FIELD_NUMBER: _ClassVar[int]
    BEARING_FIELD_NUMBER: _ClassVar[int]
    HOPS_FIELD_NUMBER: _ClassVar[int]
    SWITCH_AGE_FIELD_NUMBER: _ClassVar[int]
    frame: FrameBorder
    window: WindowBorder
    switches: _numbers_pb2.Bools
    closed: _numbers_pb2.Bools
    bearing: _numbers_pb2.Floats
    hops: _numbers_pb2.Ints
    switch_age: int
    def __init__(self, frame: _Optional[_Union[FrameBorder, _Mapping]] = ..., window: _Optional[_Union[WindowBorder, _Mapping]] = ..., switches: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ..., closed: _Optional[_Union[_numbers_pb2.Bools, _Mapping]] = ..., bearing: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., hops: _Optional[_Union[_numbers_pb2.Ints, _Mapping]] = ..., switch_age: _Optional[int] = ...) -> None: ...

class Equipment(_message.Message):
    __slots__ = ("generators", "switches")
    GENERATORS_FIELD_NUMBER: _ClassVar[int]
    SWITCHES_FIELD_NUMBER: _ClassVar[int]
    generators: bool
    switches: bool
    def __init__(self, generators: bool = ..., switches: bool = ...) -> None: ...

class PowerFlowCheck(_message.Message):
    __slots__ = ("is_live", "mismatch")
    IS_LIVE_FIELD_NUMBER: _ClassVar[int]
    MISMATCH_FIELD_NUMBER: _ClassVar[int]
    is_live: bool
    mismatch: float
    def __init__(self, is_live: bool = ..., mismatch: _Optional[float] = ...) -> None: ...

class Interval(_message.Message):
    __slots__ = ("seconds",)
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    seconds: float
    def __init__(self, seconds: _Optional[float] = ...) -> None: ...

class Forcing(_message.Message):
    __slots__ = ("slope", "offset", "noise")
    SLOPE_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    NOISE_FIELD_NUMBER: _ClassVar[int]
    slope: _numbers_pb2.Floats
    offset: _numbers_pb2.Floats
    noise: _numbers_pb2.Floats
    def __init__(self, slope: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., offset: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., noise: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class Observations(_message.Message):
    __slots__ = ("matrix", "target")
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    matrix: _numbers_pb2.Floats
    target: _numbers_pb2.Floats
    def __init__(self, matrix: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., target: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class SharedInformation(_message.Message):
    __slots__ = ("information", "weighted_mean")
    INFORMATION_FIELD_NUMBER: _ClassVar[int]
    WEIGHTED_MEAN_FIELD_NUMBER: _ClassVar[int]
    information: _numbers_pb2.Floats
    weighted_mean: _numbers_pb2.Floats
    def __init__(self, information: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., weighted_mean: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class Consensus(_message.Message):
    __slots__ = ("mean",)
    MEAN_FIELD_NUMBER: _ClassVar[int]
    mean: _numbers_pb2.Floats
    def __init__(self, mean: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class OverlapReadings(_message.Message):
    __slots__ = ("readings", "weights")
    READINGS_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    readings: _numbers_pb2.Floats
    weights: _numbers_pb2.Floats
    def __init__(self, readings: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., weights: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class Features(_message.Message):
    __slots__ = ("features",)
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    features: _numbers_pb2.Floats
    def __init__(self, features: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...
