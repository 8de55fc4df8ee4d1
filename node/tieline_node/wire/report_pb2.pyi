from tieline_node.wire import array_pb2 as _array_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Frame(_message.Message):
    __slots__ = ("time", "values", "stds", "ids", "last")
    TIME_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    STDS_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    time: str
    values: _array_pb2.Array
    stds: _array_pb2.Array
    ids: _array_pb2.Array
    last: bool
    def __init__(self, time: _Optional[str] = ..., values: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., stds: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., ids: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., last: bool = ...) -> None: ...

class Fit(_message.Message):
    __slots__ = ("objective", "degrees_of_freedom")
    OBJECTIVE_FIELD_NUMBER: _ClassVar[int]
    DEGREES_OF_FREEDOM_FIELD_NUMBER: _ClassVar[int]
    objective: float
    degrees_of_freedom: int
    def __init__(self, objective: _Optional[float] = ..., degrees_of_freedom: _Optional[int] = ...) -> None: ...

class Finding(_message.Message):
    __slots__ = ("kind", "at", "case", "action", "given", "estimated", "std", "score", "quantity", "section")
    KIND_FIELD_NUMBER: _ClassVar[int]
    AT_FIELD_NUMBER: _ClassVar[int]
    CASE_FIELD_NUMBER: _ClassVar[int]
    ACTION_FIELD_NUMBER: _ClassVar[int]
    GIVEN_FIELD_NUMBER: _ClassVar[int]
    ESTIMATED_FIELD_NUMBER: _ClassVar[int]
    STD_FIELD_NUMBER: _ClassVar[int]
    SCORE_FIELD_NUMBER: _ClassVar[int]
    QUANTITY_FIELD_NUMBER: _ClassVar[int]
    SECTION_FIELD_NUMBER: _ClassVar[int]
    kind: str
    at: int
    case: int
    action: str
    given: float
    estimated: float
    std: float
    score: float
    quantity: str
    section: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, kind: _Optional[str] = ..., at: _Optional[int] = ..., case: _Optional[int] = ..., action: _Optional[str] = ..., given: _Optional[float] = ..., estimated: _Optional[float] = ..., std: _Optional[float] = ..., score: _Optional[float] = ..., quantity: _Optional[str] = ..., section: _Optional[_Iterable[int]] = ...) -> None: ...

class Estimate(_message.Message):
    __slots__ = ("frame", "state", "bus_status", "closed", "fitted", "meter_status", "objective", "degrees_of_freedom", "converged", "iterations", "rounds", "state_std", "normalized_residual", "flows", "dropped", "columns", "column_order", "warnings", "least_squares", "group_fit", "findings", "flow_std", "injection_std", "unit_powers")
    class ColumnsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: _array_pb2.Array
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...
    FRAME_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    BUS_STATUS_FIELD_NUMBER: _ClassVar[int]
    CLOSED_FIELD_NUMBER: _ClassVar[int]
    FITTED_FIELD_NUMBER: _ClassVar[int]
    METER_STATUS_FIELD_NUMBER: _ClassVar[int]
    OBJECTIVE_FIELD_NUMBER: _ClassVar[int]
    DEGREES_OF_FREEDOM_FIELD_NUMBER: _ClassVar[int]
    CONVERGED_FIELD_NUMBER: _ClassVar[int]
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    STATE_STD_FIELD_NUMBER: _ClassVar[int]
    NORMALIZED_RESIDUAL_FIELD_NUMBER: _ClassVar[int]
    FLOWS_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    COLUMN_ORDER_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    LEAST_SQUARES_FIELD_NUMBER: _ClassVar[int]
    GROUP_FIT_FIELD_NUMBER: _ClassVar[int]
    FINDINGS_FIELD_NUMBER: _ClassVar[int]
    FLOW_STD_FIELD_NUMBER: _ClassVar[int]
    INJECTION_STD_FIELD_NUMBER: _ClassVar[int]
    UNIT_POWERS_FIELD_NUMBER: _ClassVar[int]
    frame: Frame
    state: _array_pb2.Array
    bus_status: _array_pb2.Array
    closed: _array_pb2.Array
    fitted: _array_pb2.Array
    meter_status: _array_pb2.Array
    objective: float
    degrees_of_freedom: int
    converged: bool
    iterations: int
    rounds: int
    state_std: _array_pb2.Array
    normalized_residual: _array_pb2.Array
    flows: _array_pb2.Array
    dropped: _array_pb2.Array
    columns: _containers.MessageMap[str, _array_pb2.Array]
    column_order: _containers.RepeatedScalarFieldContainer[str]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    least_squares: bool
    group_fit: Fit
    findings: _containers.RepeatedCompositeFieldContainer[Finding]
    flow_std: _array_pb2.Array
    injection_std: _array_pb2.Array
    unit_powers: _array_pb2.Array
    def __init__(self, frame: _Optional[_Union[Frame, _Mapping]] = ..., state: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., bus_status: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., closed: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., fitted: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., meter_status: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., objective: _Optional[float] = ..., degrees_of_freedom: _Optional[int] = ..., converged: bool = ..., iterations: _Optional[int] = ..., rounds: _Optional[int] = ..., state_std: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., normalized_residual: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., flows: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., dropped: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., columns: _Optional[_Mapping[str, _array_pb2.Array]] = ..., column_order: _Optional[_Iterable[str]] = ..., warnings: _Optional[_Iterable[str]] = ..., least_squares: bool = ..., group_fit: _Optional[_Union[Fit, _Mapping]] = ..., findings: _Optional[_Iterable[_Union[Finding, _Mapping]]] = ..., flow_std: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., injection_std: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., unit_powers: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ("format_version", "area", "estimate", "seconds", "bytes_sent", "tree_neighbours", "round_bound", "recorded_frame")
    FORMAT_VERSION_FIELD_NUMBER: _ClassVar[int]
    AREA_FIELD_NUMBER: _ClassVar[int]
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    SECONDS_FIELD_NUMBER: _ClassVar[int]
    BYTES_SENT_FIELD_NUMBER: _ClassVar[int]
    TREE_NEIGHBOURS_FIELD_NUMBER: _ClassVar[int]
    ROUND_BOUND_FIELD_NUMBER: _ClassVar[int]
    RECORDED_FRAME_FIELD_NUMBER: _ClassVar[int]
    format_version: int
    area: str
    estimate: Estimate
    seconds: float
    bytes_sent: int
    tree_neighbours: _containers.RepeatedScalarFieldContainer[str]
    round_bound: int
    recorded_frame: int
    def __init__(self, format_version: _Optional[int] = ..., area: _Optional[str] = ..., estimate: _Optional[_Union[Estimate, _Mapping]] = ..., seconds: _Optional[float] = ..., bytes_sent: _Optional[int] = ..., tree_neighbours: _Optional[_Iterable[str]] = ..., round_bound: _Optional[int] = ..., recorded_frame: _Optional[int] = ...) -> None: ...
