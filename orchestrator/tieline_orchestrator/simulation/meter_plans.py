"""Where the simulated meters stand, and how accurate they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import radians
from typing import NamedTuple

import numpy as np

from tieline.arrays import Array, Floats
from tieline.errors import InputError, listed
from tieline.grid.model import Grid
from tieline.measurements.meters import Meters, MeterType
from tieline.measurements.units import standard_meters

PLANS = ("scada", "flows", "pmu", "mixed")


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


def plan_of(grid: Grid, parts: Sequence[MeterSet]) -> MeterPlan:
    """The meters of all parts, place by place."""
    columns = [
        (
            np.tile(list(part.kinds), len(part.bus)),
            np.repeat(part.bus, len(part.kinds)),
            np.repeat(np.broadcast_to(part.branch, len(part.bus)), len(part.kinds)),
            np.tile(list(part.kinds.values()), len(part.bus)),
        )
        for part in parts
    ]
    types, bus, branch, stds = (np.concatenate(column) for column in zip(*columns, strict=True))
    return MeterPlan(standard_meters(grid, types, bus, branch), stds.astype(float))


def _fewest_pmus(grid: Grid) -> Array:
    from tieline.analysis.pmu_placement import place_pmus  # its solver takes half a second to load

    return place_pmus(grid).buses


def meter_plan(grid: Grid, name: str, pmus: Sequence[int] | None = None, accuracy: Accuracy | None = None) -> MeterPlan:
    """A named plan. `pmus` are bus positions; by default the fewest that see every bus.

    scada: vm, p and q at every bus, and p and q at each branch's from end. flows: vm at every bus, and p and q at
    both ends of each branch. pmu: the voltage and every branch current at each PMU. mixed: scada and pmu.
    """
    if name not in PLANS:
        raise InputError(f"There is no meter plan or file {name!r}. The plans are {listed(PLANS)}.")
    accuracy = accuracy or Accuracy()
    closed = np.flatnonzero(grid.branches.closed)
    ends = grid.branches.ends()[closed]
    buses, power = np.unique(ends), dict.fromkeys((MeterType.P, MeterType.Q), accuracy.power_mw / grid.base_mva)
    parts = (
        [] if name == "pmu" else [MeterSet({MeterType.VM: accuracy.vm_pu}, buses), MeterSet(power, ends[:, 0], closed)]
    )
    if name != "pmu":
        parts.append(MeterSet(power, ends[:, 1], closed) if name == "flows" else MeterSet(power, buses))
    if name in ("pmu", "mixed") or pmus is not None:
        sites = _fewest_pmus(grid) if pmus is None else np.array(pmus, np.int64)
        magnitude, angle = accuracy.pmu_magnitude_pu, radians(accuracy.pmu_angle_deg)
        branch, side = np.nonzero(np.isin(ends, sites))
        parts.append(MeterSet({MeterType.VM: magnitude, MeterType.VA: angle}, sites))
        parts.append(MeterSet({MeterType.IM: magnitude, MeterType.IA: angle}, ends[branch, side], closed[branch]))
    plan = plan_of(grid, parts)
    if name != "pmu" and (pmu_rows := 2 * sum(len(part.bus) for part in parts[3:])):
        plan.meters.devices[-pmu_rows:] = "pmu"
    return plan
