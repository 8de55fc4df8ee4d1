"""Carrying the zones' memory over to other zones, as when switches have split a bus or a line's status is corrected."""

import numpy as np

from tieline.arrays import Array, Floats, Ints, any_in_row
from tieline.estimators.track.belief import Belief
from tieline.estimators.track.motion import Past
from tieline.estimators.track.zones import Zones


def sources(before: Array, now: Array) -> Ints:
    """The position that each of some rows had before, or -1."""
    position = {row: at for at, row in enumerate(before.tolist())}
    return np.array([position.get(row, -1) for row in now.tolist()], np.int64)


def taken(before: Array, source: Ints, blank: Array) -> Array:
    """Each row from its source, or else from `blank`."""
    rows = blank.copy()
    rows[source >= 0] = before[source[source >= 0]]
    return rows


def carried(arrays: dict[str, Array], slots: Ints, zones: Zones) -> Past:
    """From `Past.arrays` of other zones, in which each own bus had one of the `slots`, or -1.

    An old zone leaves its belief only to the zone that has most of its buses. Two parts of it would not be independent.
    """
    old, new = Past.restored(zones, arrays), Past.nothing(zones)
    is_alike = old.values.shape == new.values.shape and old.patch_growth.shape == new.patch_growth.shape
    if is_alike and np.array_equal(slots, zones.slots):
        return old
    kinds, values, mean, roots = new.kinds, new.values.copy(), new.belief.mean, new.belief.roots
    speeds, growth, trend = new.speeds, new.growth.copy(), new.trend.copy()
    donors, old_places = np.divmod(slots, old.values.shape[1] // 2)
    places = zones.slots % (zones.shape[1] // 2)
    for donor in np.unique(donors[slots >= 0]):
        heir = np.bincount(zones.of_bus[donors == donor]).argmax()
        buses = np.flatnonzero((donors == donor) & (zones.of_bus == heir))
        was, now = _coordinates(old_places[buses]), _coordinates(places[buses])
        kinds[heir, now], values[heir, now] = old.kinds[donor, was], old.values[donor, was]
        mean[heir, now] = old.belief.mean[donor, was]
        roots[heir, now] = 0
        roots[heir][np.ix_(now, now)] = _marginal(old.belief.roots[donor], was)
        for ours, theirs in zip(speeds, old.speeds, strict=True):
            ours[heir, np.append(now, -1)] = theirs[donor, np.append(was, -1)]
        # The patches are others, but they will move much as the old ones did.
        patches = slice(old.values.shape[1], -1)
        if (were_seen := old.speeds.variances[donor, patches, 0] < 1).any():
            has_buses = zones.shape[1] + np.flatnonzero(any_in_row(zones.patches[heir]))
            speeds.likelihoods[heir, has_buses] = old.speeds.likelihoods[donor, patches][were_seen].mean(axis=0)
        growth[heir], trend[heir] = old.growth[donor], old.trend[donor]
    for zone, length in enumerate(zones.lengths):
        roots[zone, :length, :length] = np.linalg.qr(roots[zone, :length, :length], mode="r")
    return Past(kinds, values, Belief(zones, mean, roots), speeds, growth, trend, new.patch_growth)


def _coordinates(places: Ints) -> Ints:
    return np.column_stack([2 * places, 2 * places + 1]).ravel()


def _marginal(root: Floats, kept: Ints) -> Floats:
    """The root of some coordinates alone. The padding of a zone has a diagonal of zeros, or nothing beside it."""
    others = np.setdiff1d(np.flatnonzero(root.diagonal()), kept)
    triangle = np.asarray(np.linalg.qr(root[:, np.append(others, kept)], mode="r"), float)
    return triangle[len(others) :, len(others) :]
