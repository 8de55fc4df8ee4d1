"""What an iteration concludes from the numbers on each sweep. All areas have the same ones, and so conclude alike."""

import math

# The gain changes too much over a larger step to be used again, and steps that shrink by less call for a fresh one.
_LARGE_STEP, _SLOW = 0.03, 0.1
# The same for steps that are mixed, which makes up for much of a stale gain. A gain just made is kept still longer.
_LARGE_MIXED_STEP, _SLOW_MIXED, _HUGE_STEP = 0.1, 0.5, 0.3
_WORTH_MIXING = 0.04
_QUADRATIC = 100.0  # with a larger decrement a shortcut could lead to another minimum
_SAME_GAIN = 1e-3
_NEAR = 1e-2  # after a smaller step, currents and multipliers are handled exactly
_NOISE_STEP = 1e-9  # the cost cannot tell whether a smaller step went up or down
_NO_GAIN = 1e-6  # a smaller decrement is nothing beside the noise
# A stale gain may promise this many times what is left to gain, and this share of the cost on top.
_OVERSHOOT, _SLACK = 1.25, 0.1
HUGE_COST = 1e199


class Progress:
    """A sweep brings the cost after the last step, that step's size, and the decrement of the next step.

    The gain `is_sensitive` to the state if there are currents, which may be small, or very uneven weights.
    """

    def __init__(self, *, is_sensitive: bool) -> None:
        self._is_sensitive = is_sensitive
        self.best = self._last_cost = self.decrement = self._moved = self._earlier = self._travelled = math.inf
        self._is_first = self._is_unknown = True
        self._was_slow = self._factored = self._has_climbed = False
        self._shrink = 0.0
        self._least_cost = 0.0

    def has_risen(self, cost: float, moved: float, *, is_narrow: bool, is_mixing: bool) -> bool:
        """Whether the last step must be shortened.

        Along a narrow valley the cost rises on the way to the optimum, and mixing makes good a short step too far.
        """
        harmless = _NEAR if is_narrow else _SAME_GAIN if is_mixing else _NOISE_STEP
        if (cost > self.best * (1 + 1e-12) or cost > HUGE_COST) and moved > harmless:
            self.decrement, self._was_slow = math.inf, True
            return True
        return False

    def expect(self, least_cost: float) -> None:
        """Take in the cost that a fresh gain promises after its step."""
        self._least_cost = max(least_cost, 0)

    def is_misleading(self, cost: float, decrement: float) -> bool:
        """Whether a stale gain promises more than there is to gain, so that its step would overshoot.

        That happens after the shortest step, if precise readings or tiny impedances stand beside coarse ones.
        """
        excess = decrement - _SLACK * cost - _NO_GAIN
        return excess > 0 and excess > _OVERSHOOT * (cost - self._least_cost)

    def note(self, cost: float, moved: float, decrement: float, *, is_first: bool, factored: bool) -> None:
        """Take in a sweep whose step will be taken."""
        self._has_climbed, self._last_cost = cost > self._last_cost, cost
        self._shrink = math.sqrt(decrement / self.decrement) if self.decrement else 1.0
        if self._shrink > _WORTH_MIXING:
            self._was_slow = True
        self._is_first = is_first
        self._is_unknown = self.decrement == math.inf
        self._factored = factored
        self._travelled = 0.0 if factored else self._travelled + moved
        self.best = cost
        self.decrement = decrement
        self._earlier = self._moved
        self._moved = moved

    def forget_cost(self) -> None:
        """The cost has changed, so the next one cannot be compared with the last."""
        self.best = math.inf

    def begin_again(self) -> None:
        """The model has changed, so neither can the next step."""
        self.best = self._last_cost = self.decrement = math.inf

    def is_near(self) -> bool:
        """Whether the coarse steps are over."""
        return (not self._is_first and self._moved < _NEAR) or self.decrement < _NO_GAIN

    def is_slow(self) -> bool:
        """Whether the last step shrank by much less than Newton's would."""
        return self._shrink > 2 * _SLOW

    def are_multipliers_creeping(self) -> bool:
        """Whether exact readings are only slowly being met: the cost then rises with each of many short steps."""
        return self._has_climbed and self.is_slow() and self._moved < _SAME_GAIN and self.decrement > _NO_GAIN

    def should_mix(self) -> bool:
        """Whether the steps shrink slowly, and are short enough for the cost to be nearly quadratic."""
        return self._was_slow and self._moved < _HUGE_STEP and self.decrement < _QUADRATIC

    def is_promising(self, tolerance: float, *, can_wait: bool) -> bool:
        """Whether to spend a sweep on asking if this step is the last. If it `can_wait`, the next sweep tells too."""
        expected = math.inf if self._is_unknown else self._moved * min(self._shrink, 1)
        if can_wait:
            return expected < 2 * tolerance or (self._is_first and self.decrement < _NO_GAIN)
        return expected < 3 * tolerance or self.decrement < _NO_GAIN

    def needs_gain(self, *, may_mix: bool, was_mixed: bool) -> bool:
        """Whether the next step should have a fresh gain."""
        moved, shrink = self._moved, self._shrink
        # Where the state has hardly moved, a fresh gain would be no quicker. A sensitive one changes all the same.
        is_stale = self._travelled > _SAME_GAIN or self._is_sensitive
        if may_mix and self.decrement < _QUADRATIC and not self._is_sensitive:
            is_slow = shrink > (_SLOW_MIXED if was_mixed else 1)
            return moved > (_HUGE_STEP if self._factored else _LARGE_MIXED_STEP) or (is_stale and is_slow)
        is_stale = is_stale or shrink > 0.9
        return moved > _LARGE_STEP or (is_stale and (shrink > _SLOW or moved > self._earlier * 3 * _SLOW > 0))
