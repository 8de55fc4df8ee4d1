"""When to interrogate the stations of one connection. There is no I/O here, and the caller tells the time."""

import math
from collections.abc import Iterable

# Seconds before a station is asked again, so that a faulty one is not flooded.
_REST = 2.0
_AFTER_REFUSAL = 10.0


class Interrogations:
    """One at a time, as a gateway may refuse a second while it answers the first."""

    def __init__(self, common_addresses: Iterable[int], every: float, patience: float) -> None:
        self._every, self._patience = every or math.inf, patience
        self._due = dict.fromkeys(common_addresses, -math.inf)
        self._asked = dict(self._due)
        self.current: int | None = None
        self.is_answered = False  # whether a point has come for the current one
        self._deadline = math.inf

    def begin(self, now: float) -> int | None:
        """The common address to interrogate now, if any."""
        if self.current is not None or self._due[address := min(self._due, key=self._due.__getitem__)] > now:
            return None
        self.current, self.is_answered, self._deadline = address, False, now + self._patience
        self._asked[address], self._due[address] = now, now + self._every
        return address

    def answered(self, now: float) -> None:
        """A part of the answer has come."""
        self.is_answered, self._deadline = True, now + self._patience

    def is_overdue(self, now: float) -> bool:
        """Whether the answer has stopped without saying that it is complete."""
        return self.current is not None and now > self._deadline

    def end(self, now: float, *, refused: bool) -> int:
        """Close the current one, and return its common address."""
        address, self.current = self.current, None
        assert address is not None
        if refused:
            self._due[address] = now + _AFTER_REFUSAL
        return address

    def repeat(self, address: int) -> None:
        """Ask again soon, as a change may have been missed."""
        self._due[address] = min(self._due[address], self._asked[address] + _REST)
