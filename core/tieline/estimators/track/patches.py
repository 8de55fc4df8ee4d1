"""The patches of a zone: sets of buses that lie near each other, and whose loads may move together.

They depend on the branches alone, so an operator's own file gives the same ones in any order and on any MVA base.
"""

import numpy as np

from tieline.arrays import Floats, Ints, any_in_row
from tieline.exchange.components import component_of
from tieline.grid.model import Grid

# The most buses in a patch, at each scale.
SIZES = 28, 10


def patches_of(grid: Grid, zone: Ints) -> list[list[Ints]]:
    """Those of each scale. The first cover the zone, and the next are the parts of those that are too large for it."""
    scales = [_parts(grid, zone, SIZES[0])]
    for size in SIZES[1:]:
        scales.append([part for patch in scales[-1] if len(patch) > size for part in _parts(grid, patch, size)])
    return scales


def _parts(grid: Grid, buses: Ints, most: int) -> list[Ints]:
    """Cut in two until they are small enough. A single bus that falls off is no patch."""
    if len(buses) <= most:
        return [buses] if len(buses) > 1 else []
    position = np.full(len(grid.buses), -1)
    position[buses] = np.arange(len(buses))
    ends = position[grid.branches.ends()]
    is_inner = ~any_in_row(ends < 0)
    side = component_of(len(buses), ends[is_inner])
    if not side.any():
        side = (_slowest_mode(len(buses), ends[is_inner], np.abs(grid.branches.impedance[is_inner])) > 0).astype(int)
    return [part for one in np.unique(side) for part in _parts(grid, buses[side == one], most)]


def _slowest_mode(size: int, ends: Ints, impedances: Floats) -> Floats:
    """Fiedler's vector of a connected graph, whose sign changes where that is weakest."""
    typical = max(float(np.median(impedances)), 1e-12)
    weights, links = 1 / np.sqrt(0.1 + np.minimum(impedances / typical, 10)), np.zeros((size, size))
    np.add.at(links, tuple(ends.T), weights)
    links += links.T
    return np.asarray(np.linalg.eigh(np.diag(links.sum(axis=1)) - links)[1][:, 1], float)
