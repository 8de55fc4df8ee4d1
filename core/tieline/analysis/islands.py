"""The electrical islands, and where each gets its angle reference."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Ints, any_in_row
from tieline.compiled import kernel
from tieline.exchange.collectives import all_reduce
from tieline.exchange.components import component_of, over_components, sum_over_components
from tieline.exchange.messages import Steps, declared, shaped
from tieline.grid.model import BusType
from tieline.measurements.functions import CURRENT, POWER, VOLTAGE
from tieline.measurements.ports import Ports

# A voltage reading below this (pu) shows a bus that is switched off.
LIVE_VOLTAGE = 0.2
# The merit of a reference bus that a meter reaches, which no other bus can have.
BEST_MERIT = 2**26


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a frame has to offer. Bus arrays cover the area's whole grid."""

    present: Bools  # per port and row: a reading is there
    live: Bools  # a voltage reading shows that the bus is energized
    remembered: Bools  # a filter has a prediction for the bus
    synchronized: Bools  # and that prediction is in the phasor meters' frame of angles


@dataclass(frozen=True, eq=False)
class Islands:
    """Facts about each bus's island."""

    root: Bools  # the bus whose angle is fixed if one must be; marked in its own area only
    dead: Bools
    referenced: Bools  # the root is a reference bus of the grid file
    synchronized: Bools  # the island has an angle meter, or remembers one
    has_va: Bools
    remembered: Bools
    drifting: Ints  # the island's place among those that have a `va` meter, whose phase may drift, or -1
    drifting_count: int


@declared
class IslandMarks(NamedTuple):
    """Per bus: its island's best candidate for the root, and what any of the island's buses has."""

    merit: Ints
    model: Ints
    id: Ints
    referenced: Bools
    live: Bools
    has_vm: Bools
    fed: Bools
    synchronized: Bools
    has_va: Bools
    remembered: Bools
    first: Ints | None = None


@declared
class DriftingIslands(NamedTuple):
    """The roots of the islands that have a `va` meter, once each, from the weakest claim to the best."""

    merit: Ints
    model: Ints
    id: Ints

    @classmethod
    def of(cls, roots: set[tuple[int, int, int]]) -> "DriftingIslands":
        """From each root's (merit, model, id)."""
        ordered = sorted(roots, key=lambda root: (root[0], -root[1], -root[2]))
        return cls(*np.array(ordered, np.int64).reshape(-1, 3).T.copy())

    def roots(self) -> list[tuple[int, int, int]]:
        """Each root's (merit, model, id)."""
        return list(zip(*(shaped(column, self.merit.size).tolist() for column in self), strict=True))

    def combined(self, other: "DriftingIslands") -> "DriftingIslands":
        """The islands of both."""
        return self.of({*self.roots(), *other.roots()})


@kernel
def _best_rows(component: Ints, merit: Ints, model: Ints, ids: Ints) -> Ints:
    """For each row, the row of its component with the highest merit, and among those the lowest (model, id)."""
    best = component.copy()
    for row, lowest in enumerate(component):
        leader = best[lowest]
        if (-merit[row], model[row], ids[row]) < (-merit[leader], model[leader], ids[leader]):
            best[lowest] = row
    for row in range(len(best) - 1, -1, -1):
        best[row] = best[component[row]]
    return best


@kernel
def _anywhere(component: Ints, marked: Bools) -> Bools:
    """For each row, whether any row of its component is marked."""
    found = np.zeros(len(marked), np.bool_)
    for row, lowest in enumerate(component):
        found[lowest] |= marked[row]
    for row, lowest in enumerate(component):
        found[row] = found[lowest]
    return found


def _island_totals(component: Ints, marks: IslandMarks) -> IslandMarks:
    best = _best_rows(component, marks.merit, marks.model, marks.id)
    return IslandMarks(
        merit=marks.merit[best],
        model=marks.model[best],
        id=marks.id[best],
        referenced=marks.referenced[best],
        live=_anywhere(component, marks.live),
        has_vm=_anywhere(component, marks.has_vm),
        fed=_anywhere(component, marks.fed),
        synchronized=_anywhere(component, marks.synchronized),
        has_va=_anywhere(component, marks.has_va),
        remembered=_anywhere(component, marks.remembered),
    )


def _candidates(area: Area, edges: Ints, merit: Ints) -> tuple[Ints, Ints, Ints]:
    """Each bus's merit and key. An operator keeps its rows to itself, and numbers the best bus of each part."""
    rows = area.grid.buses.rows
    model = np.full(len(merit), area.model or 0)
    if area.model is None:
        return merit, model, rows
    is_best = _best_rows(component_of(len(merit), edges), merit, model, rows) == np.arange(len(merit))
    return merit * is_best, model, np.cumsum(is_best) * is_best


def find_islands(area: Area, ports: Ports, evidence: Evidence) -> Steps[Islands]:
    """Analyse the islands in three sweeps.

    The root is the island's first reference bus that a meter reaches. Failing that it is a bus of the largest
    metered part, so that fixing it leaves as much as possible observable.
    """
    buses, size, group = area.grid.buses, len(area.grid.buses), area.group
    ends, is_own = area.grid.branches.ends(), np.arange(size) < area.own

    def at_buses(marked: Bools) -> Bools:
        return np.bincount(ports.bus[marked], minlength=size) > 0

    first, second = evidence.present.T
    voltage, current = ports.family == VOLTAGE, ports.family == CURRENT
    relates_angles = first & ((ports.family == POWER) | (current & second))
    on_branch = relates_angles & (ports.end >= 0)
    metered = any_in_row(at_buses(relates_angles & ~on_branch)[ends])
    metered[ports.end[on_branch] // 2] = True
    part = (yield from sum_over_components(group, ends[metered & ports.closed], is_own.astype(float))).astype(np.int64)

    is_reference, has_va = buses.types == BusType.REFERENCE.value, at_buses(voltage & second)
    reached = (part > 1) | evidence.remembered | has_va
    merit = np.where(is_reference & reached, BEST_MERIT, 4 * part + 2 * is_reference + at_buses(on_branch))
    edges = ends.compress(ports.closed, axis=0)
    own = IslandMarks(
        *_candidates(area, edges, merit * is_own),
        referenced=is_reference & is_own,
        live=evidence.live,
        has_vm=at_buses(voltage & first),
        # An area that is out of reach may be what feeds the island.
        fed=is_reference | ~np.isnan(buses.setpoint) | evidence.remembered | (~is_own & group.has_open_ends),
        synchronized=has_va | at_buses(current & second) | evidence.synchronized,
        has_va=has_va,
        remembered=evidence.remembered,
    )
    found = yield from over_components(group, edges, own, _island_totals)
    drifting, count = yield from _drifting(area, found)
    return Islands(
        root=(own.merit > 0) & (own.merit == found.merit) & (own.model == found.model) & (own.id == found.id),
        dead=~found.live & (found.has_vm | ~found.fed),
        referenced=found.referenced,
        synchronized=found.synchronized,
        has_va=found.has_va,
        remembered=found.remembered,
        drifting=drifting,
        drifting_count=count,
    )


def _drifting(area: Area, found: IslandMarks) -> Steps[tuple[Ints, int]]:
    """Number the islands that have a `va` meter, alike in all areas."""
    members, left = {}, found.has_va.copy()
    while left.any():
        bus = left.argmax()
        root = int(found.merit[bus]), int(found.model[bus]), int(found.id[bus])
        members[root] = left & (found.merit == root[0]) & (found.model == root[1]) & (found.id == root[2])
        left &= ~members[root]
    roots = (yield from all_reduce(area.group, DriftingIslands.of(set(members)))).roots()
    drifting = np.full(len(left), -1)
    for number, root in enumerate(roots):
        if root in members:
            drifting[members[root]] = number
    return drifting, len(roots)


def islands_as_given(area: Area) -> Steps[Islands]:
    """The islands with the grid file's switch states, if all meters report. A root is the first reference bus."""
    ports, everywhere = Ports(area.grid, area.meters), np.ones(len(area.grid.buses), bool)
    return find_islands(area, ports, Evidence(ports.meter >= 0, everywhere, everywhere, ~everywhere))


def leading_references(area: Area) -> Steps[Bools]:
    """The reference buses that count. Every operator's file has its own, but an island of theirs has only the first."""
    is_reference: Bools = area.grid.buses.types == BusType.REFERENCE
    return is_reference if area.model is None else is_reference & (yield from islands_as_given(area)).root
