"""The operating point of a group's grid, from a power flow that the areas solve together.

A power flow is an estimate without redundancy: its readings are the scheduled injections and voltages.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.analysis.islands import islands_as_given, leading_references
from tieline.area import Area
from tieline.arrays import Bools, Floats
from tieline.errors import InputError
from tieline.estimators.least_squares.settings import IterationSettings, Start
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.particle.dynamics import NO_GENERATOR, OperatingPoint, at_rest
from tieline.exchange.collectives import all_reduce, sum_by_bus
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea, Max
from tieline.formats.tables.dynamics_table import COLUMNS
from tieline.grid.model import BusType
from tieline.measurements.meters import Frame, MeterType
from tieline.measurements.units import standard_meters

_STD, _TOLERANCE, _MISMATCH = 0.01, 1e-11, 1e-7


@declared
class Equipment(NamedTuple):
    """Whether any area has a running generator, and whether any reads a switch."""

    generators: AnyArea
    switches: AnyArea


@declared
class PowerFlowCheck(NamedTuple):
    """Whether any bus is energized, and the largest mismatch."""

    is_live: AnyArea
    mismatch: Max


def group_at_rest(area: Area) -> Steps[tuple[OperatingPoint, bool]]:
    """The operating point on the area's grid, and whether any area reads a switch."""
    grid, group, size = area.grid, area.group, len(area.grid.buses)
    own = Equipment(not np.isnan(grid.buses.setpoint).all(), MeterType.STATUS in area.meters.types)
    equipment = yield from all_reduce(group, own)
    if not equipment.generators and group.is_everybody:
        raise InputError(NO_GENERATOR)
    is_reference = yield from leading_references(area)
    marks = np.column_stack([np.ones(size), is_reference])[: area.own]
    is_owned, is_reference = (yield from sum_by_bus(group, marks)).T > 0
    # A tie line that leads out of the group is taken to carry nothing.
    ends = grid.branches.ends()
    leads_out = ~is_owned[ends].all(axis=1)
    inside = replace(grid, branches=replace(grid.branches, closed=grid.branches.closed & ~leads_out))
    solved = yield from _power_flow(replace(area, grid=inside), is_reference)
    for (one, other), ratio in zip(ends[leads_out], grid.branches.ratio[leads_out], strict=True):
        near, far, step = (one, other, 1 / ratio) if is_owned[one] else (other, one, ratio)
        solved[far] = solved[near, 0] * abs(step), solved[near, 1] + np.angle(step)
    given = {
        name: np.append(area.attachments[f"given_{name}"], np.full(size - area.own, np.nan))
        for name in COLUMNS
        if f"given_{name}" in area.attachments
    }
    return at_rest(grid, solved, is_reference, given), equipment.switches


def _power_flow(area: Area, is_reference: Bools) -> Steps[Floats]:
    """The (vm, va) of each bus, NaN where its island has no reference bus."""
    buses = area.grid.buses
    is_live = (yield from islands_as_given(area)).referenced & (np.arange(len(buses)) < area.own)
    regulated = is_reference | (np.isin(buses.types, [BusType.GENERATOR, BusType.REFERENCE]) & (buses.setpoint > 0))
    magnitude = np.where(buses.setpoint > 0, buses.setpoint, np.where(buses.vm > 0, buses.vm, 1))
    injection = buses.generation - buses.load
    # In the order of the meter types.
    known = np.column_stack([regulated, is_reference, ~is_reference, ~regulated]) & is_live[:, None]
    values = np.column_stack([magnitude, buses.va, injection.real, injection.imag])[known]
    bus, types = np.nonzero(known)
    scheduled = replace(area, meters=standard_meters(area.grid, types.astype(np.uint8), bus, np.full(len(bus), -1)))
    for start in (Start.MEASURED, Start.GRID):
        solver = Solver(scheduled, IterationSettings(start=start, tolerance=_TOLERANCE))
        yield from solver.open(Frame(values, np.full(len(values), _STD)))
        estimate = yield from solver.solve()
        mismatch = np.nan_to_num(np.abs(estimate.fitted - values)).max(initial=0)
        check = yield from all_reduce(area.group, PowerFlowCheck(bool(is_live.any()), float(mismatch)))
        if check.mismatch < _MISMATCH and (check.is_live or not area.group.is_everybody):
            # The estimate's angles are wrapped, and the dynamics need them as they are.
            state = estimate.state if solver.state is None else solver.state
            return np.where(np.isnan(estimate.state), np.nan, state)
    raise InputError(
        "The dynamics start from the grid file's power flow. "
        "The power flow has no solution. The grid needs a reference bus, and loads that it can carry."
    )
