"""A thread for work that may wait for the disk, so that the estimator and its neighbours never do."""

import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Generic, Self, TypeVar

Item = TypeVar("Item")
_WAIT_ON_LEAVING = 3  # seconds


class Writer(Generic[Item]):
    """Gives each item to `write`, in order, and None after `idle_seconds` without one. Leaving finishes what waits.

    When `size` items wait, or one has waited for `longest_wait` seconds, all give way to the newest, or to leaving.
    """

    def __init__(
        self, write: Callable[[Item | None], None], size: int, longest_wait: float, idle_seconds: float
    ) -> None:
        self._write, self._size, self._longest_wait, self._idle_seconds = write, size, longest_wait, idle_seconds
        self._waiting: SimpleQueue[tuple[float, Item] | None] = SimpleQueue()  # None ends the thread
        self._thread = Thread(target=self._run, name="writer", daemon=True)
        self._failure: BaseException | None = None
        self._writing_since: float | None = None
        self._crowded_out = self._overdue = 0  # each is counted by one thread

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self._longest_wait = min(self._longest_wait, _WAIT_ON_LEAVING)
        self._waiting.put(None)
        self._thread.join()
        if error_type is None:
            self.check()

    @property
    def skipped(self) -> int:
        """The items that gave way."""
        return self._crowded_out + self._overdue

    @property
    def held_up(self) -> float:
        """The seconds that the present item has taken so far."""
        since = self._writing_since
        return 0.0 if since is None else time.monotonic() - since

    def put(self, item: Item) -> None:
        """Add an item. This never waits."""
        if self._waiting.qsize() >= self._size:
            self._crowded_out += len(self._take_all())
        self._waiting.put((time.monotonic(), item))

    def check(self) -> None:
        """Raise, in the caller's thread, the error that has ended the writing."""
        if self._failure:
            raise self._failure

    def _run(self) -> None:
        try:
            while entry := self._next():
                self._writing_since = time.monotonic()
                self._write(entry[1])
                self._writing_since = None
        except BaseException as error:
            self._failure = error

    def _next(self) -> tuple[float, Item | None] | None:
        try:
            entry = self._waiting.get(timeout=self._idle_seconds)
        except Empty:
            return time.monotonic(), None
        if entry and time.monotonic() - entry[0] > self._longest_wait and (newer := self._take_all()):
            self._overdue += len(newer)
            return newer[-1]
        return entry

    def _take_all(self) -> list[tuple[float, Item] | None]:
        entries = []
        with suppress(Empty):
            while True:
                entries.append(self._waiting.get_nowait())
        return entries
