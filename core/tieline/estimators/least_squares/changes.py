"""What is different about a frame, and the phase drift that is expected of it."""

from operator import add
from typing import NamedTuple

import numpy as np

from tieline.analysis.islands import Islands
from tieline.analysis.phase_drift import AngleSums
from tieline.arrays import Floats, Ints
from tieline.compiled import kernel
from tieline.exchange.messages import declared
from tieline.exchange.totals import AnyArea, Max, Sums

# Turning the last state by less than this (radians) does not save an iteration.
_WORTH_TURNING = 5e-3
# Up to this relative change of any weight, the old factor is corrected with instead of a new one made.
SAME_WEIGHTS = 0.1


@declared
class FrameChanges(NamedTuple):
    """How the phasors have turned against the last state, and whether meters, deviations or weights have changed."""

    cosines: Sums
    sines: Sums
    weights: Sums
    topology: AnyArea
    deviations: AnyArea
    weight_drift: Max

    def angles(self) -> list[float]:
        """How far each island has turned."""
        return AngleSums(self.cosines, self.sines, self.weights).angles()

    @property
    def are_routine(self) -> bool:
        """Whether the frame can be solved from the last state with the last weights, as most can."""
        if self.topology or self.deviations or self.weight_drift >= SAME_WEIGHTS:
            return False
        return are_slight(self.angles())


def are_slight(angles: list[float]) -> bool:
    """Whether the last state serves as it is, when the islands have turned by these angles."""
    return not angles or max(map(abs, angles)) <= _WORTH_TURNING


@kernel
def _add_angles(state: Floats, island: Ints, angles: Floats) -> None:
    for bus in range(len(island)):
        if island[bus] >= 0:
            state[bus, 1] += angles[island[bus]]


class StateDrift:
    """Turns a state with the phasors of its islands. With `fixed_reference`, those with a reference bus stay."""

    def __init__(self, islands: Islands, *, fixed_reference: bool) -> None:
        self._island = np.where(islands.referenced & fixed_reference, -1, islands.drifting)
        self.expected: list[float] = []  # per island, unless it is too little

    def turn(self, state: Floats, angles: list[float]) -> None:
        """Turn each island by its angle."""
        if any(angles):
            _add_angles(state, self._island, np.array(angles))

    def anticipate(self, state: Floats) -> None:
        """Off nominal frequency, a frame will have turned as far as the last one."""
        self.turn(state, self.expected)

    def follow(self, state: Floats, angles: list[float]) -> None:
        """Make up for what `anticipate` missed, where that pays, and expect as much of the next frame."""
        self.turn(state, [angle * (abs(angle) > _WORTH_TURNING) for angle in angles])
        self.expect(angles)

    def expect(self, missed: list[float]) -> None:
        """`follow`, for angles that `are_slight`."""
        whole = list(map(add, missed, self.expected)) if self.expected else missed
        self.expected = whole if whole and max(map(abs, whole)) > _WORTH_TURNING / 2 else []

    def forget(self) -> None:
        """Expect no turn."""
        self.expected = []
