"""Voltages that no grid in operation has. An estimate may fit its readings perfectly and still have them."""

import numpy as np

from tieline.arrays import Bools, Floats
from tieline.calls import Call, call
from tieline.compiled import lean_kernel
from tieline.estimates import BusStatus, Estimate

LOWEST_VOLTAGE, HIGHEST_VOLTAGE = 0.5, 1.5  # pu
_NONE_HELD = np.zeros((0, 2), bool)


@lean_kernel
def has_implausible(state: Floats, held: Bools) -> bool:
    """Whether a magnitude that is not held is out of range. With an empty `held`, every row is a bus."""
    count = 0
    for bus in range(len(held) if len(held) else len(state)):
        if state[bus, 0] < LOWEST_VOLTAGE or state[bus, 0] > HIGHEST_VOLTAGE:
            count += not (len(held) and held[bus, 0])
    return count > 0


def prepared_vetting(state: Floats) -> Call:
    """Counts one if `vetted` may find something."""
    return call(has_implausible, state, _NONE_HELD)


def vetted(estimate: Estimate) -> Estimate:
    """The estimate of any algorithm, with the status `implausible` where that is due. The numbers stay."""
    if not (estimate.converged and has_implausible(np.ascontiguousarray(estimate.state), _NONE_HELD)):
        return estimate
    magnitude = estimate.state[:, 0]
    is_out = (magnitude < LOWEST_VOLTAGE) | (magnitude > HIGHEST_VOLTAGE)
    is_out &= np.isin(estimate.bus_status, (BusStatus.OK, BusStatus.NO_REFERENCE))
    return estimate.amended(bus_status=np.where(is_out, np.uint8(BusStatus.IMPLAUSIBLE), estimate.bus_status))
