"""How a filter with a fixed process noise tests its memory against what each frame alone shows."""

import math
from typing import NamedTuple

import numpy as np

from tieline.analysis.verdict import log_chi_square_tail
from tieline.arrays import Floats
from tieline.estimates import Fit
from tieline.exchange.messages import declared
from tieline.exchange.totals import AnyArea

JUMPED = "The readings agree with each other but not with the prediction: the filter followed a sudden change."
OVERCONFIDENT = (
    "The stated deviations are too small: the estimate strays from what each frame alone shows by more than they "
    "allow. Use --algorithm track, which learns how fast the grid moves, or raise process_std."
)
_LOG_UNLIKELY = math.log(1e-4)
# Each audit keeps this share of the earlier ones. A filter is audited in every so many frames.
_KEPT, _EVERY = 0.97, 2
# A true variance of this many times the stated one leaves 89% inside the 95% interval.
_TOO_MUCH, _CHANCE = 1.5, 3.0


@declared
class Remembers(NamedTuple):
    """Whether any area has a prior."""

    any: AnyArea


def is_unlikely(fit: Fit) -> bool:
    """Whether noise gives so large an objective less than once in 10,000 frames."""
    return fit.degrees_of_freedom > 0 and log_chi_square_tail(*fit) < _LOG_UNLIKELY


class Audit:
    """Hausman's test, over the recent frames, for each of the two parts of an area's voltages.

    If a filter's variance f is true, its estimate differs from that of the frame alone, of variance w, with variance
    w - f. Any excess is error that f leaves out. It shows even an error that all buses share, which is one degree of
    freedom in the objective and is lost there.
    """

    def __init__(self) -> None:
        self._frames = 0
        # In shares of w: the excess, the variance that chance gives it, and f.
        self._excess, self._chance, self._stated = np.zeros((3, 2))

    def is_due(self) -> bool:
        """Count a frame, and say whether to `add` it."""
        self._frames += 1
        return self._frames % _EVERY == 0

    def add(self, gaps: Floats, stated: Floats, alone: Floats) -> None:
        """For each bus: the difference, f and w. Those with NaN or an f of 0 are left out."""
        used = (stated > 0) & (alone > 0) & ~np.isnan(gaps)
        weights = np.where(used, 1 / np.where(used, alone, 1), 0) / np.maximum(used.sum(axis=0), 1)

        def mean(values: Floats) -> Floats:
            return np.asarray((np.where(used, values, 0) * weights).sum(axis=0))

        expected = mean(np.maximum(alone - stated, 0))
        self._excess = _KEPT * self._excess + mean(gaps**2) - expected
        # At worst all buses err as one.
        self._chance = _KEPT**2 * self._chance + 2 * expected**2
        self._stated = _KEPT * self._stated + mean(stated)

    def warnings(self) -> tuple[str, ...]:
        """What to tell the user."""
        # A sum of few squares has a long tail, for which the last term allows.
        limit = np.maximum((_TOO_MUCH - 1) * self._stated, _CHANCE * np.sqrt(self._chance) + 6)
        return (OVERCONFIDENT,) * bool((self._excess > limit).any())
