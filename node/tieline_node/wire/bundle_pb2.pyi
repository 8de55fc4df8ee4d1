from tieline_node.wire import array_pb2 as _array_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Buses(_message.Message):
    __slots__ = ("labels", "rows", "types", "base_kv", "shunt", "load", "generation", "setpoint", "vm", "va", "areas", "vm_min", "vm_max")
    LABELS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    TYPES_FIELD_NUMBER: _ClassVar[int]
    BASE_KV_FIELD_NUMBER: _ClassVar[int]
    SHUNT_FIELD_NUMBER: _ClassVar[int]
    LOAD_FIELD_NUMBER: _ClassVar[int]
    GENERATION_FIELD_NUMBER: _ClassVar[int]
    SETPOINT_FIELD_NUMBER: _ClassVar[int]
    VM_FIELD_NUMBER: _ClassVar[int]
    VA_FIELD_NUMBER: _ClassVar[int]
    AREAS_FIELD_NUMBER: _ClassVar[int]
    VM_MIN_FIELD_NUMBER: _ClassVar[int]
    VM_MAX_FIELD_NUMBER: _ClassVar[int]
    labels: _array_pb2.Array
    rows: _array_pb2.Array
    types: _array_pb2.Array
    base_kv: _array_pb2.Array
    shunt: _array_pb2.Array
    load: _array_pb2.Array
    generation: _array_pb2.Array
    setpoint: _array_pb2.Array
    vm: _array_pb2.Array
    va: _array_pb2.Array
    areas: _array_pb2.Array
    vm_min: _array_pb2.Array
    vm_max: _array_pb2.Array
    def __init__(self, labels: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., rows: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., types: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., base_kv: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., shunt: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., load: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., generation: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., setpoint: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., vm: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., va: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., areas: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., vm_min: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., vm_max: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class Branches(_message.Message):
    __slots__ = ("numbers", "names", "from_bus", "to_bus", "impedance", "from_shunt", "to_shunt", "ratio", "closed", "from_mva", "to_mva", "from_ka", "to_ka")
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    FROM_BUS_FIELD_NUMBER: _ClassVar[int]
    TO_BUS_FIELD_NUMBER: _ClassVar[int]
    IMPEDANCE_FIELD_NUMBER: _ClassVar[int]
    FROM_SHUNT_FIELD_NUMBER: _ClassVar[int]
    TO_SHUNT_FIELD_NUMBER: _ClassVar[int]
    RATIO_FIELD_NUMBER: _ClassVar[int]
    CLOSED_FIELD_NUMBER: _ClassVar[int]
    FROM_MVA_FIELD_NUMBER: _ClassVar[int]
    TO_MVA_FIELD_NUMBER: _ClassVar[int]
    FROM_KA_FIELD_NUMBER: _ClassVar[int]
    TO_KA_FIELD_NUMBER: _ClassVar[int]
    numbers: _array_pb2.Array
    names: _array_pb2.Array
    from_bus: _array_pb2.Array
    to_bus: _array_pb2.Array
    impedance: _array_pb2.Array
    from_shunt: _array_pb2.Array
    to_shunt: _array_pb2.Array
    ratio: _array_pb2.Array
    closed: _array_pb2.Array
    from_mva: _array_pb2.Array
    to_mva: _array_pb2.Array
    from_ka: _array_pb2.Array
    to_ka: _array_pb2.Array
    def __init__(self, numbers: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., names: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., from_bus: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., to_bus: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., impedance: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., from_shunt: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., to_shunt: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., ratio: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., closed: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., from_mva: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., to_mva: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., from_ka: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., to_ka: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class Meters(_message.Message):
    __slots__ = ("ids", "rows", "types", "bus", "branch", "devices", "units", "scale", "elements")
    IDS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    TYPES_FIELD_NUMBER: _ClassVar[int]
    BUS_FIELD_NUMBER: _ClassVar[int]
    BRANCH_FIELD_NUMBER: _ClassVar[int]
    DEVICES_FIELD_NUMBER: _ClassVar[int]
    UNITS_FIELD_NUMBER: _ClassVar[int]
    SCALE_FIELD_NUMBER: _ClassVar[int]
    ELEMENTS_FIELD_NUMBER: _ClassVar[int]
    ids: _array_pb2.Array
    rows: _array_pb2.Array
    types: _array_pb2.Array
    bus: _array_pb2.Array
    branch: _array_pb2.Array
    devices: _array_pb2.Array
    units: _array_pb2.Array
    scale: _array_pb2.Array
    elements: _array_pb2.Array
    def __init__(self, ids: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., rows: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., types: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., bus: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., branch: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., devices: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., units: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., scale: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., elements: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class GridEquipment(_message.Message):
    __slots__ = ("nodes", "units", "positions")
    class Nodes(_message.Message):
        __slots__ = ("point", "part", "whole", "is_bar")
        POINT_FIELD_NUMBER: _ClassVar[int]
        PART_FIELD_NUMBER: _ClassVar[int]
        WHOLE_FIELD_NUMBER: _ClassVar[int]
        IS_BAR_FIELD_NUMBER: _ClassVar[int]
        point: _array_pb2.Array
        part: _array_pb2.Array
        whole: _array_pb2.Array
        is_bar: _array_pb2.Array
        def __init__(self, point: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., part: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., whole: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., is_bar: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...
    class Units(_message.Message):
        __slots__ = ("names", "rows", "kinds", "bus", "power", "in_service")
        NAMES_FIELD_NUMBER: _ClassVar[int]
        ROWS_FIELD_NUMBER: _ClassVar[int]
        KINDS_FIELD_NUMBER: _ClassVar[int]
        BUS_FIELD_NUMBER: _ClassVar[int]
        POWER_FIELD_NUMBER: _ClassVar[int]
        IN_SERVICE_FIELD_NUMBER: _ClassVar[int]
        names: _array_pb2.Array
        rows: _array_pb2.Array
        kinds: _array_pb2.Array
        bus: _array_pb2.Array
        power: _array_pb2.Array
        in_service: _array_pb2.Array
        def __init__(self, names: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., rows: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., kinds: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., bus: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., power: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., in_service: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...
    class Positions(_message.Message):
        __slots__ = ("changers", "branch", "bus", "position", "is_given", "ratio", "shift", "impedance", "from_shunt", "to_shunt", "shunt")
        CHANGERS_FIELD_NUMBER: _ClassVar[int]
        BRANCH_FIELD_NUMBER: _ClassVar[int]
        BUS_FIELD_NUMBER: _ClassVar[int]
        POSITION_FIELD_NUMBER: _ClassVar[int]
        IS_GIVEN_FIELD_NUMBER: _ClassVar[int]
        RATIO_FIELD_NUMBER: _ClassVar[int]
        SHIFT_FIELD_NUMBER: _ClassVar[int]
        IMPEDANCE_FIELD_NUMBER: _ClassVar[int]
        FROM_SHUNT_FIELD_NUMBER: _ClassVar[int]
        TO_SHUNT_FIELD_NUMBER: _ClassVar[int]
        SHUNT_FIELD_NUMBER: _ClassVar[int]
        changers: _array_pb2.Array
        branch: _array_pb2.Array
        bus: _array_pb2.Array
        position: _array_pb2.Array
        is_given: _array_pb2.Array
        ratio: _array_pb2.Array
        shift: _array_pb2.Array
        impedance: _array_pb2.Array
        from_shunt: _array_pb2.Array
        to_shunt: _array_pb2.Array
        shunt: _array_pb2.Array
        def __init__(self, changers: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., branch: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., bus: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., position: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., is_given: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., ratio: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., shift: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., impedance: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., from_shunt: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., to_shunt: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., shunt: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...
    NODES_FIELD_NUMBER: _ClassVar[int]
    UNITS_FIELD_NUMBER: _ClassVar[int]
    POSITIONS_FIELD_NUMBER: _ClassVar[int]
    nodes: GridEquipment.Nodes
    units: GridEquipment.Units
    positions: GridEquipment.Positions
    def __init__(self, nodes: _Optional[_Union[GridEquipment.Nodes, _Mapping]] = ..., units: _Optional[_Union[GridEquipment.Units, _Mapping]] = ..., positions: _Optional[_Union[GridEquipment.Positions, _Mapping]] = ...) -> None: ...

class Tie(_message.Message):
    __slots__ = ("branch", "from_area", "from_bus", "to_area", "to_bus")
    BRANCH_FIELD_NUMBER: _ClassVar[int]
    FROM_AREA_FIELD_NUMBER: _ClassVar[int]
    FROM_BUS_FIELD_NUMBER: _ClassVar[int]
    TO_AREA_FIELD_NUMBER: _ClassVar[int]
    TO_BUS_FIELD_NUMBER: _ClassVar[int]
    branch: int
    from_area: str
    from_bus: str
    to_area: str
    to_bus: str
    def __init__(self, branch: _Optional[int] = ..., from_area: _Optional[str] = ..., from_bus: _Optional[str] = ..., to_area: _Optional[str] = ..., to_bus: _Optional[str] = ...) -> None: ...

class Border(_message.Message):
    __slots__ = ("name", "neighbour", "branch", "is_half")
    NAME_FIELD_NUMBER: _ClassVar[int]
    NEIGHBOUR_FIELD_NUMBER: _ClassVar[int]
    BRANCH_FIELD_NUMBER: _ClassVar[int]
    IS_HALF_FIELD_NUMBER: _ClassVar[int]
    name: str
    neighbour: str
    branch: int
    is_half: bool
    def __init__(self, name: _Optional[str] = ..., neighbour: _Optional[str] = ..., branch: _Optional[int] = ..., is_half: bool = ...) -> None: ...

class Bundle(_message.Message):
    __slots__ = ("format_version", "plan", "algorithm", "settings_json", "name", "base_mva", "buses", "branches", "meters", "own", "zones", "areas", "ties", "attachments", "borders", "reference", "equipment")
    class AttachmentsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: _array_pb2.Array
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...
    FORMAT_VERSION_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    ALGORITHM_FIELD_NUMBER: _ClassVar[int]
    SETTINGS_JSON_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    BASE_MVA_FIELD_NUMBER: _ClassVar[int]
    BUSES_FIELD_NUMBER: _ClassVar[int]
    BRANCHES_FIELD_NUMBER: _ClassVar[int]
    METERS_FIELD_NUMBER: _ClassVar[int]
    OWN_FIELD_NUMBER: _ClassVar[int]
    ZONES_FIELD_NUMBER: _ClassVar[int]
    AREAS_FIELD_NUMBER: _ClassVar[int]
    TIES_FIELD_NUMBER: _ClassVar[int]
    ATTACHMENTS_FIELD_NUMBER: _ClassVar[int]
    BORDERS_FIELD_NUMBER: _ClassVar[int]
    REFERENCE_FIELD_NUMBER: _ClassVar[int]
    EQUIPMENT_FIELD_NUMBER: _ClassVar[int]
    format_version: int
    plan: bytes
    algorithm: str
    settings_json: str
    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    meters: Meters
    own: int
    zones: _array_pb2.Array
    areas: _containers.RepeatedScalarFieldContainer[str]
    ties: _containers.RepeatedCompositeFieldContainer[Tie]
    attachments: _containers.MessageMap[str, _array_pb2.Array]
    borders: _containers.RepeatedCompositeFieldContainer[Border]
    reference: str
    equipment: GridEquipment
    def __init__(self, format_version: _Optional[int] = ..., plan: _Optional[bytes] = ..., algorithm: _Optional[str] = ..., settings_json: _Optional[str] = ..., name: _Optional[str] = ..., base_mva: _Optional[float] = ..., buses: _Optional[_Union[Buses, _Mapping]] = ..., branches: _Optional[_Union[Branches, _Mapping]] = ..., meters: _Optional[_Union[Meters, _Mapping]] = ..., own: _Optional[int] = ..., zones: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., areas: _Optional[_Iterable[str]] = ..., ties: _Optional[_Iterable[_Union[Tie, _Mapping]]] = ..., attachments: _Optional[_Mapping[str, _array_pb2.Array]] = ..., borders: _Optional[_Iterable[_Union[Border, _Mapping]]] = ..., reference: _Optional[str] = ..., equipment: _Optional[_Union[GridEquipment, _Mapping]] = ...) -> None: ...
