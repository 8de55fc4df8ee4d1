"""From the voltages of an estimate to a power-flow solution of a file's own model: what each unit must inject."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline.errors import InputError, NotConvergedError
from tieline.exchange.components import component_of
from tieline.grid.equipment import Equipment, UnitKind, Units
from tieline.grid.model import BusType, Grid

NEGLIGIBLE = 1e-9  # per unit


class Known(NamedTuple):
    """What an estimate says, by the rows of a grid's branches. Those are the same however its nodes are numbered."""

    state: Floats  # (vm, va) at each branch end, or NaN
    is_relative: Bools  # per branch end: its angle has no reference
    is_dead: Bools  # per branch end
    metered: Mapping[str, complex]  # the injections of units, by name; either part may be NaN


@dataclass(frozen=True, eq=False)
class Solution:
    """Powers are injections in per unit, and NaN where the file's value is to stay."""

    grid: Grid
    bus_of: Ints  # for each node, the first of those that closed switches join
    state: Floats  # (vm, va) per node
    is_dead: Bools
    is_filled: Bools  # a power flow gave its voltage, as the estimate has none
    units: Units  # with their new `power` and `in_service`
    loads: Mapping[int, complex]  # what injects at a node that has no unit for it
    references: Mapping[int, bool]  # for each island that lacks one: its node, and whether a generator is there

    @property
    def voltage(self) -> Complexes:
        """Per node."""
        return np.asarray(self.state[:, 0] * np.exp(1j * self.state[:, 1]))

    @property
    def flows(self) -> Complexes:
        """Into each end of each branch that is no switch."""
        return self.grid.branches.flows(np.where(self.is_dead, 0, self.voltage))


def equipment_of(grid: Grid) -> Equipment:
    """The grid's own, or else a generator and a load for each bus that has any."""
    if grid.equipment is not None and len(grid.equipment.units):
        return grid.equipment
    buses = grid.buses
    making = np.flatnonzero((buses.generation != 0) | ~np.isnan(buses.setpoint))
    taking = np.flatnonzero(buses.load != 0)
    parts = (UnitKind.GENERATOR, making, buses.generation), (UnitKind.LOAD, taking, buses.load)
    units = Units.joined([Units.of([""] * len(at), kind, at, power[at]) for kind, at, power in parts])
    return replace(grid.equipment or Equipment.none(len(buses)), units=units)


def solve(grid: Grid, known: Known, adjustable: Bools) -> Solution:
    """Only the `adjustable` units may change. The others inject what the grid's buses say."""
    equipment, branches, count = equipment_of(grid), grid.branches, len(grid.buses)
    ends, is_switch = branches.ends(), branches.impedance == 0
    _, named, point = np.unique(equipment.nodes.point, return_index=True, return_inverse=True)
    joins = np.concatenate([ends[is_switch & branches.closed], np.column_stack([np.arange(count), named[point]])])
    first, bus_of = np.unique(component_of(count, joins), return_inverse=True)
    lines = replace(branches, from_bus=bus_of[ends[:, 0]], to_bus=bus_of[ends[:, 1]])
    merged = Grid(grid.base_mva, grid.buses.merged(bus_of), lines.take(branches.closed & ~is_switch))
    size, units = len(first), equipment.units
    island = component_of(size, merged.branches.ends())

    state, is_relative, is_dead = np.full((size, 2), np.nan), np.zeros(size, bool), np.zeros(size, bool)
    is_seen = branches.closed[:, None] & ~np.isnan(known.state[..., 0])
    state[bus_of[ends[is_seen]]], is_relative[bus_of[ends[is_seen]]] = known.state[is_seen], known.is_relative[is_seen]
    # Angles without a reference cannot stand beside those with one.
    state[is_relative & np.isin(island, island[~is_relative & ~np.isnan(state[:, 0])])] = np.nan
    is_blind = np.isnan(state[:, 0])
    is_dead[bus_of[ends[branches.closed[:, None] & known.is_dead]]] = True
    degree = np.bincount(merged.branches.ends().ravel(), minlength=size)
    is_dead = (is_dead & ~np.isin(island, island[~is_blind])) | (degree == 0)
    state[is_dead] = np.nan

    readings = np.array([known.metered.get(name, complex(np.nan, np.nan)) for name in units.names], complex)
    running = adjustable & (units.in_service | (np.abs(np.nan_to_num(readings)) > NEGLIGIBLE))
    # No file can hold an injection at a star point, or at a line's open end.
    is_passive = (np.bincount(bus_of, equipment.nodes.is_bar, size) == 0) & (degree == 1)
    is_passive[bus_of[list(grid.origin.inner)]] = True
    is_passive[bus_of[units.bus[running]]] = False
    is_free = (is_blind | is_passive) & np.isin(island, island[~np.isnan(state[:, 0]) & ~is_passive])
    state = _filled(merged, state, is_free) if is_free.any() else state

    voltage = state[:, 0] * np.exp(1j * state[:, 1])
    wanted = state[:, 0] ** 2 * merged.buses.shunt.conj()
    np.add.at(wanted, merged.branches.ends(), merged.branches.flows(voltage))
    given = np.where(units.in_service, units.power, 0)
    lacking = wanted - merged.buses.generation + merged.buses.load
    is_reference = merged.buses.types == BusType.REFERENCE
    power, rest = _shared(
        replace(units, power=given, bus=bus_of[units.bus]).take(running), readings[running], lacking, is_reference
    )
    solved = np.full(len(units), complex(np.nan, np.nan))
    solved[running] = power
    units = replace(units, power=solved, in_service=units.in_service | running)
    loads = {int(first[bus]): complex(rest[bus]) for bus in np.flatnonzero((np.abs(rest) > NEGLIGIBLE) & ~is_passive)}
    references = _references(units, bus_of, first, np.where(np.isnan(state[:, 0]), -1, island), is_reference)
    is_filled = is_free & is_blind & ~is_passive
    return Solution(grid, first[bus_of], state[bus_of], is_dead[bus_of], is_filled[bus_of], units, loads, references)


def _filled(grid: Grid, state: Floats, is_free: Bools) -> Floats:
    """With the voltages that the file's own injections give the free buses, while all others keep theirs."""
    from tieline.analysis.power_flow import PowerFlow

    buses, is_known = grid.buses, ~np.isnan(state[:, 0])
    holds = ~np.isnan(buses.setpoint) & (buses.types != BusType.LOAD)
    types = np.select([is_known & ~is_free, holds], [BusType.REFERENCE, BusType.GENERATOR], BusType.LOAD)
    vm, va = np.where(is_known[:, None], state, np.column_stack([buses.vm, buses.va])).T
    buses = replace(buses, types=types.astype(np.uint8), vm=vm, va=va, setpoint=np.where(is_known, vm, buses.setpoint))
    try:
        flow = PowerFlow(replace(grid, buses=buses)).solve(buses.generation - buses.load)
    except NotConvergedError:
        raise InputError(
            "There is no solved case: with the grid file's load and generation, the buses that have no estimate have "
            "no power flow either. `tieline check` shows which meters are missing."
        ) from None
    return np.where(is_free[:, None], flow, state)


def _shared(units: Units, readings: Complexes, lacking: Complexes, is_reference: Bools) -> tuple[Complexes, Complexes]:
    """Each unit's injection, and what no unit takes, if each bus injects `lacking` more than the file says.

    A metered unit has its own estimate. The bus's others share the difference in proportion to their size in the file.
    Generators take it alone where a power flow would give it to them: all reactive power, and all at a reference bus.
    """
    size, at, is_generator, parts = len(lacking), units.bus, units.kinds == UnitKind.GENERATOR, []
    for part, prefers in ((np.real, is_reference[at]), (np.imag, True)):
        is_metered = ~np.isnan(part(readings))
        power = np.where(is_metered, part(readings), part(units.power))
        rest = part(lacking) - np.bincount(at, power - part(units.power), size)
        takes = ~is_metered | (np.bincount(at, ~is_metered, size)[at] == 0)
        takes &= is_generator | ~(prefers & (np.bincount(at, takes & is_generator, size)[at] > 0))
        # Where all are idle, loads come before generators.
        weight = takes * (np.abs(power) + np.where(is_generator, 1e-24, 1e-12))
        total = np.bincount(at, weight, size)
        parts.append((power + rest[at] * weight / total[at], np.where(total > 0, 0 * rest, rest)))
    (p, p_rest), (q, q_rest) = parts
    return p + 1j * q, p_rest + 1j * q_rest


def _references(units: Units, bus_of: Ints, first: Ints, island: Ints, is_reference: Bools) -> dict[int, bool]:
    """The largest generator of each live island without a reference, or else its first bus."""
    generators = units.take((units.kinds == UnitKind.GENERATOR) & ~np.isnan(units.power))
    at = bus_of[generators.bus]
    chosen = {int(one): (int(first[one]), False) for one in np.unique(island[island >= 0])}
    for unit in np.argsort(generators.power.real).tolist():
        chosen[int(island[at[unit]])] = int(generators.bus[unit]), True
    served = set(island[at[is_reference[at]]].tolist())
    return dict(place for one, place in chosen.items() if one not in served)
