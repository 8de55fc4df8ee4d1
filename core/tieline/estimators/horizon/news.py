"""The news of a switch, which spreads by one link a frame.

A switch makes the voltages jump in every area. Those that have the branch forget their past at once, and with `relay`
the others do when they hear: neighbours in the same frame, and those two links away a frame later. The other couplings
send no news. An area that has not heard follows the jump only if its own phasors clearly show it.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from tieline.arrays import Array

_AGE = "switch_age"


class SwitchNews:
    """How many frames ago the latest switch changed, as far as one area knows.

    All areas count alike, so news that comes back, or comes a second way, is not new. It is dropped once it is old
    enough to have reached every area.
    """

    def __init__(self, areas: int) -> None:
        self._age = self._stale = areas

    def begin(self) -> None:
        """Note that one of this area's branches has switched in this frame."""
        self._age = 0

    def tell(self) -> int | None:
        """The age for this frame's messages, if there is news."""
        return self._age if self._age < self._stale else None

    def hear(self, ages: Iterable[int | None]) -> bool:
        """End the frame's exchange, and say whether it brought word of a later switch."""
        age = min([self._age, *(told for told in ages if told is not None)])
        is_new, self._age = age < self._age, min(age + 1, self._stale)
        return is_new

    def snapshot(self) -> dict[str, Array]:
        """All that `restore` needs."""
        return {_AGE: np.array([self._age])}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot."""
        self._age = int(snapshot[_AGE][0]) if _AGE in snapshot else self._stale
