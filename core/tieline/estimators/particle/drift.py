"""More process noise for the states whose model has gone wrong, as after a load step.

While the model fits, the updates move a state back and forth at random. If they keep moving it one way, the
prediction has a bias of that size in each frame, which the deviations must cover.
"""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats

_KEPT = 0.9  # of the mean, from frame to frame
_CHANCE = 1.5  # deviations of the mean that are put down to chance
_COVER = 15.0  # a bias adds up over the frames that the filter remembers, so the noise must exceed it


class Drift(NamedTuple):
    """Per state: the fading mean of the updates' corrections, and the variance that chance alone gives that mean."""

    mean: Floats
    chance: Floats

    def after(self, correction: Floats, variance: Floats) -> "Drift":
        """With one more correction. Its `variance` is what the update took off the state's."""
        return Drift(
            _KEPT * self.mean + (1 - _KEPT) * correction,
            _KEPT**2 * self.chance + (1 - _KEPT) ** 2 * np.maximum(variance, 0),
        )

    def variance(self) -> Floats:
        """The noise to add over the next frame."""
        return np.asarray(_COVER * np.maximum(self.mean**2 - _CHANCE**2 * self.chance, 0))
