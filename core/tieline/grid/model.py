"""The network: buses and branches, in per unit and radians."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from tieline.arrays import Array, Bools, Codes, Columns, Complexes, Floats, Ints, Objects, objects
from tieline.grid.equipment import Equipment

Label = int | str
LEAST_REACTANCE = 1e-7  # per unit, for a branch that has none and cannot vanish in a bus
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def parse_label(text: str) -> Label:
    """A label from its text, in which numbers stay numbers."""
    return int(text) if _WHOLE_NUMBER.fullmatch(text) else text


class BusType(IntEnum):
    """MATPOWER's bus types."""

    LOAD = 1
    GENERATOR = 2
    REFERENCE = 3
    ISOLATED = 4


_NO_LIMITS: Floats = np.zeros(0)
_OPTIONAL = {"optional": True}
VOLTAGE_LIMITS, RATINGS = ("vm_min", "vm_max"), ("from_mva", "to_mva", "from_ka", "to_ka")


def _no_limits() -> Floats:
    """For a column that is left out, and then filled with NaN, which stands for no limit."""
    return _NO_LIMITS


def _fill_limits(table: Columns, names: Sequence[str]) -> None:
    for name in names:
        if getattr(table, name) is _NO_LIMITS:
            object.__setattr__(table, name, np.full(len(table), np.nan))


@dataclass(frozen=True, eq=False)
class Buses(Columns):
    """One row per bus. Estimators read only the first five columns, and `va` of a reference bus."""

    labels: Objects
    rows: Ints  # position in the whole grid, which an area's part of it keeps
    types: Codes
    base_kv: Floats
    shunt: Complexes
    load: Complexes
    generation: Complexes
    setpoint: Floats  # NaN where no generator runs
    vm: Floats
    va: Floats
    areas: Objects  # the grid file's own area column, as text
    vm_min: Floats = field(default_factory=_no_limits, metadata=_OPTIONAL)
    vm_max: Floats = field(default_factory=_no_limits, metadata=_OPTIONAL)

    def __post_init__(self) -> None:
        _fill_limits(self, VOLTAGE_LIMITS)

    @classmethod
    def labelled(cls, labels: Objects, **columns: Any) -> Self:
        """Buses with nothing connected, but for the columns that are given."""
        count = len(labels)
        blank: dict[str, Any] = {
            "rows": np.arange(count),
            "types": np.full(count, BusType.LOAD.value, np.uint8),
            "base_kv": np.zeros(count),
            **{name: np.zeros(count, complex) for name in ("shunt", "load", "generation")},
            "setpoint": np.full(count, np.nan),
            "vm": np.ones(count),
            "va": np.zeros(count),
            "areas": objects([""] * count),
        }
        return cls(labels=labels, **(blank | columns))

    def merged(self, bus_of: Ints) -> Self:
        """One bus for those that have the same number from 0 on, with the first label and the narrowest limits."""
        first = np.unique(bus_of, return_index=True)[1]

        def summed(column: Array) -> Array:
            total = np.zeros(len(first), complex)
            np.add.at(total, bus_of, column)
            return total

        low, high = np.full((2, len(first)), np.nan)
        np.fmax.at(low, bus_of, self.vm_min)
        np.fmin.at(high, bus_of, self.vm_max)
        # The part of the highest type, a reference bus before a generator's, gives the voltage.
        leading = np.zeros(len(first), np.int64)
        by_type = np.lexsort((~np.isnan(self.setpoint), self.types))
        leading[bus_of[by_type]] = by_type
        return replace(
            self.take(first),
            rows=np.arange(len(first)),
            vm_min=low,
            vm_max=high,
            **{name: getattr(self, name)[leading] for name in ("types", "setpoint", "vm", "va")},
            **{name: summed(getattr(self, name)) for name in ("shunt", "load", "generation")},
        )


@dataclass(frozen=True, eq=False)
class Branches(Columns):
    """One row per branch: an ideal transformer of complex `ratio` at the from end, and then a pi section."""

    numbers: Ints  # the row in the grid file, from 1
    names: Objects  # empty where the file gives none
    from_bus: Ints
    to_bus: Ints
    impedance: Complexes
    from_shunt: Complexes
    to_shunt: Complexes
    ratio: Complexes
    closed: Bools
    from_mva: Floats = field(default_factory=_no_limits, metadata=_OPTIONAL)
    to_mva: Floats = field(default_factory=_no_limits, metadata=_OPTIONAL)
    from_ka: Floats = field(default_factory=_no_limits, metadata=_OPTIONAL)
    to_ka: Floats = field(default_factory=_no_limits, metadata=_OPTIONAL)

    def __post_init__(self) -> None:
        _fill_limits(self, RATINGS)

    def ends(self) -> Ints:
        """The two buses of each branch, shaped (branches, 2)."""
        ends = np.empty((len(self.from_bus), 2), self.from_bus.dtype)
        ends[:, 0], ends[:, 1] = self.from_bus, self.to_bus
        return ends

    def admittances(self, closed: Bools | None = None) -> Complexes:
        """Y with I = Y V for each branch's two ends, shaped (branches, 2, 2). It is zero for an open branch."""
        live = (self.closed if closed is None else closed) & (self.impedance != 0)
        series = 1 / np.where(live, self.impedance, 1)
        matrix = np.empty((len(self), 2, 2), complex)
        matrix[:, 0, 0] = (series + self.from_shunt) / np.abs(self.ratio) ** 2
        matrix[:, 0, 1] = -series / self.ratio.conj()
        matrix[:, 1, 0] = -series / self.ratio
        matrix[:, 1, 1] = series + self.to_shunt
        matrix[~live] = 0
        return matrix

    def flows(self, voltage: Complexes, closed: Bools | None = None) -> Complexes:
        """The complex power into each branch at its two ends, shaped (branches, 2)."""
        closed = self.closed if closed is None else closed
        ends = np.where(closed[:, None], voltage[self.ends()], 0)
        power: Complexes = ends * np.einsum("bij,bj->bi", _closed_admittances(self), ends).conj()
        return power


@lru_cache(maxsize=16)
def _closed_admittances(branches: Branches) -> Complexes:
    return branches.admittances(np.ones(len(branches), bool))


@dataclass(frozen=True, eq=False)
class Source:
    """Where a grid was read, so that a solved case can be written into a copy of it."""

    given: Any  # a path, or another tool's network
    positions: str | None = None


@dataclass(frozen=True, eq=False)
class Origin:
    """What a grid file says besides the model. Only a grid as it was read has it, and no estimator needs it."""

    bus_names: Mapping[str, int] = field(default_factory=dict)  # other names by which a table may call a bus
    labels_of: Mapping[str, str] = field(default_factory=dict)  # the label in the file of a merged bus's name
    branch_names: Sequence[tuple[str, int]] = ()  # other names of branches; several may share one
    circuits: Sequence[str] = ()  # each branch's circuit, if the file has its own
    # For a bus that the file has as several, joined by closed switches: those of them with a load or generator.
    merged: Mapping[int, Sequence[str]] = field(default_factory=dict)
    # For a bus that the conversion added, such as a transformer's star point: the bus whose area it shares.
    inner: Mapping[int, int] = field(default_factory=dict)
    open_ends: Mapping[tuple[int, int], int] = field(default_factory=dict)  # (branch, side): the bus switched off
    # For a boundary node at which an AC line of another operator's model goes on: the key that pairs the two.
    boundary_nodes: Mapping[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # what the user should know about the conversion
    power_flow_notes: tuple[str, ...] = ()  # and what matters only to a power flow, such as the loads' behaviour
    # Makes the same grid with the file's nodes as its buses, and with its switches and equipment. Few jobs need that.
    detail: "Callable[[], Grid] | None" = None
    element_names: Sequence[tuple[str, str]] = ()  # other names of units, shunts and tap changers, each with its own
    source: Source | None = None


@dataclass(frozen=True, eq=False)
class Grid:
    """A power grid, or the part of one that an area knows."""

    base_mva: float
    buses: Buses
    branches: Branches
    origin: Origin = field(default_factory=Origin)
    equipment: Equipment | None = None

    @cached_property
    def detailed(self) -> "Grid":
        """With the file's nodes, switches and equipment. It has the same branch rows, and the file's bus labels."""
        if self.equipment is not None:
            return self
        return self.origin.detail() if self.origin.detail else replace(self, equipment=Equipment.none(len(self.buses)))

    @cached_property
    def bus_index(self) -> dict[Label, int]:
        """The position of each bus label."""
        return dict(zip(self.buses.labels.tolist(), range(len(self.buses)), strict=True))

    def __repr__(self) -> str:
        return f"Grid({len(self.buses)} buses, {len(self.branches)} branches)"
