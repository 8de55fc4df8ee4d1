"""Between the core's values and protobuf. Decoding raises ValueError for anything malformed.

Repeated fields are sliced rather than iterated over: an iteration ends with an exception, which is slow.
"""

import math
from collections.abc import Mapping
from dataclasses import fields
from datetime import datetime
from functools import lru_cache
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Columns, objects
from tieline.estimates import BusStatus, Estimate, Fit, MeterStatus
from tieline.grid.model import parse_label
from tieline.measurements.meters import Frame
from tieline.model_errors import Action, Finding, FindingKind, relocated
from tieline.runs import Report
from tieline_node.wire import array_pb2, report_pb2

REPORT_VERSION = 1
_Wire = array_pb2.Array
DTYPES: dict[int, np.dtype[Any]] = {
    _Wire.TYPE_FLOAT64: np.dtype("<f8"),
    _Wire.TYPE_COMPLEX128: np.dtype("<c16"),
    _Wire.TYPE_INT64: np.dtype("<i8"),
    _Wire.TYPE_UINT8: np.dtype("u1"),
    _Wire.TYPE_BOOL: np.dtype("?"),
}
TYPES: dict[np.dtype[Any], Any] = {dtype: code for code, dtype in DTYPES.items()}
_ESTIMATE_ARRAYS = ("state", "bus_status", "closed", "fitted", "meter_status", "dropped")
_OPTIONAL_ARRAYS = ("state_std", "normalized_residual", "flows", "flow_std", "injection_std", "unit_powers")
_ARRAY_PATHS = tuple((name, f"estimate.{name}") for name in _ESTIMATE_ARRAYS + _OPTIONAL_ARRAYS)
_ESTIMATE_NUMBERS = {
    "objective": float,
    "degrees_of_freedom": int,
    "converged": bool,
    "iterations": int,
    "rounds": int,
    "least_squares": bool,
}
_BYTES, _BUS_STATUSES, _METER_STATUSES = bytes(range(256)), len(BusStatus), len(MeterStatus)
Table = TypeVar("Table", bound=Columns)


def portable(array: Array) -> Array:
    """An array of numbers in one of the wire's types."""
    if array.dtype in TYPES:
        return array
    return array.astype({"f": float, "c": complex}.get(array.dtype.kind, np.int64))


def put_array(wire: array_pb2.Array, array: Array) -> None:
    """Fill in a wire array."""
    if array.dtype.hasobject:
        items = array.tolist()
        wire.shape.extend(array.shape)
        wire.type = _Wire.TYPE_TEXT if all(isinstance(item, str) for item in items) else _Wire.TYPE_LABEL
        wire.text.extend(map(str, items))
    else:
        array = portable(array)
        wire.type, wire.data = TYPES[array.dtype], array.tobytes()
        wire.shape.extend(array.shape)


def get_array(wire: array_pb2.Array) -> Array:
    """A new, writable array."""
    dtype, data, shape = DTYPES.get(wire.type), wire.data, wire.shape[:]
    if dtype is None and wire.type in (_Wire.TYPE_TEXT, _Wire.TYPE_LABEL):
        return objects(list(wire.text) if wire.type == _Wire.TYPE_TEXT else [parse_label(text) for text in wire.text])
    if dtype is None or len(data) != math.prod(shape) * dtype.itemsize:
        raise ValueError("an array's type, shape and length do not fit together")
    return np.ndarray(shape, dtype, bytearray(data))


def put_arrays(wire: Any, arrays: Mapping[str, Array]) -> None:
    """Fill in a map of wire arrays."""
    for name, array in arrays.items():
        put_array(wire[name], array)


def get_arrays(wire: Mapping[str, array_pb2.Array]) -> dict[str, Array]:
    """The arrays of a map."""
    return {name: get_array(wire[name]) for name in wire}


def put_table(wire: object, table: Columns) -> None:
    """Fill in a message that has a field for each column."""
    for field in fields(table):
        column = getattr(table, field.name)
        if "optional" not in field.metadata or (any(column) if column.dtype == object else not np.isnan(column).all()):
            put_array(getattr(wire, field.name), column)


def get_table(wire: Any, table_type: type[Table]) -> Table:
    """The reverse of `put_table`."""
    names = [
        field.name for field in fields(table_type) if "optional" not in field.metadata or wire.HasField(field.name)
    ]
    columns = {name: get_array(getattr(wire, name)) for name in names}
    if len({column.shape for column in columns.values()}) != 1 or any(one.ndim != 1 for one in columns.values()):
        raise ValueError("a table's columns differ in length")
    return table_type(**columns)


def put_frame(wire: report_pb2.Frame, frame: Frame) -> None:
    """Fill in a frame of readings."""
    _put_labels(wire, frame)
    put_array(wire.values, frame.values)
    put_array(wire.stds, frame.stds)


def _put_labels(wire: report_pb2.Frame, frame: Frame) -> None:
    wire.time = frame.time.isoformat() if frame.time else ""
    if frame.ids is not None:
        put_array(wire.ids, frame.ids)


def get_frame(wire: report_pb2.Frame) -> Frame:
    """The reverse of `put_frame`."""
    time = datetime.fromisoformat(wire.time) if wire.time else None
    return Frame(
        get_array(wire.values), get_array(wire.stds), time, get_array(wire.ids) if wire.HasField("ids") else None
    )


def encode_report(area: str, report: Report) -> report_pb2.Report:
    """An area's report on one frame."""
    wire = report_pb2.Report()
    arrays = put_report(wire, area, report)
    wire.tree_neighbours.extend(report.tree_neighbours)
    wire.round_bound = report.round_bound
    wire.MergeFromString(b"".join(spliced(report_pb2.Report, "", arrays)))
    return wire


def put_report(wire: report_pb2.Report, area: str, report: Report) -> dict[str, Array]:
    """Fill in a report, but for the arrays of numbers that every estimate has. Those are returned by their paths."""
    wire.format_version, wire.area = REPORT_VERSION, area
    wire.seconds, wire.bytes_sent = report.seconds, report.bytes_sent
    estimate, part, frame = vars(report.estimate), wire.estimate, report.estimate.frame
    for name, kind in _ESTIMATE_NUMBERS.items():
        setattr(part, name, kind(estimate[name]))
    _put_labels(part.frame, frame)
    if fit := estimate["group_fit"]:
        part.group_fit.objective, part.group_fit.degrees_of_freedom = float(fit[0]), int(fit[1])
    for finding in estimate["findings"]:
        part.findings.add(**finding._asdict())
    if estimate["columns"] or estimate["warnings"]:
        put_arrays(part.columns, estimate["columns"])
        part.column_order.extend(estimate["columns"])
        part.warnings.extend(estimate["warnings"])
    arrays = {path: array for name, path in _ARRAY_PATHS if (array := estimate[name]) is not None}
    return arrays | {"estimate.frame.values": frame.values, "estimate.frame.stds": frame.stds}


def spliced(root: Any, within: str, arrays: Mapping[str, Array]) -> list[bytes]:
    """Pieces that set these arrays when they follow a serialized `root`, since protobuf merges what follows.

    All before an array's numbers is the same in every frame, so this is several times quicker than filling it in.
    """
    pieces: list[bytes] = []
    for path, given in arrays.items():
        array = portable(given)
        pieces += _prefix(root, within + path, array.dtype, array.shape), array.tobytes()
    return pieces


@lru_cache(maxsize=256)
def _prefix(root: Any, path: str, dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    wire, zeros = root(), np.zeros(shape, dtype)
    put_array(attrgetter(path)(wire), zeros)
    data: bytes = wire.SerializeToString()
    return data[: len(data) - zeros.nbytes]


def decode_report(wire: report_pb2.Report) -> Report:
    """The reverse of `encode_report`."""
    if wire.format_version != REPORT_VERSION:
        raise ValueError(f"a report has format version {wire.format_version}, and this release reads {REPORT_VERSION}")
    part: Any = wire.estimate
    present = [*_ESTIMATE_ARRAYS, *filter(part.HasField, _OPTIONAL_ARRAYS)]
    values: dict[str, Any] = {name: get_array(getattr(part, name)) for name in present}
    values |= {name: getattr(part, name) for name in _ESTIMATE_NUMBERS}
    if part.HasField("group_fit"):
        values["group_fit"] = Fit(part.group_fit.objective, part.group_fit.degrees_of_freedom)
    values["findings"] = tuple(map(_finding, part.findings[:]))
    columns = {name: get_array(part.columns[name]) for name in part.column_order[:]}
    estimate = Estimate(frame=get_frame(part.frame), columns=columns, warnings=tuple(part.warnings[:]), **values)
    return Report(estimate, wire.seconds, wire.bytes_sent, tuple(wire.tree_neighbours), wire.round_bound)


def _finding(wire: report_pb2.Finding) -> Finding:
    numbers = wire.given, wire.estimated, wire.std, wire.score
    return Finding(
        FindingKind(wire.kind), wire.at, wire.case, Action(wire.action), *numbers, wire.quantity, tuple(wire.section)
    )


def check_fit(estimate: Estimate, area: Area) -> None:
    """Raise ValueError unless a decoded estimate has the arrays of this area."""
    buses, branches, meters = len(area.grid.buses), len(area.grid.branches), len(area.meters)
    frame, dropped = estimate.frame, estimate.dropped
    forms: list[tuple[tuple[int, ...], str, tuple[Array | None, ...]]] = [
        ((buses, 2), "f", (estimate.state, estimate.state_std, estimate.injection_std)),
        ((branches, 2, 4), "f", (estimate.flow_std,)),
        ((meters,), "f", (frame.values, frame.stds, estimate.fitted, estimate.normalized_residual)),
        ((meters,), "O", (frame.ids,)),
        ((buses,), "ui", (estimate.bus_status,)),
        ((meters,), "ui", (estimate.meter_status,)),
        ((branches,), "b", (estimate.closed,)),
        ((branches, 2), "fc", (estimate.flows,)),
        ((len(area.grid.equipment.units) if area.grid.equipment else 0,), "c", (estimate.unit_powers,)),
        ((dropped.size // 2, 2), "i", (dropped,)),
    ]
    fits = True
    for shape, kinds, arrays in forms:
        for array in arrays:
            fits &= array is None or (array.shape == shape and array.dtype.kind in kinds)
    if not fits or not all(column.ndim == 1 and len(column) >= area.own for column in estimate.columns.values()):
        raise ValueError(f"its arrays are not those of area {area.name}")
    for array, limit in ((estimate.bus_status, _BUS_STATUSES), (estimate.meter_status, _METER_STATUSES)):
        _check_range(array, limit)
    if estimate.findings:
        try:
            relocated(estimate.findings, np.arange(buses), np.arange(branches), np.arange(meters))
        except IndexError:
            raise ValueError("a finding is about something that the area does not have") from None
    if dropped.size:
        _check_range(dropped[:, 1], meters)


def _check_range(array: Array, limit: int) -> None:
    if array.dtype.char == "B" and limit <= len(_BYTES):
        is_outside = bool(array.tobytes().translate(None, _BYTES[:limit]))  # far quicker than NumPy on a small area
    else:
        is_outside = bool(array.size) and (array.max() >= limit or array.min() < 0)
    if is_outside:
        raise ValueError("a status or an index is out of range")
