"""Flows that are read on branches which the model has open. No estimator uses them, so no residual shows them."""

import numpy as np

from tieline.arrays import Ints
from tieline.estimates import Estimate
from tieline.grid.model import Grid
from tieline.measurements.meters import CLEAR, Meters, MeterType

# A line that is open at its far end still draws its charging current. This allows for a high voltage, and its rise.
_CHARGING_MARGIN = 1.5
_ROUNDING = 1e-6  # per unit, for a reading that is declared exact
_MOST_NAMED = 5


def _are_all_closed(estimate: Estimate) -> bool:
    """Every live frame asks, and on cold caches NumPy's `all` takes ten times as long."""
    return 0 not in estimate.closed.tobytes()


def open_branches_with_flow(grid: Grid, meters: Meters, estimate: Estimate) -> Ints:
    """The positions of the open branches on which a meter reads more than noise and charging explain."""
    if _are_all_closed(estimate):
        return np.zeros(0, np.int64)
    branches, frame = grid.branches, estimate.frame
    # A branch within one bus is open only because switches have joined its ends.
    is_open = np.append(~estimate.closed & (branches.from_bus != branches.to_bus), False)
    rows = np.flatnonzero(is_open[meters.branch])
    types, branch = meters.types[rows], meters.branch[rows]
    shunt = branches.from_shunt[branch] + branches.to_shunt[branch]
    loss = np.abs(shunt.real) + np.abs(branches.impedance[branch].real) * np.abs(shunt) ** 2
    limit = _CHARGING_MARGIN * np.where(types == MeterType.P, loss, np.abs(shunt)) + CLEAR * frame.stds[rows]
    is_flow = (types == MeterType.P) | (types == MeterType.Q) | (types == MeterType.IM)
    return np.unique(branch[is_flow & (np.abs(frame.values[rows]) > limit + _ROUNDING)])


def open_branch_warnings(grid: Grid, meters: Meters, estimate: Estimate) -> list[str]:
    """One for each such branch. It is worded the same in every frame, and at both ends of a tie line."""
    if _are_all_closed(estimate):
        return []
    found, branches, labels = open_branches_with_flow(grid, meters, estimate), grid.branches, grid.buses.labels
    return [
        f"Branch {branches.names[branch] or branches.numbers[branch]} from bus {labels[branches.from_bus[branch]]} to "
        f"{labels[branches.to_bus[branch]]} is open, but a large flow is read on it, and left unused. "
        "If it is closed, the estimate near it is wrong: check its status."
        for branch in found[:_MOST_NAMED].tolist()
    ] + [f"A large flow is read on {len(found) - _MOST_NAMED} more open branches."] * (len(found) > _MOST_NAMED)
