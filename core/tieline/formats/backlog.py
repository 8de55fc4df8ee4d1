"""Work that another thread does in order, while the caller goes on."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager


class Backlog:
    """At most `depth` calls wait, which bounds their memory. The error of one is raised by a later `add`."""

    def __init__(self, thread: ThreadPoolExecutor, depth: int) -> None:
        self._thread, self._depth = thread, depth
        self._waiting: deque[Future[object]] = deque()

    def add(self, work: Callable[..., object], *arguments: object) -> None:
        """Have this called after the others."""
        self.wait(self._depth - 1)
        self._waiting.append(self._thread.submit(work, *arguments))

    def wait(self, most: int = 0) -> None:
        """Until no more than so many calls are left."""
        while len(self._waiting) > most:
            self._waiting.popleft().result()


@contextmanager
def backlog(depth: int) -> Iterator[Backlog]:
    """All is done when the block ends well. However it ends, the thread has stopped."""
    thread = ThreadPoolExecutor(1)
    try:
        yield (work := Backlog(thread, depth))
        work.wait()
    finally:
        thread.shutdown(cancel_futures=True)
