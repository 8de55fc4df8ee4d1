"""The units in which readings come, and their size in per unit."""

import math

import numpy as np

from tieline.arrays import Array, Floats, objects
from tieline.grid.model import Grid
from tieline.measurements.meters import Meters, MeterType

_ANGLE = {"deg": math.pi / 180, "rad": 1.0}
# Each unit's size in kV, radians, MW or kA. The first is the default.
UNITS: dict[MeterType, dict[str, float]] = {
    MeterType.VM: {"pu": 1.0, "kV": 1.0, "V": 1e-3},
    MeterType.VA: _ANGLE,
    MeterType.P: {"MW": 1.0, "kW": 1e-3, "W": 1e-6, "GW": 1e3, "pu": 1.0},
    MeterType.Q: {"Mvar": 1.0, "kvar": 1e-3, "var": 1e-6, "Gvar": 1e3, "pu": 1.0},
    MeterType.IM: {"kA": 1.0, "A": 1e-3, "pu": 1.0},
    MeterType.IA: _ANGLE,
    MeterType.STATUS: {"": 1.0},
    MeterType.TAP: {"": 1.0, "pu": 1.0, **_ANGLE},
}


def default_unit(meter_type: MeterType) -> str:
    """The unit of a reading that names none."""
    return next(iter(UNITS[meter_type]))


def unit_scale(meter_type: MeterType, unit: str, base_mva: float, base_kv: Floats) -> Floats:
    """Per unit or radians in one `unit`, at buses of these base voltages. It is NaN where one is needed and is 0."""
    size: Floats = np.full(len(base_kv), UNITS[meter_type][unit])
    known_kv: Floats = np.where(base_kv > 0, base_kv, np.nan)
    if unit == "pu":
        return size
    if meter_type == MeterType.VM:
        return size / known_kv
    if meter_type == MeterType.IM:
        return size * math.sqrt(3) * known_kv / base_mva
    return size / base_mva if meter_type in (MeterType.P, MeterType.Q) else size


def standard_meters(grid: Grid, types: Array, bus: Array, branch: Array) -> Meters:
    """Meters m1, m2 and so on in the default units, or per unit where the grid lacks a base voltage."""
    count = len(types)
    units, scale = np.empty(count, object), np.empty(count)
    for meter_type in MeterType:
        chosen = types == meter_type
        units[chosen] = default_unit(meter_type)
        scale[chosen] = unit_scale(meter_type, default_unit(meter_type), grid.base_mva, grid.buses.base_kv[bus[chosen]])
    units[np.isnan(scale)], scale[np.isnan(scale)] = "pu", 1
    ids, devices = objects([f"m{row + 1}" for row in range(count)]), objects([""] * count)
    return Meters(
        ids,
        np.arange(count),
        types.astype(np.uint8),
        bus.astype(np.int64),
        branch.astype(np.int64),
        devices,
        units,
        scale,
    )
