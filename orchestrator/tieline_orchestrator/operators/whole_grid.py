"""The one grid that operators' models make together, for a central estimate to compare theirs with."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tieline.area import Area
from tieline.arrays import Floats, Ints, objects
from tieline.grid.area_graph import BusKey
from tieline.grid.model import Branches, Buses, Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, Meters, MeterType
from tieline_orchestrator.operators.whole_equipment import Placed, qualified, with_equipment


class WholeGrid:
    """From each operator's area as laid out for its estimator. Voltages stay in their owners' per unit.

    The operator whose reference bus counts comes first. A far end that nobody owns is a bus without meters.
    """

    def __init__(self, areas: Sequence[Area]) -> None:
        self._areas = areas
        self._order = sorted(range(len(areas)), key=lambda index: areas[index].model or 0)
        self._base_mva = areas[0].grid.base_mva
        self.bus_at, buses, owners = self._buses()
        branch_at, branches = self._branches()
        placed = [Placed(areas[index], self.bus_at[index], branch_at[index]) for index in self._order]
        self.grid = Grid(self._base_mva, buses, branches)
        self.grid, self.partition = with_equipment(self.grid, placed), Partition.from_names(owners)
        meters = Meters.joined([self._meters(index, branch_at[index]) for index in self._order])
        self.meters = replace(meters, rows=np.arange(len(meters)))

    def frame(self, frames: Sequence[Frame]) -> Frame:
        """One frame from each area's."""
        values = np.concatenate([frames[index].values * self._factor(index) for index in self._order])
        stds = np.concatenate([frames[index].stds * self._factor(index) for index in self._order])
        return Frame(values, stds, frames[0].time)

    def _factor(self, index: int) -> Floats:
        area = self._areas[index]
        follows_mva = area.meters.of_type(MeterType.P, MeterType.Q, MeterType.IM)
        return np.where(follows_mva, area.grid.base_mva / self._base_mva, 1.0)

    def _buses(self) -> tuple[dict[int, Ints], Buses, list[str]]:
        bus_at, parts, owners, shared = dict[int, Ints](), list[Buses](), list[str](), dict[BusKey, int]()

        def add(index: int, rows: Ints) -> None:
            area, buses = self._areas[index], self._areas[index].grid.buses.take(rows)
            bus_at[index][rows] = len(owners) + np.arange(len(rows))
            owners.extend([area.name] * len(rows))
            mva = area.grid.base_mva / self._base_mva
            powers = {name: getattr(buses, name) * mva for name in ("shunt", "load", "generation")}
            parts.append(replace(buses, labels=objects([f"{area.name}:{label}" for label in buses.labels]), **powers))
            shared.update({key: int(bus_at[index][bus]) for key, bus in area.group.places.buses.items() if bus in rows})

        for index in self._order:
            bus_at[index] = np.full(len(self._areas[index].grid.buses), -1)
            add(index, np.arange(self._areas[index].own))
        for index in self._order:
            for key, bus in self._areas[index].group.places.buses.items():
                bus_at[index][bus] = shared.get(key, -1)
            add(index, np.flatnonzero(bus_at[index] < 0))
        return bus_at, replace(Buses.joined(parts), rows=np.arange(len(owners))), owners

    def _branches(self) -> tuple[dict[int, Ints], Branches]:
        """A tie line is taken from the first of its two sides."""
        branch_at, parts, taken, count = dict[int, Ints](), list[Branches](), dict[object, int](), 0
        for index in self._order:
            area = self._areas[index]
            group, branches, mva = area.group, area.grid.branches, area.grid.base_mva / self._base_mva
            ties = {group.graph.ties[at]: group.places.ties[group.graph.ties[at].border] for at in group.joined_ties}
            at = branch_at[index] = np.full(len(branches) + 1, -1)
            for tie, row in ties.items():
                at[row] = taken.get(tie, -1)
            new = np.flatnonzero(at[:-1] < 0)
            at[new], count = count + np.arange(len(new)), count + len(new)
            taken.update({tie: int(at[row]) for tie, row in ties.items()})
            ours = branches.take(new)
            parts.append(
                replace(
                    ours,
                    from_bus=self.bus_at[index][ours.from_bus],
                    to_bus=self.bus_at[index][ours.to_bus],
                    impedance=ours.impedance / mva,
                    from_shunt=ours.from_shunt * mva,
                    to_shunt=ours.to_shunt * mva,
                )
            )
        return branch_at, replace(Branches.joined(parts), numbers=np.arange(1, count + 1))

    def _meters(self, index: int, branch_at: Ints) -> Meters:
        area = self._areas[index]
        return replace(
            area.meters,
            ids=objects([f"{area.name}:{name}" for name in area.meters.ids]),
            elements=qualified(area, area.meters.elements),
            bus=self.bus_at[index][area.meters.bus],
            branch=branch_at[area.meters.branch],
            scale=area.meters.scale * self._factor(index),
        )
