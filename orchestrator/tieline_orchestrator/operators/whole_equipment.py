"""The operators' nodes, units and step tables in the one grid that their models make together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Ints, Objects, objects
from tieline.grid.equipment import UNSCALED, Equipment, Nodes, Positions, Units
from tieline.grid.model import Grid, Label
from tieline.measurements.meters import TOTAL, MeterType
from tieline.stations.operation import turned


class Placed(NamedTuple):
    """An operator's area, and the rows of its buses and branches in the whole grid."""

    area: Area
    bus_at: Ints
    branch_at: Ints  # with one more -1 at its end


def qualified(area: Area, names: Objects) -> Objects:
    """The names of units or changers, as no other operator has them."""
    return objects([name if name in ("", TOTAL) else f"{area.name}:{name}" for name in names])


def with_equipment(whole: Grid, parts: Sequence[Placed]) -> Grid:
    """The grid stays as it is if no operator has any."""
    nodes, units, tables = Nodes.apart(len(whole.buses)), list[Units](), list[Positions]()
    for part in parts:
        area, bus_at, _ = part
        if (equipment := area.grid.equipment) is None:
            continue
        own, mva = bus_at[: area.own], area.grid.base_mva / whole.base_mva
        for name in ("point", "part", "whole"):
            _, first, same = np.unique(
                getattr(equipment.nodes, name)[: area.own], return_index=True, return_inverse=True
            )
            getattr(nodes, name)[own] = own[first[same]]
        nodes.is_bar[own] = equipment.nodes.is_bar[: area.own]
        ours = equipment.units
        units.append(replace(ours, names=qualified(area, ours.names), bus=bus_at[ours.bus], power=ours.power * mva))
        tables.append(_positions(whole, part, _heeded(area, equipment.positions, parts)))
    if not units:
        return whole
    joined = Units.joined(units)
    return replace(
        whole, equipment=Equipment(nodes, replace(joined, rows=np.arange(len(joined))), Positions.listed(tables))
    )


def _read_ties(area: Area) -> set[Label]:
    branches = area.meters.branch[area.meters.types == MeterType.TAP]
    return {border for border, branch in area.group.places.ties.items() if branch in branches}


def _heeded(area: Area, given: Positions, parts: Sequence[Placed]) -> Positions:
    """Where both sides read a tie transformer's tap, only the from end's reading moves it."""
    read = {part.area.name: _read_ties(part.area) for part in parts}
    ties = [tie for tie in area.graph.ties if tie.to_area == area.name and tie.border in read.get(tie.from_area, ())]
    table = given.take(np.arange(len(given)))
    idle = np.isin(table.branch, [area.group.places.ties[tie.border] for tie in ties])
    table.ratio[idle], table.shift[idle] = 1, 0
    table.impedance[idle] = table.from_shunt[idle] = table.to_shunt[idle] = UNSCALED
    return table


def _positions(whole: Grid, part: Placed, given: Positions) -> Positions:
    """The whole grid may have a tie transformer from its other end."""
    area, bus_at, branch_at = part
    factors = np.array([given.ratio * np.exp(1j * given.shift), given.impedance, given.from_shunt, given.to_shunt])
    is_turned = np.append(whole.branches.from_bus[branch_at[:-1]] != bus_at[area.grid.branches.from_bus], False)
    is_turned = is_turned[given.branch]
    _, impedance, from_shunt, to_shunt = np.where(is_turned, turned(factors), factors)
    return replace(
        given,
        changers=qualified(area, given.changers),
        branch=branch_at[given.branch],
        bus=np.append(bus_at, -1)[given.bus],
        ratio=np.where(is_turned, 1 / given.ratio, given.ratio),
        shift=np.where(is_turned, -given.shift, given.shift),
        impedance=impedance,
        from_shunt=from_shunt,
        to_shunt=to_shunt,
        shunt=given.shunt * area.grid.base_mva / whole.base_mva,
    )
