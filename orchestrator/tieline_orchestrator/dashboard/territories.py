"""The ground that each area covers on the map, and where its name goes."""

from typing import NamedTuple

import numpy as np
from contourpy import contour_generator
from scipy.ndimage import binary_erosion, gaussian_filter, label
from scipy.spatial import cKDTree

from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline_orchestrator.dashboard.layout import as_points

_CELLS = 200


class Territory(NamedTuple):
    """Closed outlines as rows of (x, y), and spots for the name."""

    outlines: list[Floats]
    anchors: Complexes


def territories(places: Complexes, ends: Ints, area_of_bus: Ints) -> list[Territory]:
    """An area holds what is near its own buses and branches, and nearer to them than to any other's.

    The places' longer side must be 1.
    """
    margin = float(np.clip(0.4 / np.sqrt(len(places)), 0.016, 0.07))
    inner = ends[area_of_bus[ends[:, 0]] == area_of_bus[ends[:, 1]]]
    shares = np.linspace(0, 1, int(np.clip(90 / np.sqrt(len(places)), 3, 30)))[1:-1]
    marks = np.append(places, np.outer(places[inner[:, 0]], shares) + np.outer(places[inner[:, 1]], 1 - shares))
    owners = np.append(area_of_bus, np.repeat(area_of_bus[inner[:, 0]], len(shares)))
    x, y = (np.arange(axis.min() - 2 * margin, axis.max() + 2 * margin, 1 / _CELLS) for axis in as_points(places).T)
    cells = x + 1j * y[:, None]
    _, nearest = cKDTree(as_points(marks)).query(as_points(cells.ravel()), distance_upper_bound=1.3 * margin)
    owner = np.append(owners, -1)[nearest].reshape(cells.shape)
    found = []
    for area in range(int(area_of_bus.max()) + 1):
        held = gaussian_filter((owner == area).astype(float), 0.4 * margin * _CELLS, mode="constant")
        held[[0, -1]] = held[:, [0, -1]] = 0
        outlines = [np.asarray(line) for line in contour_generator(x, y, held).lines(0.62)]
        found.append(Territory(outlines, _anchors(cells, held > 0.62, owner, area, places[area_of_bus == area])))
    return found


def _anchors(cells: Complexes, held: Bools, owner: Ints, area: int, own: Complexes) -> Complexes:
    """For each large piece, the largest first: the spot on its rim that is nearest its middle and far from others."""
    pieces, count = label(held)
    if not count:
        return own[:1]
    sizes = np.bincount(pieces.ravel())[1:]
    crowding = gaussian_filter(((owner >= 0) & (owner != area)).astype(float), 0.04 * _CELLS, mode="constant")
    spots = []
    for piece in np.argsort(-sizes, kind="stable")[: min(4, np.count_nonzero(sizes > 0.15 * sizes.max()))]:
        inside = pieces == piece + 1
        rim = inside & ~binary_erosion(inside)
        offset = cells[rim] - cells[inside].mean()
        spots.append(cells[rim][np.argmin(1.5 * np.abs(offset.real) + np.abs(offset.imag) + 3 * crowding[rim])])
    return np.array(spots)
