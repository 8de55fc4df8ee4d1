"""A bounded queue between threads that `select` and ZeroMQ's poller can wait on."""

import selectors
import socket
from collections import deque
from threading import Lock
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Outbox(Generic[Item]):
    """Its descriptor is readable exactly while it holds something. When it is full, the oldest item gives way."""

    def __init__(self, size: int) -> None:
        self._items: deque[Item] = deque(maxlen=size)
        self._lock = Lock()
        self._bell, self._button = socket.socketpair()

    def fileno(self) -> int:
        """The descriptor to poll. Do not read from it."""
        return self._bell.fileno()

    def put(self, item: Item) -> bool:
        """Add an item, and say whether that pushed another out."""
        with self._lock:
            before = len(self._items)
            self._items.append(item)
            if not before:
                self._button.send(b"!")
            return before == self._items.maxlen

    def take(self, timeout: float = 0) -> list[Item]:
        """Everything that waits, oldest first, as soon as there is something or the timeout has passed."""
        if timeout > 0 and not self._items:
            with selectors.DefaultSelector() as selector:
                selector.register(self._bell, selectors.EVENT_READ)
                selector.select(timeout)
        with self._lock:
            if not self._items:
                return []
            items = list(self._items)
            self._items.clear()
            self._bell.recv(1)
            return items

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
