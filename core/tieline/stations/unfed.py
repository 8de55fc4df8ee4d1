"""Readings of what the switches leave without power. No estimate uses them, but they are evidence."""

import numpy as np

from tieline.arrays import Bools, Floats, Ints
from tieline.errors import listed
from tieline.estimates import BusStatus, Estimate
from tieline.measurements.meters import CLEAR, MeterType
from tieline.stations.sections import Sections


def is_off(estimate: Estimate) -> Bools:
    """The nodes without supply."""
    return np.asarray((estimate.bus_status == BusStatus.ISOLATED) | (estimate.bus_status == BusStatus.DEAD))


def unfed_readings(sections: Sections, estimate: Estimate) -> tuple[Ints, Floats]:
    """The meters that should read 0, and the squares of their readings in deviations."""
    meters, frame = sections.wiring.meters, estimate.frame
    is_unfed = (is_off(estimate) | sections.is_stranded)[meters.bus] | np.append(~estimate.closed, False)[meters.branch]
    is_unfed[sections.idle] = True
    rows = np.flatnonzero(is_unfed & (frame.stds > 0) & ~np.isnan(frame.values))
    rows = rows[(meters.types[rows] != MeterType.VA) & (meters.types[rows] <= MeterType.IM)]
    return rows, np.square(np.minimum(np.abs(frame.values[rows]) / frame.stds[rows], 1e30))


def unfed_warnings(sections: Sections, estimate: Estimate) -> tuple[str, ...]:
    """Of large flows among them. A flow on a branch that is itself open has a warning of its own."""
    meters, (rows, squares) = sections.wiring.meters, unfed_readings(sections, estimate)
    rows = rows[(squares > CLEAR**2) & (meters.types[rows] != MeterType.VM)]
    if not (ids := meters.ids[rows[np.append(estimate.closed, True)[meters.branch[rows]]]].tolist()):
        return ()
    return (
        f"Meter {listed(ids)} reads a large flow where the switches leave no supply, and is left unused. "
        "If a switch there is really closed, the estimate near it is wrong: check the statuses.",
    )
