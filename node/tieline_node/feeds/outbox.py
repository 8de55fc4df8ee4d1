"""A bounded queue between threads that `select` and ZeroMQ's poller can wait on."""

import socket
from collections import deque
from queue import Empty, SimpleQueue
from threading import TIMEOUT_MAX, Lock
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Outbox(Generic[Item]):
    """Its descriptor is readable exactly while it holds something. When it is full, the oldest item gives way."""

    def __init__(self, size: int) -> None:
        self._items: deque[Item] = deque(maxlen=size)
        self._lock = Lock()
        self._bell, self._button = socket.socketpair()
        # One who waits in `take` is handed the next item, which is quicker than the bell.
        self._handed, self._is_awaited = SimpleQueue[Item](), False

    def fileno(self) -> int:
        """The descriptor to poll. Do not read from it."""
        return self._bell.fileno()

    def put(self, item: Item) -> bool:
        """Add an item, and say whether that pushed another out."""
        with self._lock:
            if self._is_awaited:
                self._is_awaited = False
                self._handed.put(item)
                return False
            before = len(self._items)
            self._items.append(item)
            if not before:
                self._button.send(b"!")
            return before == self._items.maxlen

    def take(self, timeout: float = 0) -> list[Item]:
        """Everything that waits, oldest first, as soon as there is something or the timeout has passed."""
        with self._lock:
            if self._items:
                items = list(self._items)
                self._items.clear()
                self._bell.recv(1)
                return items
            if timeout <= 0:
                return []
            self._is_awaited = True
        try:
            return [self._handed.get(timeout=min(timeout, TIMEOUT_MAX))]
        except Empty:
            return self._handed_meanwhile()

    def _handed_meanwhile(self) -> list[Item]:
        with self._lock:
            self._is_awaited = False
            return [] if self._handed.empty() else [self._handed.get()]

    def take_one(self) -> Item | None:
        """The oldest item, if there is one."""
        with self._lock:
            if len(self._items) == 1:
                self._bell.recv(1)
            return self._items.popleft() if self._items else None

    def close(self) -> None:
        """Release the descriptors."""
        self._items.clear()
        self._bell.close()
        self._button.close()
