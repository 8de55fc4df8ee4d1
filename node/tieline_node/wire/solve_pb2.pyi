from tieline_node.wire import numbers_pb2 as _numbers_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Elimination(_message.Message):
    __slots__ = ("vector", "decrement", "left_out", "step_totals", "direct_totals", "matrix", "matrix_low", "least_pivots")
    VECTOR_FIELD_NUMBER: _ClassVar[int]
    DECREMENT_FIELD_NUMBER: _ClassVar[int]
    LEFT_OUT_FIELD_NUMBER: _ClassVar[int]
    STEP_TOTALS_FIELD_NUMBER: _ClassVar[int]
    DIRECT_TOTALS_FIELD_NUMBER: _ClassVar[int]
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    MATRIX_LOW_FIELD_NUMBER: _ClassVar[int]
    LEAST_PIVOTS_FIELD_NUMBER: _ClassVar[int]
    vector: _numbers_pb2.Floats
    decrement: float
    left_out: int
    step_totals: StepTotals
    direct_totals: DirectTotals
    matrix: _numbers_pb2.Floats
    matrix_low: _numbers_pb2.Floats
    least_pivots: _numbers_pb2.Floats
    def __init__(self, vector: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., decrement: _Optional[float] = ..., left_out: _Optional[int] = ..., step_totals: _Optional[_Union[StepTotals, _Mapping]] = ..., direct_totals: _Optional[_Union[DirectTotals, _Mapping]] = ..., matrix: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., matrix_low: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., least_pivots: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class Substitution(_message.Message):
    __slots__ = ("solution", "decrement", "left_out", "step_totals", "direct_totals", "factored", "covariance")
    SOLUTION_FIELD_NUMBER: _ClassVar[int]
    DECREMENT_FIELD_NUMBER: _ClassVar[int]
    LEFT_OUT_FIELD_NUMBER: _ClassVar[int]
    STEP_TOTALS_FIELD_NUMBER: _ClassVar[int]
    DIRECT_TOTALS_FIELD_NUMBER: _ClassVar[int]
    FACTORED_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    solution: _numbers_pb2.Floats
    decrement: float
    left_out: int
    step_totals: StepTotals
    direct_totals: DirectTotals
    factored: bool
    covariance: _numbers_pb2.Floats
    def __init__(self, solution: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ..., decrement: _Optional[float] = ..., left_out: _Optional[int] = ..., step_totals: _Optional[_Union[StepTotals, _Mapping]] = ..., direct_totals: _Optional[_Union[DirectTotals, _Mapping]] = ..., factored: bool = ..., covariance: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class SeparatorCovariance(_message.Message):
    __slots__ = ("covariance",)
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    covariance: _numbers_pb2.Floats
    def __init__(self, covariance: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class BusSums(_message.Message):
    __slots__ = ("values",)
    VALUES_FIELD_NUMBER: _ClassVar[int]
    values: _numbers_pb2.Floats
    def __init__(self, values: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class BusMaxima(_message.Message):
    __slots__ = ("values",)
    VALUES_FIELD_NUMBER: _ClassVar[int]
    values: _numbers_pb2.Floats
    def __init__(self, values: _Optional[_Union[_numbers_pb2.Floats, _Mapping]] = ...) -> None: ...

class FrameChanges(_message.Message):
    __slots__ = ("cosines", "sines", "weights", "topology", "deviations", "weight_drift")
    COSINES_FIELD_NUMBER: _ClassVar[int]
    SINES_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    TOPOLOGY_FIELD_NUMBER: _ClassVar[int]
    DEVIATIONS_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_DRIFT_FIELD_NUMBER: _ClassVar[int]
    cosines: _containers.RepeatedScalarFieldContainer[float]
    sines: _containers.RepeatedScalarFieldContainer[float]
    weights: _containers.RepeatedScalarFieldContainer[float]
    topology: bool
    deviations: bool
    weight_drift: float
    def __init__(self, cosines: _Optional[_Iterable[float]] = ..., sines: _Optional[_Iterable[float]] = ..., weights: _Optional[_Iterable[float]] = ..., topology: bool = ..., deviations: bool = ..., weight_drift: _Optional[float] = ...) -> None: ...

class AngleSums(_message.Message):
    __slots__ = ("cosines", "sines", "weights")
    COSINES_FIELD_NUMBER: _ClassVar[int]
    SINES_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    cosines: _containers.RepeatedScalarFieldContainer[float]
    sines: _containers.RepeatedScalarFieldContainer[float]
    weights: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, cosines: _Optional[_Iterable[float]] = ..., sines: _Optional[_Iterable[float]] = ..., weights: _Optional[_Iterable[float]] = ...) -> None: ...

class Precision(_message.Message):
    __slots__ = ("finest_std", "has_exact", "std_roots", "stds", "impedances", "ports", "finest_unresolved", "largest_admittance")
    FINEST_STD_FIELD_NUMBER: _ClassVar[int]
    HAS_EXACT_FIELD_NUMBER: _ClassVar[int]
    STD_ROOTS_FIELD_NUMBER: _ClassVar[int]
    STDS_FIELD_NUMBER: _ClassVar[int]
    IMPEDANCES_FIELD_NUMBER: _ClassVar[int]
    PORTS_FIELD_NUMBER: _ClassVar[int]
    FINEST_UNRESOLVED_FIELD_NUMBER: _ClassVar[int]
    LARGEST_ADMITTANCE_FIELD_NUMBER: _ClassVar[int]
    finest_std: float
    has_exact: bool
    std_roots: float
    stds: int
    impedances: float
    ports: int
    finest_unresolved: float
    largest_admittance: float
    def __init__(self, finest_std: _Optional[float] = ..., has_exact: bool = ..., std_roots: _Optional[float] = ..., stds: _Optional[int] = ..., impedances: _Optional[float] = ..., ports: _Optional[int] = ..., finest_unresolved: _Optional[float] = ..., largest_admittance: _Optional[float] = ...) -> None: ...

class StepTotals(_message.Message):
    __slots__ = ("cost", "products", "moved", "has_constraints", "degrees_of_freedom", "strays")
    COST_FIELD_NUMBER: _ClassVar[int]
    PRODUCTS_FIELD_NUMBER: _ClassVar[int]
    MOVED_FIELD_NUMBER: _ClassVar[int]
    HAS_CONSTRAINTS_FIELD_NUMBER: _ClassVar[int]
    DEGREES_OF_FREEDOM_FIELD_NUMBER: _ClassVar[int]
    STRAYS_FIELD_NUMBER: _ClassVar[int]
    cost: float
    products: _containers.RepeatedScalarFieldContainer[float]
    moved: float
    has_constraints: bool
    degrees_of_freedom: int
    strays: bool
    def __init__(self, cost: _Optional[float] = ..., products: _Optional[_Iterable[float]] = ..., moved: _Optional[float] = ..., has_constraints: bool = ..., degrees_of_freedom: _Optional[int] = ..., strays: bool = ...) -> None: ...

class StepCheck(_message.Message):
    __slots__ = ("moved", "violation", "objective", "degrees_of_freedom", "strays")
    MOVED_FIELD_NUMBER: _ClassVar[int]
    VIOLATION_FIELD_NUMBER: _ClassVar[int]
    OBJECTIVE_FIELD_NUMBER: _ClassVar[int]
    DEGREES_OF_FREEDOM_FIELD_NUMBER: _ClassVar[int]
    STRAYS_FIELD_NUMBER: _ClassVar[int]
    moved: float
    violation: float
    objective: float
    degrees_of_freedom: int
    strays: bool
    def __init__(self, moved: _Optional[float] = ..., violation: _Optional[float] = ..., objective: _Optional[float] = ..., degrees_of_freedom: _Optional[int] = ..., strays: bool = ...) -> None: ...

class DirectTotals(_message.Message):
    __slots__ = ("is_absurd", "cost", "degrees_of_freedom")
    IS_ABSURD_FIELD_NUMBER: _ClassVar[int]
    COST_FIELD_NUMBER: _ClassVar[int]
    DEGREES_OF_FREEDOM_FIELD_NUMBER: _ClassVar[int]
    is_absurd: bool
    cost: float
    degrees_of_freedom: int
    def __init__(self, is_absurd: bool = ..., cost: _Optional[float] = ..., degrees_of_freedom: _Optional[int] = ...) -> None: ...

class LargestStep(_message.Message):
    __slots__ = ("size",)
    SIZE_FIELD_NUMBER: _ClassVar[int]
    size: float
    def __init__(self, size: _Optional[float] = ...) -> None: ...

class WorstReading(_message.Message):
    __slots__ = ("tested", "score", "rounded_score", "model", "id")
    TESTED_FIELD_NUMBER: _ClassVar[int]
    SCORE_FIELD_NUMBER: _ClassVar[int]
    ROUNDED_SCORE_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    tested: int
    score: float
    rounded_score: int
    model: int
    id: int
    def __init__(self, tested: _Optional[int] = ..., score: _Optional[float] = ..., rounded_score: _Optional[int] = ..., model: _Optional[int] = ..., id: _Optional[int] = ...) -> None: ...

class FlowSizes(_message.Message):
    __slots__ = ("roots", "flows")
    ROOTS_FIELD_NUMBER: _ClassVar[int]
    FLOWS_FIELD_NUMBER: _ClassVar[int]
    roots: float
    flows: int
    def __init__(self, roots: _Optional[float] = ..., flows: _Optional[int] = ...) -> None: ...

class WildReadings(_message.Message):
    __slots__ = ("wild", "tested")
    WILD_FIELD_NUMBER: _ClassVar[int]
    TESTED_FIELD_NUMBER: _ClassVar[int]
    wild: int
    tested: int
    def __init__(self, wild: _Optional[int] = ..., tested: _Optional[int] = ...) -> None: ...

class Suspects(_message.Message):
    __slots__ = ("readings", "high")
    READINGS_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    readings: int
    high: int
    def __init__(self, readings: _Optional[int] = ..., high: _Optional[int] = ...) -> None: ...

class ReadingsTakenBack(_message.Message):
    __slots__ = ("any",)
    ANY_FIELD_NUMBER: _ClassVar[int]
    any: bool
    def __init__(self, any: bool = ...) -> None: ...

class CurrentPhasors(_message.Message):
    __slots__ = ("any",)
    ANY_FIELD_NUMBER: _ClassVar[int]
    any: bool
    def __init__(self, any: bool = ...) -> None: ...

class DualityGap(_message.Message):
    __slots__ = ("total", "products")
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    PRODUCTS_FIELD_NUMBER: _ClassVar[int]
    total: float
    products: int
    def __init__(self, total: _Optional[float] = ..., products: _Optional[int] = ...) -> None: ...

class StepLimits(_message.Message):
    __slots__ = ("primal", "dual", "size")
    PRIMAL_FIELD_NUMBER: _ClassVar[int]
    DUAL_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    primal: float
    dual: float
    size: float
    def __init__(self, primal: _Optional[float] = ..., dual: _Optional[float] = ..., size: _Optional[float] = ...) -> None: ...

class LateStepLimits(_message.Message):
    __slots__ = ("miss", "gain", "primal", "dual", "size")
    MISS_FIELD_NUMBER: _ClassVar[int]
    GAIN_FIELD_NUMBER: _ClassVar[int]
    PRIMAL_FIELD_NUMBER: _ClassVar[int]
    DUAL_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    miss: float
    gain: float
    primal: float
    dual: float
    size: float
    def __init__(self, miss: _Optional[float] = ..., gain: _Optional[float] = ..., primal: _Optional[float] = ..., dual: _Optional[float] = ..., size: _Optional[float] = ...) -> None: ...
