"""What operators read off an estimate: flows, currents, injections and the interchange between areas."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tieline.arrays import Complexes, Floats
from tieline.estimates import Estimate
from tieline.exchange.components import component_of
from tieline.grid.model import Grid


@lru_cache(maxsize=1)  # each table of a frame asks
def flows_of(grid: Grid, estimate: Estimate) -> Complexes:
    """The power from each bus into each branch, per unit and shaped (branches, 2)."""
    return grid.branches.flows(estimate.voltage, estimate.closed) if estimate.flows is None else estimate.flows


def is_lossless(estimate: Estimate) -> bool:
    """Whether it is of the DC model, which knows neither reactive power nor magnitudes."""
    return estimate.flows is not None and not (np.abs(estimate.flows.imag) > 0).any()


def known_kv(grid: Grid) -> Floats:
    """The base voltages, with NaN where the file has none."""
    return np.where(grid.buses.base_kv > 0, grid.buses.base_kv, np.nan)


@lru_cache(maxsize=16)
def base_ka(grid: Grid) -> Floats:
    """The current of 1 pu at each branch end."""
    return np.asarray(grid.base_mva / math.sqrt(3) / known_kv(grid)[grid.branches.ends()])


def injections_of(grid: Grid, estimate: Estimate, flows: Complexes) -> Complexes:
    """Generation less load at each bus of the grid as it is operated, per unit. A shunt belongs to the network.

    Of nodes that are one bus at present, the first has the injection of all, and the others NaN.
    """
    shunt = grid.buses.shunt.real if is_lossless(estimate) else grid.buses.shunt.conj()
    drawn, ends = (shunt * estimate.state[:, 0] ** 2).astype(complex), grid.branches.ends()
    if grid.equipment is None:
        np.add.at(drawn, ends.ravel(), flows.ravel())  # NumPy has a quick way for flat indices
        return np.asarray(drawn)
    # A switch that the estimator kept as a branch has a voltage across it.
    is_same = ~(np.abs(estimate.state[ends[:, 0]] - estimate.state[ends[:, 1]]) > 0).any(axis=1)
    joins = (grid.branches.impedance == 0) & estimate.closed & is_same & ~np.isnan(estimate.state[ends, 0]).any(axis=1)
    _, named, point = np.unique(grid.equipment.nodes.point, return_index=True, return_inverse=True)
    nodes = np.arange(len(drawn))
    first = component_of(len(nodes), np.concatenate([ends[joins], np.column_stack([nodes, named[point]])]))
    totals = np.zeros_like(drawn)
    np.add.at(totals, np.append(first, first[ends[~joins]]), np.append(drawn, flows[~joins]))
    return np.where(first == nodes, totals, np.nan)


def interchange(grid: Grid, areas: Sequence[str], flows: Complexes, own: int) -> dict[tuple[str, str], complex]:
    """Each area's net export to each neighbour in MVA, at its own ends of the tie lines, for the `own` first buses."""
    totals = dict[tuple[str, str], complex]()
    for pair, end in _tie_ends(grid, tuple(areas), own):
        totals[pair] = totals.get(pair, 0) + complex(flows[end]) * grid.base_mva
    return dict(sorted(totals.items()))


@lru_cache(maxsize=16)
def _tie_ends(grid: Grid, areas: tuple[str, ...], own: int) -> list[tuple[tuple[str, str], tuple[int, int]]]:
    """Each one's area and the far end's, and its branch and side."""
    ends = grid.branches.ends()
    names = np.asarray(areas, object)[ends]
    found = np.argwhere((names != names[:, ::-1]) & (ends < own)).tolist()
    return [((names[branch, side], names[branch, 1 - side]), (branch, side)) for branch, side in found]
