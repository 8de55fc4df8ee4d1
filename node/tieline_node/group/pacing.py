"""An estimator's `pace`, which pulls frames from an iterator, for frames that are pushed as they come."""

import threading
from collections.abc import Callable, Iterable, Iterator
from queue import SimpleQueue

from tieline.measurements.meters import Frame

Pace = Callable[[Iterable[Frame]], Iterator[Frame]]


class Pacer:
    """A thread holds the iterator's place. It runs only while `push` waits, so nothing depends on timing."""

    def __init__(self, pace: Pace) -> None:
        nothing: Iterator[Frame] = iter(())
        self._passes_all = pace(nothing) is nothing
        self._given: SimpleQueue[Frame | None] = SimpleQueue()
        self._paced: SimpleQueue[Frame | Exception | None] = SimpleQueue()
        if not self._passes_all:
            threading.Thread(target=self._run, args=(pace,), daemon=True).start()
            self._until_hungry()

    def push(self, frame: Frame) -> list[Frame]:
        """The frames to estimate, now that this one has come."""
        if self._passes_all:
            return [frame]
        self._given.put(frame)
        return self._until_hungry()

    def close(self) -> None:
        """End the thread."""
        self._given.put(None)

    def _until_hungry(self) -> list[Frame]:
        frames = []
        while (item := self._paced.get()) is not None:
            if isinstance(item, Exception):
                raise item
            frames.append(item)
        return frames

    def _source(self) -> Iterator[Frame]:
        while True:
            self._paced.put(None)
            if (frame := self._given.get()) is None:
                return
            yield frame

    def _run(self, pace: Pace) -> None:
        try:
            for frame in pace(self._source()):
                self._paced.put(frame)
            raise ValueError("The algorithm takes no more frames.")
        except Exception as error:
            self._paced.put(error)
