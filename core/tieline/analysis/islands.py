"""The electrical islands, and where each gets its angle reference."""

from dataclasses import dataclass

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints, any_in_row
from tieline.exchange.components import over_components
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import Seat, union
from tieline.grid.model import BusType
from tieline.measurements.functions import CURRENT, POWER, VOLTAGE
from tieline.measurements.ports import Ports

# A voltage reading below this (pu) shows a bus that is switched off.
LIVE_VOLTAGE = 0.2
_ROWS = 2.0**24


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

    key: Floats  # the same for all buses of an island, in every area
    root: Bools  # the bus that is held if one must be; marked in its own area only
    dead: Bools
    referenced: Bools  # the root is a reference bus of the grid file
    synchronized: Bools  # the island has an angle meter, or remembers one
    has_va: Bools
    remembered: Bools
    turning: Ints  # the island's place among those that have a `va` meter, or -1
    turning_count: int


def find_islands(area: Area, seat: Seat, ports: Ports, evidence: Evidence) -> Steps[Islands]:
    """Survey the islands in three sweeps.

    The root is the island's first reference bus that a meter reaches. Failing that it is a bus of the largest
    metered part, so that holding it leaves as much as possible observable.
    """
    buses, size = area.grid.buses, len(area.grid.buses)
    ends, is_own = area.grid.branches.ends(), np.arange(size) < area.own

    def at_buses(marked: Bools) -> Bools:
        return np.bincount(ports.bus[marked], minlength=size) > 0

    first, second = evidence.present.T
    voltage, current = ports.family == VOLTAGE, ports.family == CURRENT
    relates_angles = first & ((ports.family == POWER) | (current & second))
    on_branch = relates_angles & (ports.end >= 0)
    metered = any_in_row(at_buses(relates_angles & ~on_branch)[ends])
    metered[ports.end[on_branch] // 2] = True
    part, _ = yield from over_components(seat, ends[metered & ports.closed], is_own.astype(float), np.zeros((size, 0)))

    is_reference, has_va = buses.types == BusType.REFERENCE, at_buses(voltage & second)
    reached = (part > 1) | evidence.remembered | has_va
    merit = np.where(is_reference & reached, 4 * _ROWS, 4 * part + 2 * is_reference + at_buses(on_branch))
    key = (merit * _ROWS + _ROWS - 1 - buses.rows) * is_own
    # An area that is out of reach may be what feeds the island.
    feeds = is_reference | ~np.isnan(buses.setpoint) | evidence.remembered | (~is_own & bool(area.missing))
    angles = has_va | at_buses(current & second) | evidence.synchronized
    marks = np.column_stack([key, evidence.live, at_buses(voltage & first), feeds, angles, has_va, evidence.remembered])
    _, found = yield from over_components(seat, ends[ports.closed], np.zeros(size), marks)

    island = found[:, 0]
    live, has_vm, fed, synchronized, has_va, remembered = np.ascontiguousarray(found[:, 1:].T > 0)
    turning = yield from union(seat, island[has_va])
    return Islands(
        key=island,
        root=is_own & (key == island),
        dead=~live & (has_vm | ~fed),
        referenced=(island >= 4 * _ROWS**2) | (island // _ROWS % 4 >= 2),
        synchronized=synchronized,
        has_va=has_va,
        remembered=remembered,
        turning=np.where(has_va, np.searchsorted(turning, island), -1),
        turning_count=len(turning),
    )
