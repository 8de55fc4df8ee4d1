"""A bounded queue between threads that `select` and ZeroMQ's poller can wait on."""

import socket
from collections import deque
from threading import Condition
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Outbox(Generic[Item]):
    """Its descriptor is readable exactly while it holds something. When it is full, the oldest item gives way."""

    def __init__(self, size: int) -> None:
        self._items: deque[Item] = deque(maxlen=size)
        self._filled = Condition()
        self._bell, self._button = socket.socketpair()

    def fileno(self) -> int:
        """The descriptor to poll. Do not read from it."""
        return self._bell.fileno()

    def put(self, item: Item) -> bool:
        """Add an item, and say whether that pushed another out."""
        with self._filled:
            before = len(self._items)
            self._items.append(item)
            if not before:
                self._button.send(b"!")
                self._filled.notify_all()
            return before == self._items.maxlen

    def take(self, timeout: float = 0) -> list[Item]:
        """Everything that waits, oldest first, as soon as there is something or the timeout has passed."""
        with self._filled:
            if not self._filled.wait_for(lambda: self._items, timeout):
                return []
            items = list(self._items)
            self._items.clear()
            self._bell.recv(1)
            return items

    def close(self) -> None:
        """Release the descriptors."""
        self._items.clear()
        self._bell.close()
        self._button.close()
