"""Regions of equal size, from how the buses' readings move together and from where the buses are."""

import warnings

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

from tieline.arrays import Bools, Floats, Ints
from tieline.errors import InputError
from tieline.grid.partition import Partition
from tieline_orchestrator.training.history import History

_MOST_ROUNDS = 100
# The exponent of fuzzy c-means. The usual 2 lets all centres run together when points have many dimensions.
_FUZZINESS = 1.5


def bus_points(history: History, coordinates: Floats | None = None) -> Floats:
    """Each bus as a point: its correlations with all buses, type by type, and its place with as much weight."""
    blocks = []
    for meter_type in np.unique(history.types):
        chosen = np.flatnonzero(history.types == meter_type)
        correlation = history.covariance[np.ix_(chosen, chosen)]
        block = np.zeros((len(history.grid.buses), len(chosen)))
        block[history.bus[chosen]] = correlation - correlation.mean(axis=0)
        blocks.append(block)
    parts = [np.hstack(blocks), *([] if coordinates is None else [coordinates - coordinates.mean(axis=0)])]
    return np.hstack([part / (np.linalg.norm(part) or 1) for part in parts])


def balanced_regions(points: Floats, count: int, seed: int = 0, *, fuzzy: bool = False) -> Partition:
    """K-means, or fuzzy c-means, under the rule that sizes differ by at most one bus."""
    if not 1 <= count <= len(points):
        raise InputError(f"A history of {len(points)} buses cannot have {count} areas. Choose from 1 to {len(points)}.")
    with warnings.catch_warnings():
        # Buses that move exactly alike leave k-means short of distinct points, and the balancing mends that.
        warnings.simplefilter("ignore")
        centres = KMeans(count, n_init=4, random_state=seed).fit(points).cluster_centers_
    if fuzzy:
        region = _assigned(-memberships(points, _fuzzy_centres(points, centres)))
    else:
        region = _assigned(cdist(points, centres, "sqeuclidean"))
        for _ in range(_MOST_ROUNDS):
            before, region = region, _assigned(cdist(points, _centres(points, region), "sqeuclidean"))
            if np.array_equal(before, region):
                break
    in_order_of_first_bus = np.argsort(np.argsort(np.unique(region, return_index=True)[1]))
    return Partition.from_names((in_order_of_first_bus[region] + 1).tolist())


def borrowed_buses(points: Floats, partition: Partition, share: float) -> Bools:
    """For each region, the buses of others that belong to it most, shaped (regions, buses)."""
    degrees = memberships(points, _centres(points, partition.of_bus))
    borrowed = np.zeros(degrees.T.shape, bool)
    for region in range(len(partition.names)):
        foreign = np.flatnonzero(partition.of_bus != region)
        count = int(np.ceil(share * (len(points) - len(foreign))))
        borrowed[region, foreign[np.argsort(-degrees[foreign, region], kind="stable")[:count]]] = True
    return borrowed


def memberships(points: Floats, centres: Floats) -> Floats:
    """How much each point belongs to each centre. A row sums to 1."""
    closeness = (cdist(points, centres, "sqeuclidean") + 1e-12) ** (-1 / (_FUZZINESS - 1))
    return np.asarray(closeness / closeness.sum(axis=1, keepdims=True))


def _fuzzy_centres(points: Floats, centres: Floats) -> Floats:
    for _ in range(_MOST_ROUNDS):
        weights = memberships(points, centres).T ** _FUZZINESS
        before, centres = centres, weights @ points / weights.sum(axis=1, keepdims=True)
        if np.allclose(before, centres, rtol=0, atol=1e-9):
            break
    return centres


def _centres(points: Floats, region: Ints) -> Floats:
    return np.array([points[region == number].mean(axis=0) for number in range(region.max() + 1)])


def _assigned(costs: Floats) -> Ints:
    """The cheapest region for each point, as an assignment to seats. A region's last seat is taken only if need be."""
    size, count = costs.shape
    seats = np.tile(costs, size // count + 1)
    seats[:, -count:] += size * np.ptp(costs) + 1
    return np.asarray(linear_sum_assignment(seats)[1] % count, np.int64)
