"""The news of a switch, which spreads by one link a frame."""

from collections.abc import Mapping

import numpy as np

from tieline.arrays import Array
from tieline.exchange.messages import Inbox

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

    def tell(self) -> dict[str, Array]:
        """What to add to this frame's messages, which is nothing unless there is news."""
        return self.snapshot() if self._age < self._stale else {}

    def hear(self, inbox: Inbox) -> bool:
        """End the frame's exchange, and say whether it brought word of a later switch."""
        age = self._age
        for message in inbox.values():
            if _AGE in message.arrays:
                age = min(age, int(message.read(_AGE, 1)[0]))
        is_new, self._age = age < self._age, min(age + 1, self._stale)
        return is_new

    def snapshot(self) -> dict[str, Array]:
        """All that `restore` needs."""
        return {_AGE: np.array([self._age])}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot. Those of the first release have no news."""
        self._age = int(snapshot[_AGE][0]) if _AGE in snapshot else self._stale
