"""Where the switches, tap changers and shunts stand, by their readings, and what that makes of the grid."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline.grid.equipment import UNSCALED
from tieline.grid.model import Branches, Grid
from tieline.measurements.meters import Meters, MeterType

# Per branch, the factors of its ratio, impedance, from shunt and to shunt where no tap has moved.
UNMOVED = np.array([1, UNSCALED, UNSCALED, UNSCALED])


def closed_by(grid: Grid, meters: Meters, values: Floats) -> Bools:
    """The closed branches. One is open if any of its readings says so, and without one it is as in the file."""
    closed, is_status = grid.branches.closed.copy(), meters.types == MeterType.STATUS
    closed[meters.branch[is_status & (values > 0)]] = True
    closed[meters.branch[is_status & (values == 0)]] = False
    return closed


class Move(NamedTuple):
    """A switch, or the changer that a meter reads, stands at `value`. An area that has neither has a blank one."""

    switch: int = -1
    meter: int = -1
    value: float = np.nan


class Lineup(NamedTuple):
    """Where all switches, tap changers and shunts stand."""

    closed: Bools
    settings: Floats  # per meter: its status or position, or else NaN

    @classmethod
    def read(cls, grid: Grid, meters: Meters, values: Floats) -> "Lineup":
        """By a value for each meter."""
        return cls(closed_by(grid, meters, values), np.where(meters.are_settings(), values, np.nan))

    def after(self, moves: Iterable[Move]) -> "Lineup":
        """Of several moves of one thing, the last counts."""
        closed, settings = self.closed.copy(), self.settings.copy()
        for switch, meter, value in moves:
            if switch >= 0:
                closed[switch] = value
            elif meter >= 0:
                settings[meter] = value
        return Lineup(closed, settings)


def _scaled(numbers: Complexes, factors: Complexes) -> Complexes:
    return np.asarray(numbers.real * factors.real + 1j * numbers.imag * factors.imag)


def tapped(branches: Branches, factors: Complexes) -> Branches:
    """The branches with a row of factors for each, as in `UNMOVED`."""
    return replace(
        branches,
        ratio=branches.ratio * factors[:, 0],
        impedance=_scaled(branches.impedance, factors[:, 1]),
        from_shunt=_scaled(branches.from_shunt, factors[:, 2]),
        to_shunt=_scaled(branches.to_shunt, factors[:, 3]),
    )


def turned(factors: Complexes) -> Complexes:
    """One branch's factors, for the same branch entered from its other end."""
    across = abs(factors[0]) ** 2
    return np.array([1 / factors[0], factors[1] * across, factors[3] / across, factors[2] / across])


class Taps:
    """The meters of positions, each with its changer's table. Between two positions the table is interpolated."""

    def __init__(self, grid: Grid, meters: Meters) -> None:
        assert grid.equipment is not None
        self._grid, self._table = grid, grid.equipment.positions
        self.meters = np.flatnonzero(meters.types == MeterType.TAP)
        self._names = meters.elements[self.meters].tolist()
        # The changer of a three-winding transformer may have a table for each winding.
        self._tables: dict[str, dict[int, list[int]]] = {name: {} for name in self._names}
        for row, name in enumerate(self._table.changers.tolist() if self._names else ()):
            if name in self._tables:
                self._tables[name].setdefault(int(self._table.branch[row]), []).append(row)
        self._rows = [next(iter(self._tables[name].values())) for name in self._names]
        self.lowest, self.highest = (self._table.position[[rows[end] for rows in self._rows]] for end in (0, -1))

    def given(self) -> Floats:
        """The file's position for each of `meters`. Without steps, that is the ratio or the shift which it has."""
        table, found = self._table, []
        for rows in self._rows:
            change = table.ratio[rows] - 1 + table.shift[rows]
            marked = table.position[rows][table.is_given[rows]]
            found.append(marked[0] if len(marked) else np.interp(0, change, table.position[rows]))
        return np.array(found, float)

    def stepped(self, values: Floats) -> dict[int, Floats]:
        """For each changer that has steps and a reading: the meter that counts, and the positions."""
        table, pairs = self._table, zip(self._names, self.meters.tolist(), self._rows, strict=True)
        latest = {name: (meter, rows) for name, meter, rows in pairs if not np.isnan(values[meter])}
        return {meter: table.position[rows] for meter, rows in latest.values() if table.is_given[rows].any()}

    def changes(self, values: Floats) -> tuple[Complexes, Ints, Complexes]:
        """For a value per meter: each branch's factors, the branches that have a reading, and each bus's shunt."""
        table, shunt = self._table, self._grid.buses.shunt.copy()
        factors, read = np.tile(UNMOVED, (len(self._grid.branches), 1)), []
        # Of several meters on one changer, the last counts.
        pairs = zip(self._names, values[self.meters].tolist(), strict=True)
        latest = {name: value for name, value in pairs if not np.isnan(value)}
        for value, branch, rows in ((at, *own) for name, at in latest.items() for own in self._tables[name].items()):
            columns = table.ratio, table.shift, table.impedance, table.from_shunt, table.to_shunt, table.shunt
            ratio, shift, *others, added = (np.interp(value, table.position[rows], one[rows]) for one in columns)
            if branch < 0:
                shunt[table.bus[rows[0]]] += added
            else:
                factors[branch, 0] *= ratio * np.exp(1j * shift)
                factors[branch, 1:] = _scaled(factors[branch, 1:], np.array(others))
                read.append(branch)
        return factors, np.unique(np.array(read, np.int64)), shunt


def as_operated(grid: Grid, meters: Meters, values: Floats) -> Grid:
    """The grid with its switches, taps and shunts at these readings, or at an estimate's `fitted` ones."""
    if grid.equipment is None:
        return grid
    factors, _, shunt = Taps(grid, meters).changes(values)
    branches = replace(tapped(grid.branches, factors), closed=closed_by(grid, meters, values))
    return replace(grid, buses=replace(grid.buses, shunt=shunt), branches=branches)
