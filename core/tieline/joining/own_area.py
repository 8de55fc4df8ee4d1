"""An operator's own area, and what it tells a neighbour about the borders that the two share."""

import cmath
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.exchange.group import Group, Places
from tieline.exchange.messages import declared
from tieline.grid.area_graph import AreaGraph
from tieline.grid.borders import Border
from tieline.grid.model import Grid
from tieline.grid.two_ports import TwoPort
from tieline.joining.contract import Contract
from tieline.measurements.meters import Meters, MeterType


@declared
class BorderData(NamedTuple):
    """One side's account of a border, from its own bus outwards, in kV, ohms and siemens.

    A base voltage that the file lacks is given as 0, and counts as 1 kV in the other numbers.
    """

    name: str
    is_half: bool
    terminal: int  # borders that end at one bus of the sender have the same
    node: int  # the id that the boundary node has, if the sender comes to own it
    near_kv: float
    far_kv: float
    ratio: float
    shift: float
    resistance: float
    reactance: float
    near_conductance: float
    near_susceptance: float
    far_conductance: float
    far_susceptance: float
    closed: bool
    has_switch: bool
    has_node_meters: bool

    @property
    def two_port(self) -> TwoPort:
        """Its numbers as one branch."""
        return TwoPort(
            cmath.rect(self.ratio, self.shift),
            complex(self.resistance, self.reactance),
            complex(self.near_conductance, self.near_susceptance),
            complex(self.far_conductance, self.far_susceptance),
        )

    @property
    def may_conduct(self) -> bool:
        """False if it is open for good, so that nothing depends on what lies beyond."""
        return self.closed or self.has_switch


@declared
class Introduction(NamedTuple):
    """What an operator says first to a neighbour, and to no one else."""

    contract: Contract | None
    borders: tuple[BorderData, ...]


class ListedBorder(NamedTuple):
    """A border as a card names it."""

    name: str
    neighbour: str  # empty where the grid file does not say
    connected: bool


@dataclass(frozen=True, eq=False)
class OwnArea:
    """The grid of `area` has the operator's own buses, and then an outer bus for each of the `borders`."""

    area: Area
    borders: tuple[Border, ...]
    reference: str = ""  # as in the contract

    @classmethod
    def of(cls, name: str, grid: Grid, meters: Meters, borders: tuple[Border, ...], reference: str = "") -> "OwnArea":
        """As it is before it has met anybody."""
        size, own = len(grid.buses), len(grid.buses) - len(borders)
        places = Places(size, {}, {border.name: border.branch for border in borders})
        group = Group.of(name, AreaGraph((name,), ()), places)
        return cls(
            Area(grid, own, meters, group, (np.arange(size) >= own).astype(np.int64), model=0), borders, reference
        )

    @property
    def name(self) -> str:
        """What its neighbours call it."""
        return self.area.name

    @cached_property
    def near_buses(self) -> list[int]:
        """Our own end of each border."""
        ends = self.area.grid.branches.ends()
        return [int(ends[border.branch].min()) for border in self.borders]

    def outwards(self, index: int) -> TwoPort:
        """A border's branch from our own end, in our per unit."""
        branches, row = self.area.grid.branches, self.borders[index].branch
        entered = TwoPort.of(branches, row)
        return entered if branches.from_bus[row] == self.near_buses[index] else entered.turned()

    @cached_property
    def data(self) -> tuple[BorderData, ...]:
        """Our account of each border."""
        return tuple(map(self._described, range(len(self.borders))))

    @property
    def listing(self) -> tuple[ListedBorder, ...]:
        """The borders as our card names them."""
        pairs = zip(self.borders, self.data, strict=True)
        return tuple(ListedBorder(border.name, border.neighbour, data.may_conduct) for border, data in pairs)

    def _described(self, index: int) -> BorderData:
        grid, meters, border = self.area.grid, self.area.meters, self.borders[index]
        near, outer = self.near_buses[index], self.area.own + index
        near_kv, far_kv = (max(float(grid.buses.base_kv[bus]), 0.0) for bus in (near, outer))
        line = self.outwards(index).rebased(1 / (near_kv or 1), 1 / (far_kv or 1), 1 / grid.base_mva)
        return BorderData(
            name=border.name,
            is_half=border.is_half,
            terminal=self.near_buses.index(near),
            node=len(self.borders) + index,
            near_kv=near_kv,
            far_kv=far_kv,
            ratio=abs(line.ratio),
            shift=cmath.phase(line.ratio),
            resistance=line.impedance.real,
            reactance=line.impedance.imag,
            near_conductance=line.from_shunt.real,
            near_susceptance=line.from_shunt.imag,
            far_conductance=line.to_shunt.real,
            far_susceptance=line.to_shunt.imag,
            closed=bool(grid.branches.closed[border.branch]),
            has_switch=border.branch in meters.branch[meters.types == MeterType.STATUS],
            has_node_meters=outer in meters.bus,
        )
