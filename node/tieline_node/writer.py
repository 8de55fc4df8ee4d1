"""A thread for work that may wait for the disk, so that the estimator and its neighbours never do."""

import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Generic, Self, TypeVar

Item = TypeVar("Item")


class Writer(Generic[Item]):
    """Gives each item to `write`, in order, and None after `idle_seconds` without one. Leaving finishes what waits.

    When `size` items wait, they all give way to the next.
    """

    def __init__(self, write: Callable[[Item | None], None], size: int, idle_seconds: float) -> None:
        self._write, self._size, self._idle_seconds = write, size, idle_seconds
        self._waiting: SimpleQueue[Item | None] = SimpleQueue()
        self._thread = Thread(target=self._run, name="writer", daemon=True)
        self._failure: BaseException | None = None
        self._writing_since: float | None = None
        self.skipped = 0

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self._waiting.put(None)
        self._thread.join()
        if error_type is None:
            self.check()

    @property
    def held_up(self) -> float:
        """The seconds that the present item has taken so far."""
        since = self._writing_since
        return 0.0 if since is None else time.monotonic() - since

    def put(self, item: Item) -> None:
        """Add an item. This never waits."""
        if self._waiting.qsize() >= self._size:
            with suppress(Empty):
                while True:
                    self._waiting.get_nowait()
                    self.skipped += 1
        self._waiting.put(item)

    def check(self) -> None:
        """Raise, in the caller's thread, the error that has ended the writing."""
        if self._failure:
            raise self._failure

    def _run(self) -> None:
        try:
            while True:
                try:
                    if (item := self._waiting.get(timeout=self._idle_seconds)) is None:
                        return
                except Empty:
                    item = None
                self._writing_since = time.monotonic()
                self._write(item)
                self._writing_since = None
        except BaseException as error:
            self._failure = error
