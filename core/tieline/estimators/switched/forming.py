"""Forming an area's buses from its switches and taps, together with the rest of its group."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tieline.analysis.switching import Switches
from tieline.area import Area
from tieline.arrays import Bools, Floats
from tieline.estimators.base import AreaEstimator, Settings
from tieline.estimators.switched.borders import Borders
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea
from tieline.grid.equipment import Equipment
from tieline.stations.expansion import Expansion
from tieline.stations.operation import Lineup, Taps, tapped
from tieline.stations.reduction import Reduction
from tieline.stations.sections import Sections
from tieline.stations.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Formed:
    """The bus-branch area of one switching state, prepared for the algorithm."""

    reduction: Reduction
    area: Area

    @cached_property
    def expansion(self) -> Expansion:
        """The way back to the file's nodes."""
        return Expansion(self.reduction)

    @cached_property
    def digest(self) -> Floats:
        """It is the same for two of them if an estimator's memory of one holds for the other."""
        grid, reduction = self.area.grid, self.reduction
        arrays = reduction.bus_of, reduction.branches, reduction.source, grid.branches.ratio, grid.buses.shunt
        return np.array([zlib.crc32(b"".join(array.tobytes() for array in arrays)), self.area.group.size], float)


class Former:
    """All areas of a group call `formed` together."""

    def __init__(self, area: Area) -> None:
        self.area = area
        self.wiring, self.taps = Wiring(area.grid, area.meters, area.own), Taps(area.grid, area.meters)
        self._borders, self._switches = Borders(area), Switches(area)

    def formed(self, lineup: Lineup, algorithm: type[AreaEstimator[Any]], settings: Settings) -> Steps[Formed]:
        """With the switches and taps at this lineup."""
        grid, sections = self.area.grid, Sections(self.wiring, (yield from self._closed(lineup)))
        factors, read, shunt = self.taps.changes(lineup.settings)
        first, first_end = yield from self._borders.agreed(sections.first, factors, read)
        operated = replace(grid, buses=replace(grid.buses, shunt=shunt), branches=tapped(grid.branches, factors))
        reduction = Reduction(sections, operated, first)
        area = yield from algorithm.prepare(self._borders.area(reduction, first_end), settings)
        return Formed(reduction, area)

    def _closed(self, lineup: Lineup) -> Steps[Bools]:
        """A switch between two areas goes by the statuses of both, unless both have moved it in their lineups."""
        statuses, given = self._switches.meters, self.area.grid.branches.closed
        branch, is_read = self.area.meters.branch[statuses], ~np.isnan(lineup.settings[statuses])
        self._switches.restore(np.where(is_read, lineup.closed[branch], np.nan))
        is_moved = lineup.closed != given
        is_moved[branch[is_read]] = False
        agreed = yield from self._switches.reconciled()
        return np.where(self.wiring.is_tie_switch & ~is_moved, agreed, lineup.closed)


@declared
class HasEquipment(NamedTuple):
    """Whether any operator's own model has."""

    anywhere: AnyArea


def equipped_alike(area: Area) -> Steps[Area]:
    """An operator without equipment must still follow the buses of one that has it, so it gets an empty one."""
    grid = area.grid
    if (yield from all_reduce(area.group, HasEquipment(grid.equipment is not None))).anywhere and not grid.equipment:
        return replace(area, grid=replace(grid, equipment=Equipment.none(len(grid.buses))))
    return area


def tried(area: Area, algorithm: type[AreaEstimator[Any]], settings: Settings) -> Steps[Area]:
    """Let the algorithm prepare on the buses that the file's own switches form, which it may refuse."""
    given = Lineup(area.grid.branches.closed, np.full(len(area.meters), np.nan))
    formed = yield from Former(area).formed(given, algorithm, settings)
    algorithm.check(formed.area, settings)
    return area
