"""Where the simulated meters stand, and how accurate they are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import radians
from typing import NamedTuple

import numpy as np

from tieline.arrays import Array, Floats, Ints
from tieline.errors import InputError, listed
from tieline.grid.model import BusType, Grid
from tieline.measurements.meters import Frame, Meters, MeterType
from tieline.measurements.units import standard_meters
from tieline.stations.snapshot import Snapshot

STATIONS = "stations"
PLANS = ("scada", "flows", "pmu", "mixed", STATIONS)


@dataclass(frozen=True)
class Accuracy:
    """Standard deviations."""

    vm_pu: float = 0.004
    power_mw: float = 1.0
    pmu_magnitude_pu: float = 0.001
    pmu_angle_deg: float = 0.05


class MeterPlan(NamedTuple):
    """Meters and their deviations, in per unit and radians."""

    meters: Meters
    stds: Floats


class MeterSet(NamedTuple):
    """The same kinds of meter at each of several places."""

    kinds: dict[MeterType, float]  # with their deviations
    bus: Array
    branch: Array | int = -1
    elements: Array | str = ""


def plan_of(grid: Grid, parts: Sequence[MeterSet]) -> MeterPlan:
    """The meters of all parts, place by place."""
    columns = [
        (
            np.tile(list(part.kinds), len(part.bus)),
            np.repeat(part.bus, len(part.kinds)),
            np.repeat(np.broadcast_to(part.branch, len(part.bus)), len(part.kinds)),
            np.tile(list(part.kinds.values()), len(part.bus)),
            np.repeat(np.broadcast_to(np.asarray(part.elements, object), len(part.bus)), len(part.kinds)),
        )
        for part in parts
    ]
    types, bus, branch, stds, elements = (np.concatenate(column) for column in zip(*columns, strict=True))
    return MeterPlan(replace(standard_meters(grid, types, bus, branch), elements=elements), stds.astype(float))


def _fewest_pmus(grid: Grid) -> Array:
    from tieline.analysis.pmu_placement import place_pmus  # its solver takes half a second to load

    formed = Snapshot.of(grid, standard_meters(grid, *np.zeros((3, 0), np.int64)), Frame(np.zeros(0), np.zeros(0)))
    return formed.nodes[place_pmus(formed.grid).buses]


def _station_meters(grid: Grid, voltage: dict[MeterType, float], power: dict[MeterType, float]) -> list[MeterSet]:
    """Those of a control room, on the equipment itself. A transformer's star point has none."""
    assert grid.equipment is not None
    units, ends, is_real = grid.equipment.units, grid.branches.ends(), grid.buses.types != BusType.ISOLATED
    is_real[list(grid.origin.inner)] = False
    branch, side = np.nonzero(is_real[ends] & (grid.branches.impedance != 0)[:, None])
    units, table = units.take(units.in_service & (units.names != "")), grid.equipment.positions
    changers = table.take(np.sort(np.unique(table.changers, return_index=True)[1]))
    side_of = np.where(changers.branch < 0, 0, ~is_real[ends[changers.branch, 0]]).astype(np.int64)
    at = np.where(changers.branch < 0, changers.bus, ends[changers.branch, side_of])
    return [
        MeterSet(voltage, np.flatnonzero(grid.equipment.nodes.is_bar & is_real)),
        MeterSet(power, ends[branch, side], branch),
        MeterSet(power, units.bus, elements=units.names),
        MeterSet({MeterType.TAP: 0.0}, at, changers.branch, changers.changers),
    ]


def _pmu_meters(grid: Grid, sites: Ints, lines: Ints, accuracy: Accuracy) -> list[MeterSet]:
    magnitude, angle = accuracy.pmu_magnitude_pu, radians(accuracy.pmu_angle_deg)
    ends, bus_of = grid.branches.ends()[lines], grid.equipment.nodes.whole if grid.equipment else grid.buses.rows
    branch, side = np.nonzero(np.isin(bus_of[ends], bus_of[sites]))
    return [
        MeterSet({MeterType.VM: magnitude, MeterType.VA: angle}, sites),
        MeterSet({MeterType.IM: magnitude, MeterType.IA: angle}, ends[branch, side], lines[branch]),
    ]


def meter_plan(grid: Grid, name: str, pmus: Sequence[int] | None = None, accuracy: Accuracy | None = None) -> MeterPlan:
    """A named plan. `pmus` are bus positions; by default the fewest that see every bus.

    scada: vm, p and q at every bus, and p and q at each branch's from end. flows: vm at every bus, and p and q at
    both ends of each branch. pmu: the voltage and every branch current at each PMU. mixed: scada and pmu.
    stations, for a grid with equipment: vm at every busbar, p and q of each branch end and unit, and every position.
    Every plan reads the switches that such a grid has.
    """
    if name not in PLANS:
        raise InputError(f"There is no meter plan or file {name!r}. The plans are {listed(PLANS)}.")
    accuracy = accuracy or Accuracy()
    is_switch, ends = (grid.branches.impedance == 0) & (grid.equipment is not None), grid.branches.ends()
    lines, switches = np.flatnonzero(grid.branches.closed & ~is_switch), np.flatnonzero(is_switch)
    voltage = {MeterType.VM: accuracy.vm_pu}
    power = dict.fromkeys((MeterType.P, MeterType.Q), accuracy.power_mw / grid.base_mva)
    buses, parts, pmu_parts = np.unique(ends[grid.branches.closed]), list[MeterSet](), list[MeterSet]()
    if name == STATIONS:
        parts = _station_meters(grid, voltage, power)
    elif name != "pmu":
        last = MeterSet(power, ends[lines, 1], lines) if name == "flows" else MeterSet(power, buses)
        parts = [MeterSet(voltage, buses), MeterSet(power, ends[lines, 0], lines), last]
    parts.append(MeterSet({MeterType.STATUS: 0.0}, ends[switches, 0], switches))
    if name in ("pmu", "mixed") or pmus is not None:
        pmu_parts = _pmu_meters(grid, _fewest_pmus(grid) if pmus is None else np.array(pmus, np.int64), lines, accuracy)
    plan = plan_of(grid, parts + pmu_parts)
    if name != "pmu" and (pmu_rows := 2 * sum(len(part.bus) for part in pmu_parts)):
        plan.meters.devices[-pmu_rows:] = "pmu"
    return plan
