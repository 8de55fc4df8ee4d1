"""A window's newest state beside what the newest frame alone shows."""

import math
from statistics import median
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Floats
from tieline.compiled import kernel
from tieline.estimates import Fit
from tieline.estimators.consistency import is_unlikely
from tieline.estimators.horizon.gaussians import FORGOTTEN
from tieline.estimators.horizon.rows import BlockRows, add_gain, add_pull, squares_but_worst, without_pair
from tieline.linalg.cholesky import BlockCholesky
from tieline.linalg.pattern import Groups

# Squared deviations, by which half the buses must have moved.
_MOVED = 16.0


class Alone(NamedTuple):
    """The estimate from one frame's rows. A bus that they do not determine stays near where it was."""

    step: Floats  # per bus, from the state near which it was sought
    covariances: Floats  # each bus's own


class FrameChecks:
    """A frame's rows are sparse, so their estimate costs little beside the window's."""

    def __init__(self, buses: int, coupled: Groups) -> None:
        self._gain = BlockCholesky(buses, coupled)
        self._no_pivot = np.zeros((buses, 2))
        self._anchors = np.eye(2 * buses) / FORGOTTEN
        # Where each number of the factor's blocks stands in a dense matrix.
        pattern, parts = self._gain.pattern, np.arange(2)
        order = pattern.order.astype(np.int64)
        rows, columns = order[pattern.rows], np.repeat(order, np.diff(pattern.column_starts))
        self._places = (2 * rows[:, None, None] + parts[:, None]) * 2 * buses + 2 * columns[:, None, None] + parts
        # Only a frame that fits badly needs these kernels, and it must not wait for them.
        without_pair(np.zeros(2, np.uint32), np.zeros(0, np.uint32), np.zeros((0, 2, 2)), np.zeros((1, 2)), 1, 0)
        _moves(np.zeros((0, 2)), np.zeros((0, 2, 2)), np.zeros(0), np.zeros(0), FORGOTTEN)

    def alone(self, rows: BlockRows, near: Floats) -> Alone:
        """From a state `near` it."""
        gain, dense, pull = self._gain, self._anchors.copy(), np.zeros(len(near))
        add_gain(*rows, dense)
        add_pull(*rows, near, pull)
        dense.take(self._places, out=gain.blocks, mode="clip")
        if gain.eliminate(0, self._no_pivot):
            raise np.linalg.LinAlgError("not positive definite")
        gain.invert()
        return Alone(gain.solved(pull.reshape(-1, 2))[0], gain.bus_covariances(gain.size))

    def has_jumped(self, rows: BlockRows, used: Bools, state: Floats, last: Floats) -> bool:
        """Whether an area's own phasors agree with each other, and put most of its buses far from the window's state.

        The phasor that fits the window worst has no say, as it may be an outlier that no other one checks. Such
        an outlier also pulls the window away, so the buses must be as far from the `last` frame's state.
        """
        objective, _, worst = squares_but_worst(*rows, len(used), state)
        count = int(np.count_nonzero(used))
        if not is_unlikely(Fit(objective, 2 * count)):
            return False
        own = BlockRows(*without_pair(*rows, len(used), worst))
        alone = self.alone(own, state)
        scores, determined = _moves(*alone, state, last, FORGOTTEN)
        if not len(scores) or median(scores.tolist()) <= _MOVED:
            return False
        rest, largest, _ = squares_but_worst(*own, len(used), state + alone.step.ravel())
        return not is_unlikely(Fit(rest + largest, round(2 * (count - 1) - determined)))


@kernel
def along_and_across(step: Floats, covariances: Floats, state: Floats) -> tuple[Floats, Floats]:
    """An `Alone`'s step and variances, in the direction of each voltage and at right angles to it."""
    gaps, variances = np.empty(step.shape), np.empty(step.shape)
    for bus in range(len(step)):
        length = math.hypot(state[2 * bus], state[2 * bus + 1])
        x, y = (state[2 * bus] / length, state[2 * bus + 1] / length) if length else (1.0, 0.0)
        real, mixed, imaginary = covariances[bus, 0, 0], covariances[bus, 0, 1], covariances[bus, 1, 1]
        for part in range(2):
            gaps[bus, part] = x * step[bus, 0] + y * step[bus, 1]
            variances[bus, part] = x * x * real + 2 * x * y * mixed + y * y * imaginary
            x, y = -y, x
    return gaps, variances


@kernel
def _moves(step: Floats, covariances: Floats, state: Floats, last: Floats, forgotten: float) -> tuple[Floats, float]:
    """The determined buses' squared deviations from the nearer of two states, and how many variables the rows fix."""
    scores, count, determined = np.empty(len(step)), 0, 0.0
    for bus in range(len(step)):
        variance = (covariances[bus, 0, 0] + covariances[bus, 1, 1]) / 2
        determined += 2 * (1 - variance / forgotten)
        if variance < forgotten / 100:
            real = step[bus, 0] + state[2 * bus] - last[2 * bus]
            imaginary = step[bus, 1] + state[2 * bus + 1] - last[2 * bus + 1]
            scores[count] = min(step[bus, 0] ** 2 + step[bus, 1] ** 2, real**2 + imaginary**2) / variance
            count += 1
    return scores[:count], determined
