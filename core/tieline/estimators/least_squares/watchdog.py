"""Letting the cost rise for as long as the steps make it good again.

A precise reading makes the cost a narrow, curved valley. A good step along it ends on its wall, and the next one comes
back down. Shortening each such step would make the iteration creep, the more so the finer the reading.
"""

import math

from tieline.arrays import Floats
from tieline.estimators.least_squares.progress import HUGE_COST

_LONGEST = 0.5  # after a longer step a rise is not the valley's doing
_ROUNDING = 1e-3  # of the cost less the decrement, relative to the cost


class Watchdog:
    """All areas give it the same numbers. Once it has been wrong, it tolerates nothing more."""

    def __init__(self, *, is_on: bool) -> None:
        self._is_on = is_on
        self._cost = math.inf
        # Where the cost first rose: the state, the step that led there, and its size here and in the group.
        self.first_rise: tuple[Floats, Floats, float, float] | None = None

    def may_tolerate(self, cost: float, moved: float) -> bool:
        """Whether a rise after a step of this size is worth a look. After the first one, the cost must fall."""
        return self._is_on and moved < _LONGEST and cost < min(self._cost, HUGE_COST)

    def tolerates(self, cost: float, decrement: float, best: float) -> bool:
        """Whether the next step, made with a fresh gain, promises to make good the whole rise."""
        return cost - decrement <= best + _ROUNDING * cost

    def watch(self, state: Floats, step: Floats, size: float, moved: float, cost: float) -> None:
        """Go on from a state with a higher cost."""
        self._cost = cost
        self.first_rise = self.first_rise or (state.copy(), step, size, moved)

    def stand_down(self, *, was_wrong: bool) -> None:
        """The rise is over, one way or the other."""
        self._is_on &= not was_wrong
        self._cost, self.first_rise = math.inf, None
