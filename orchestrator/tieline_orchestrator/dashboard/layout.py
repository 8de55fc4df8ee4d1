"""Positions for a grid that has no coordinates. They depend on the branches and areas alone, with no random numbers.

Distances on the page follow hops in the grid: pivot MDS gives a start, and stress majorization against the same
pivots refines it, so the cost is linear in the buses. Positions are complex numbers.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import cKDTree

from tieline.arrays import Array, Complexes, Floats, Ints

_PIVOT_TERMS = 400_000
_FEWEST_PIVOTS = 24
_STRESS_STEPS = 60
_SPREAD_STEPS = 30
_CROWD = 400
_CELLS = 128
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def sunflower(count: int) -> Complexes:
    """Points in the unit disc, all different and evenly spread."""
    steps = np.arange(count)
    return np.asarray(np.sqrt((steps * 0.7548776662 + 0.5) % 1) * np.exp(1j * _GOLDEN_ANGLE * steps))


def as_points(places: Complexes) -> Floats:
    """Rows of (x, y)."""
    return np.stack([places.real, places.imag], axis=1)


def automatic_layout(ends: Ints, area_of_bus: Ints) -> Complexes:
    """A place for each bus, with areas apart and the longer side horizontal."""
    count = len(area_of_bus)
    if count < 3:
        return np.arange(count).astype(complex)
    graph = _lengths(ends, area_of_bus)
    pivots, distances = _pivots(graph)
    places = _pivot_mds(distances, pivots) + 0.3 * sunflower(count)
    places = _relaxed(places, graph, pivots, distances)
    if count > _CROWD:
        places = _evened(places, area_of_bus)
    places = _spread(places, area_of_bus)
    places -= places.mean()
    return np.asarray(places * np.exp(-0.5j * np.angle(np.sum(places**2))))


def _lengths(ends: Ints, area_of_bus: Ints) -> csr_array:
    """The wanted length of each edge. Tie lines are long, and islands hang on the largest one by unseen edges."""
    count = len(area_of_bus)
    pairs = np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]], axis=1), axis=0)
    gap = 1.5 + 0.4 * np.cbrt(count / len(np.unique(area_of_bus)))
    _, island = connected_components(coo_array((np.ones(len(pairs)), pairs.T), (count, count)), directed=False)
    main, degree = np.bincount(island).argmax(), np.bincount(pairs.ravel(), minlength=count)
    hooks = np.flatnonzero(island == main)
    hooks = hooks[np.argsort(degree[hooks], kind="stable")]
    unseen = []
    for turn, bus in enumerate(np.delete(np.unique(island, return_index=True)[1], main)):
        at_home = hooks[area_of_bus[hooks] == area_of_bus[bus]]
        choice = at_home if len(at_home) else hooks
        unseen.append((choice[turn % len(choice)], bus))
    pairs = np.concatenate([pairs, np.array(unseen, np.int64).reshape(-1, 2)])
    lengths = np.where(area_of_bus[pairs[:, 0]] == area_of_bus[pairs[:, 1]], 1.0, gap)
    graph = coo_array((lengths, pairs.T), (count, count))
    return csr_array(graph + graph.T)


def _pivots(graph: csr_array) -> tuple[Ints, Floats]:
    """Buses far from each other, and every bus's distance to each, shaped (buses, pivots)."""
    count = graph.shape[0]
    pivots, columns, nearest = [], [], np.full(count, np.inf)
    for _ in range(min(count, 200, max(_FEWEST_PIVOTS, _PIVOT_TERMS // count))):
        pivots.append(int(nearest.argmax()))
        columns.append(dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, columns[-1])
    return np.array(pivots), np.stack(columns, axis=1)


def _pivot_mds(distances: Floats, pivots: Ints) -> Complexes:
    squares = distances**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    values, vectors = np.linalg.eigh(centred.T @ centred)
    axes = centred @ vectors[:, -2:] / np.maximum(values[-2:], 1e-9 * values[-1]) ** 0.25
    # An eigenvector's sign is the library's choice, and must not flip the picture.
    axes *= np.where(axes[0] > 0, -1, 1)
    places = axes[:, 1] + 1j * axes[:, 0]
    return np.asarray(places * distances.sum() / np.abs(places[:, None] - places[pivots]).sum())


def _summed(rows: Array, terms: Complexes, count: int) -> Complexes:
    return np.asarray(np.bincount(rows, terms.real, count) + 1j * np.bincount(rows, terms.imag, count))


def _relaxed(places: Complexes, graph: csr_array, pivots: Ints, distances: Floats) -> Complexes:
    """Move each bus to the weighted mean of where its neighbours and the pivots want it."""
    count, edges = len(places), graph.tocoo()
    # A pivot stands for the buses nearest to it, but only when seen from afar.
    region = np.bincount(distances.argmin(axis=1), minlength=len(pivots))
    weights = np.where(distances > 0, np.minimum(region, 1 + distances**2 / 4) / np.maximum(distances, 1) ** 2, 0)
    edge_weights = 1 / edges.data**2
    total = weights.sum(axis=1) + np.bincount(edges.row, edge_weights, count)
    reach, weights = (weights * distances).astype(np.float32), weights.astype(np.float32)
    for _ in range(_STRESS_STEPS):
        single = places.astype(np.complex64)
        push = reach / (np.abs(single[:, None] - single[pivots]) + np.float32(1e-3))
        pull = (weights - push) @ as_points(single[pivots])
        wanted = places * push.sum(axis=1) + pull[:, 0] + 1j * pull[:, 1]
        along = places[edges.row] - places[edges.col]
        by_edge = edge_weights * (places[edges.col] + edges.data * along / (np.abs(along) + 1e-3))
        places = (wanted + _summed(edges.row, by_edge, count)) / total
    return places


def _middles(places: Complexes, area_of_bus: Ints) -> Complexes:
    """For each bus, the middle of its area."""
    sizes = np.bincount(area_of_bus)
    return np.asarray(_summed(area_of_bus, places, len(sizes))[area_of_bus] / sizes[area_of_bus])


def _evened(places: Complexes, area_of_bus: Ints) -> Complexes:
    """Draw each area together, and let crowds flow down the slope of their density into the empty ground."""
    sizes = np.bincount(area_of_bus)
    middles = _middles(places, area_of_bus)
    offsets = places - middles
    typical = np.sqrt(np.bincount(area_of_bus, np.abs(offsets) ** 2) / np.maximum(sizes, 1))[area_of_bus] + 1e-9
    places = middles + offsets / np.sqrt(1 + (np.abs(offsets) / typical / 1.5) ** 2)
    cell = 1.4 * max(np.ptp(places.real), np.ptp(places.imag)) / _CELLS
    corner = complex(places.real.max() + places.real.min(), places.imag.max() + places.imag.min()) / 2
    corner -= (1 + 1j) * cell * _CELLS / 2
    places, bearable = (places - corner) / cell, len(places) / (0.16 * _CELLS**2)
    for _ in range(80):
        points = as_points(places).clip(0, _CELLS - 1)
        cells = np.rint(points).astype(int) @ [_CELLS, 1]
        density = gaussian_filter(np.bincount(cells, minlength=_CELLS**2).reshape(_CELLS, _CELLS) / bearable, 0.9)
        slopes = [map_coordinates(part, points.T, order=1) for part in np.gradient(np.log(np.maximum(density, 1)))]
        places = places - 1.2 * (slopes[0] + 1j * slopes[1])
    return np.asarray((0.88 * places + 0.12 * _middles(places, area_of_bus)) * cell)


def _spread(places: Complexes, area_of_bus: Ints) -> Complexes:
    """Push apart buses that would hide each other, and those of different areas further."""
    count = len(places)
    room = min(0.9, 1.6 * float(np.sqrt(places.real.std() * places.imag.std() / count)) + 0.1)
    places = places + 0.2 * room * sunflower(count)
    for _ in range(_SPREAD_STEPS if count < 3000 else _SPREAD_STEPS // 3):
        points = as_points(places)
        apart, others = cKDTree(points).query(points, min(count, 7))
        wanted = np.where(area_of_bus[others] == area_of_bus[:, None], room, 2.2 * room)
        overlap = np.maximum(wanted - apart, 0) / np.maximum(apart, 1e-9)
        places = places + 0.35 * (overlap * (places[:, None] - places[others])).sum(axis=1)
    return places
