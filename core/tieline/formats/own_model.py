"""An operator's own model: its grid file and readings, cut off at its borders."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tieline.arrays import Bools, Ints, rows_where
from tieline.errors import listed
from tieline.formats.files import PathLike
from tieline.formats.grids.any_format import load_grid
from tieline.formats.tables.borders import read_crossings
from tieline.formats.tables.measurement_table import load_measurements, metered_grid, with_constraints
from tieline.formats.tables.read_options import AS_MARKED, Reading
from tieline.grid.borders import Border, Crossing, branch_text, crossing_ends, file_ends, own_buses
from tieline.grid.model import Buses, Grid
from tieline.measurements.meters import TOTAL, MappedFrames, Measurements, MeterType


@dataclass(frozen=True, eq=False)
class OwnModel:
    """`grid` has the `own` buses in the file's order, and then one blank outer bus for each of the `borders`."""

    grid: Grid
    own: int
    measurements: Measurements
    borders: tuple[Border, ...]  # sorted by name
    notes: tuple[str, ...]  # what the user should know: what was converted, and what was left out
    source: Grid  # as in the file, to which the user's other tables refer


def read_own_model(
    grid_file: PathLike,
    measurement_file: PathLike,
    borders_file: PathLike | None = None,
    options: Mapping[str, str] | Reading = AS_MARKED,
    zero_injections: bool = False,
) -> OwnModel:
    """Read an operator's files, with the options of `--read`. A CGMES or UCTE file needs no borders table."""
    reading = options if isinstance(options, Reading) else Reading.of(options)
    grid = load_grid(grid_file, reading)
    crossings = read_crossings(grid, borders_file, reading, str(grid_file))
    measurements = load_measurements(measurement_file, grid, reading)
    if (metered := metered_grid(grid, measurements)) is not grid:
        crossings = read_crossings(metered, borders_file, reading, str(grid_file))
    return cut_out(metered, measurements, crossings, zero_injections)


def cut_out(
    grid: Grid, measurements: Measurements, crossings: Sequence[Crossing], zero_injections: bool = False
) -> OwnModel:
    """Our side of the `crossings`, in the file's own labels and per unit."""
    meters = measurements.meters
    may_close = grid.branches.closed | ((grid.branches.impedance == 0) & (grid.equipment is not None))
    may_close[meters.branch[meters.types == MeterType.STATUS]] = True
    cut = _Cut(grid, sorted(crossings, key=lambda crossing: crossing.border.name), may_close)
    constrained = with_constraints(grid, measurements, zero_injections=zero_injections)
    own_measurements, left_out = cut.measurements(constrained, given=len(meters))
    borders = tuple(replace(one.border, branch=int(cut.branch_at[one.border.branch])) for one in cut.crossings)
    notes = (*grid.origin.notes, *cut.notes(), *left_out)
    return OwnModel(cut.own_grid(), int(cut.is_own.sum()), own_measurements, borders, notes, grid)


def _positions(is_kept: Bools) -> Ints:
    """Each row's position among the kept ones, or -1. One more entry at the end maps -1 to itself."""
    return np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)


def _counted(count: int, one: str, several: str) -> str:
    return f"{count} {one if count == 1 else several}"


class _Cut:
    """Where each bus, branch and meter of the file goes."""

    def __init__(self, grid: Grid, crossings: Sequence[Crossing], may_close: Bools) -> None:
        self._grid, self.crossings = grid, crossings
        self.is_own = own_buses(grid, crossings, may_close)
        self._near, self._far = crossing_ends(grid, crossings)
        self._ties = np.array([crossing.border.branch for crossing in crossings], np.int64)
        self._sides = np.array([crossing.own_side for crossing in crossings], np.int64)
        self._is_half = np.array([crossing.border.is_half for crossing in crossings], bool)
        self._is_half_open = (file_ends(grid) != grid.branches.ends())[self._ties].any(axis=1)
        self._outer = self.is_own.sum() + np.arange(len(crossings))
        self._is_kept: Bools = np.asarray(self.is_own[grid.branches.ends()].all(axis=1))
        self._is_kept[self._ties] = True
        self._bus_at = _positions(self.is_own)
        self.branch_at = _positions(self._is_kept)

    def own_grid(self) -> Grid:
        grid, ties = self._grid, self._ties
        outer = Buses.labelled(grid.buses.labels[self._far], base_kv=grid.buses.base_kv[self._far])
        buses = Buses.joined([grid.buses.take(self.is_own), outer])
        ends = self._bus_at[grid.branches.ends()]
        ends[ties, self._sides] = self._bus_at[self._near]
        ends[ties, 1 - self._sides] = self._outer
        branches = replace(grid.branches, from_bus=ends[:, 0], to_bus=ends[:, 1]).take(self._is_kept)
        # A shunt at a boundary node is part of our network, so our half takes it over.
        for at in np.flatnonzero(self._is_half):
            branch, shunt = self.branch_at[ties[at]], grid.buses.shunt[self._far[at]]
            if self._sides[at] == 0:
                branches.to_shunt[branch] += shunt
            else:
                branches.from_shunt[branch] += shunt * abs(branches.ratio[branch]) ** 2
        for at in np.flatnonzero(self._is_half_open):
            branches.closed[self.branch_at[ties[at]]] = False
            buses.shunt[self._bus_at[self._near[at]]] += self._charging(int(ties[at]), int(self._sides[at]))
        own = np.flatnonzero(self.is_own)
        equipment = grid.equipment and grid.equipment.cut(own, len(buses), len(grid.buses), self.branch_at)
        return Grid(grid.base_mva, replace(buses, rows=np.arange(len(buses))), branches, equipment=equipment)

    def _charging(self, branch: int, side: int) -> complex:
        """What a border that is open at one end draws from our bus."""
        if (branch, side) in self._grid.origin.open_ends or not self._grid.branches.closed[branch]:
            return 0
        matrix, far = self._grid.branches.take(np.array([branch])).admittances()[0], 1 - side
        return complex(matrix[side, side] - matrix[side, far] * matrix[far, side] / matrix[far, far])

    def notes(self) -> list[str]:
        grid, notes = self._grid, []
        ends = grid.branches.ends()
        is_beyond = ~self.is_own
        is_beyond[self._far] = is_beyond[ends[self._ties]] = False
        is_stray = ~self._is_kept & self.is_own[ends].any(axis=1)
        buses, branches = int(is_beyond.sum()), int((~self._is_kept & ~is_stray).sum())
        if buses or branches:
            parts = f"{_counted(buses, 'bus', 'buses')} and {_counted(branches, 'branch', 'branches')}"
            notes.append(f"Left out as lying beyond the borders: {parts}.")
        if strays := [branch_text(grid, int(branch)) for branch in np.flatnonzero(is_stray)]:
            notes.append(f"Left out as open, leading beyond the borders and not listed there: branch {listed(strays)}.")
        if names := [self.crossings[at].border.name for at in rows_where(self._is_half_open)]:
            notes.append(f"Border {listed(names)} is open at one end in the grid file, and counts as open.")
        return notes

    def measurements(self, measurements: Measurements, given: int) -> tuple[Measurements, list[str]]:
        """Ours, and notes on the rest. The meters from `given` on are constraints that we added ourselves."""
        grid, meters = self._grid, measurements.meters
        on_border = np.full(len(grid.branches) + 1, -1)
        on_border[self._ties] = np.arange(len(self._ties))
        at_node = np.full(len(grid.buses), -1)
        at_node[self._far[self._is_half]] = np.flatnonzero(self._is_half)
        border, node = on_border[meters.branch], at_node[meters.bus]
        is_given = np.arange(len(meters)) < given
        is_switch = meters.are_settings() & (border >= 0)
        is_injection = meters.of_type(MeterType.P, MeterType.Q) & (meters.branch < 0)
        is_flow = (border >= 0) & ~is_switch
        is_at_node = (node >= 0) & is_given & ~is_switch

        bus, branch = self._bus_at[meters.bus], self.branch_at[meters.branch]
        bus[is_switch] = self._bus_at[self._near[border[is_switch]]]
        bus[is_at_node] = self._outer[node[is_at_node]]
        branch[is_at_node & is_injection] = self.branch_at[self._ties[node[is_at_node & is_injection]]]

        is_exact = is_at_node & is_injection
        if is_exact.any():
            is_exact &= measurements.latest_stds() == 0
        half_open = np.append(self._is_half_open, False)
        reasons = {
            "on a border that is open at one end": (is_flow & half_open[border]) | (is_at_node & half_open[node]),
            "at the far end of a tie line, which is the neighbour's": (bus < 0) & np.isin(meters.bus, self._far),
            "of a tap on our half of a border": (meters.types == MeterType.TAP)
            & np.append(self._is_half, False)[border],
            "of a unit or shunt at a boundary node": is_at_node & (meters.elements != "") & (meters.elements != TOTAL),
            "beyond the borders": (bus < 0) | ((branch < 0) & (meters.branch >= 0)),
            "as exact at a boundary node, whose injection is the flow from the neighbour": is_exact,
            "between our half line and a boundary node's shunt": is_at_node & is_flow & self._has_shunt(meters.bus),
        }
        is_kept, notes = np.ones(len(meters), bool), []
        for reason, applies in reasons.items():
            if ids := meters.ids[applies & is_kept & is_given].tolist():
                notes.append(f"Left out {_counted(len(ids), 'meter', 'meters')} {reason}: {listed(ids)}.")
            is_kept &= ~applies
        kept = np.flatnonzero(is_kept)
        elements = np.where(is_at_node, "", meters.elements)
        ours = replace(replace(meters, bus=bus, branch=branch, elements=elements).take(kept), rows=np.arange(len(kept)))
        return Measurements(ours, MappedFrames(measurements.frames, lambda frame: frame.take(kept))), notes

    def _has_shunt(self, buses: Ints) -> Bools:
        return np.asarray(self._grid.buses.shunt[buses] != 0)
