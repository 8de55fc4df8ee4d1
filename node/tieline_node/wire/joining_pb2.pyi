from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Standing(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STANDING_UNSPECIFIED: _ClassVar[Standing]
    STANDING_AGREED: _ClassVar[Standing]
    STANDING_REFUSED: _ClassVar[Standing]
STANDING_UNSPECIFIED: Standing
STANDING_AGREED: Standing
STANDING_REFUSED: Standing

class Setting(_message.Message):
    __slots__ = ("name", "value")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    name: str
    value: str
    def __init__(self, name: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...

class Contract(_message.Message):
    __slots__ = ("algorithm", "settings", "period", "reference")
    ALGORITHM_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_FIELD_NUMBER: _ClassVar[int]
    PERIOD_FIELD_NUMBER: _ClassVar[int]
    REFERENCE_FIELD_NUMBER: _ClassVar[int]
    algorithm: str
    settings: _containers.RepeatedCompositeFieldContainer[Setting]
    period: float
    reference: str
    def __init__(self, algorithm: _Optional[str] = ..., settings: _Optional[_Iterable[_Union[Setting, _Mapping]]] = ..., period: _Optional[float] = ..., reference: _Optional[str] = ...) -> None: ...

class BorderData(_message.Message):
    __slots__ = ("name", "is_half", "terminal", "node", "near_kv", "far_kv", "ratio", "shift", "resistance", "reactance", "near_conductance", "near_susceptance", "far_conductance", "far_susceptance", "closed", "has_switch", "has_node_meters")
    NAME_FIELD_NUMBER: _ClassVar[int]
    IS_HALF_FIELD_NUMBER: _ClassVar[int]
    TERMINAL_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    NEAR_KV_FIELD_NUMBER: _ClassVar[int]
    FAR_KV_FIELD_NUMBER: _ClassVar[int]
    RATIO_FIELD_NUMBER: _ClassVar[int]
    SHIFT_FIELD_NUMBER: _ClassVar[int]
    RESISTANCE_FIELD_NUMBER: _ClassVar[int]
    REACTANCE_FIELD_NUMBER: _ClassVar[int]
    NEAR_CONDUCTANCE_FIELD_NUMBER: _ClassVar[int]
    NEAR_SUSCEPTANCE_FIELD_NUMBER: _ClassVar[int]
    FAR_CONDUCTANCE_FIELD_NUMBER: _ClassVar[int]
    FAR_SUSCEPTANCE_FIELD_NUMBER: _ClassVar[int]
    CLOSED_FIELD_NUMBER: _ClassVar[int]
    HAS_SWITCH_FIELD_NUMBER: _ClassVar[int]
    HAS_NODE_METERS_FIELD_NUMBER: _ClassVar[int]
    name: str
    is_half: bool
    terminal: int
    node: int
    near_kv: float
    far_kv: float
    ratio: float
    shift: float
    resistance: float
    reactance: float
    near_conductance: float
    near_susceptance: float
    far_conductance: float
    far_susceptance: float
    closed: bool
    has_switch: bool
    has_node_meters: bool
    def __init__(self, name: _Optional[str] = ..., is_half: bool = ..., terminal: _Optional[int] = ..., node: _Optional[int] = ..., near_kv: _Optional[float] = ..., far_kv: _Optional[float] = ..., ratio: _Optional[float] = ..., shift: _Optional[float] = ..., resistance: _Optional[float] = ..., reactance: _Optional[float] = ..., near_conductance: _Optional[float] = ..., near_susceptance: _Optional[float] = ..., far_conductance: _Optional[float] = ..., far_susceptance: _Optional[float] = ..., closed: bool = ..., has_switch: bool = ..., has_node_meters: bool = ...) -> None: ...

class Introduction(_message.Message):
    __slots__ = ("contract", "borders")
    CONTRACT_FIELD_NUMBER: _ClassVar[int]
    BORDERS_FIELD_NUMBER: _ClassVar[int]
    contract: Contract
    borders: _containers.RepeatedCompositeFieldContainer[BorderData]
    def __init__(self, contract: _Optional[_Union[Contract, _Mapping]] = ..., borders: _Optional[_Iterable[_Union[BorderData, _Mapping]]] = ...) -> None: ...

class AnnouncedBorder(_message.Message):
    __slots__ = ("name", "neighbour", "standing", "incarnation", "terminal", "far_terminal")
    NAME_FIELD_NUMBER: _ClassVar[int]
    NEIGHBOUR_FIELD_NUMBER: _ClassVar[int]
    STANDING_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    TERMINAL_FIELD_NUMBER: _ClassVar[int]
    FAR_TERMINAL_FIELD_NUMBER: _ClassVar[int]
    name: str
    neighbour: str
    standing: Standing
    incarnation: int
    terminal: int
    far_terminal: int
    def __init__(self, name: _Optional[str] = ..., neighbour: _Optional[str] = ..., standing: _Optional[_Union[Standing, str]] = ..., incarnation: _Optional[int] = ..., terminal: _Optional[int] = ..., far_terminal: _Optional[int] = ...) -> None: ...

class Announcement(_message.Message):
    __slots__ = ("area", "incarnation", "borders")
    AREA_FIELD_NUMBER: _ClassVar[int]
    INCARNATION_FIELD_NUMBER: _ClassVar[int]
    BORDERS_FIELD_NUMBER: _ClassVar[int]
    area: str
    incarnation: int
    borders: _containers.RepeatedCompositeFieldContainer[AnnouncedBorder]
    def __init__(self, area: _Optional[str] = ..., incarnation: _Optional[int] = ..., borders: _Optional[_Iterable[_Union[AnnouncedBorder, _Mapping]]] = ...) -> None: ...

class Arrival(_message.Message):
    __slots__ = ("announcement", "neighbours")
    ANNOUNCEMENT_FIELD_NUMBER: _ClassVar[int]
    NEIGHBOURS_FIELD_NUMBER: _ClassVar[int]
    announcement: Announcement
    neighbours: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, announcement: _Optional[_Union[Announcement, _Mapping]] = ..., neighbours: _Optional[_Iterable[str]] = ...) -> None: ...

class Arrivals(_message.Message):
    __slots__ = ("arrivals",)
    ARRIVALS_FIELD_NUMBER: _ClassVar[int]
    arrivals: _containers.RepeatedCompositeFieldContainer[Arrival]
    def __init__(self, arrivals: _Optional[_Iterable[_Union[Arrival, _Mapping]]] = ...) -> None: ...
