"""The share by which several injections have grown together: all of a zone, or the loads of one of its patches."""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.track.belief import Belief
from tieline.estimators.track.square_root import VAGUE


class Growth(NamedTuple):
    """What one frame shows of it, along each of a zone's directions. A direction that it does not show has 0."""

    weights: Floats  # (zones, directions, coordinates), which make the growth of any offsets
    shares: Floats  # (zones, directions)
    errors: Floats  # the variances that the readings give them

    @classmethod
    def along(cls, directions: Floats, offsets: Floats, variances: Floats, seen: Belief) -> "Growth":
        """By least squares, from the offsets of the coordinates that were `seen`, and their variances."""
        weights = directions / variances[:, None]
        total = np.einsum("zdj,zdj->zd", weights, directions)
        is_shown = total > 1
        weights *= (is_shown / np.maximum(total, 1))[..., None]
        return cls(weights, _weighted(weights, offsets), np.where(is_shown, seen.variances_of(weights), VAGUE**2))

    def of(self, offsets: Floats) -> Floats:
        """The growth in other offsets."""
        return _weighted(self.weights, offsets) * (self.errors < 1)

    def variances_from(self, variances: Floats) -> Floats:
        """What independent noise in the coordinates adds to it."""
        return _weighted(self.weights**2, variances)


def _weighted(weights: Floats, values: Floats) -> Floats:
    sums: Floats = np.einsum("zdj,zj->zd", weights, values)
    return sums
