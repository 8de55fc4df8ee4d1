"""The residuals of many frames added up, in which errors show that are too small for any one of them."""

from collections import deque

import numpy as np

from tieline.arrays import Bools, Floats
from tieline.compiled import lean_kernel
from tieline.measurements.meters import Frame

_FIRST_TEST, _LONGEST = 16, 512  # frames
_REMEMBERED, _SAMPLED = 4096, 64
# Readings that are held from an earlier frame repeat their noise, which would add up like a bias.
HELD_SHARE = 0.01


@lean_kernel
def _held(values: Floats, stds: Floats, last: Floats, varies: Bools, all_may_vary: bool) -> tuple[int, int]:
    """`History.held`. It also marks the readings that are seen to vary."""
    held = varying = 0
    for meter, value in enumerate(values):
        is_same = value == last[meter]
        varies[meter] |= (value == value) & (not is_same)
        counts = (stds[meter] > 0) & (value != 0) & (varies[meter] | all_may_vary)
        held += counts & is_same
        varying += counts
    return held, varying


@lean_kernel
def _add_pulls(weight: Floats, residual: Floats, sums: Floats) -> None:
    for port in range(len(sums)):
        sums[port, 0] += weight[port, 0] * residual[port, 0]
        sums[port, 1] += weight[port, 1] * residual[port, 1]


@lean_kernel
def _has_noise(values: Floats, stds: Floats) -> bool:
    for meter, value in enumerate(values):  # noqa: SIM110 (Numba has no generator expressions)
        if value == value and stds[meter] > 0:
            return True
    return False


class History:
    """It is tested whenever its length has doubled, and begins anew at the longest."""

    def __init__(self) -> None:
        self.frames = self._age = 0
        self.pull: Floats = np.zeros(0)  # the sum of W r, per port and row
        self._last: Floats | None = None  # the readings of the last frame that was counted
        self._varies = np.zeros(0, bool)
        self._seen = deque[int](maxlen=_REMEMBERED)

    def held(self, frame: Frame) -> tuple[int, int]:
        """How many readings are as in the last frame that was counted, of how many that could change.

        One that has not changed in all the frames of the longest history is taken to be a constant.
        A frame that was counted before, as from a recording in a loop, is held as a whole.
        """
        if self._last is None:
            return 0, 1
        if self._mark(frame) in self._seen:
            return max(len(frame.values), 1), max(len(frame.values), 1)
        return _held(frame.values, frame.stds, self._last, self._varies, self._age < _LONGEST)

    def age(self) -> None:
        """Note a frame, whether or not it counts."""
        self._age += 1

    def add(self, frame: Frame, weight: Floats, residual: Floats) -> bool:
        """Count a frame with its weights and residuals, and say whether a test is due."""
        if self.frames in (0, _LONGEST):
            self.frames, self.pull = 0, np.zeros(weight.shape)
        if self._last is None:
            self._varies = np.zeros(len(frame.values), bool)
        self.frames, self._last = self.frames + 1, frame.values
        _add_pulls(weight, residual, self.pull)
        if _has_noise(frame.values, frame.stds):
            self._seen.append(self._mark(frame))
        return self.frames >= _FIRST_TEST and self.frames & (self.frames - 1) == 0

    def take_out(self, pull: Floats) -> None:
        """So much of the sums has been explained."""
        self.pull -= pull

    def clear(self) -> None:
        """The sums no longer belong to the model."""
        self.frames = 0

    def _mark(self, frame: Frame) -> int:
        return hash(frame.values[:: max(len(frame.values) // _SAMPLED, 1)].tobytes())
