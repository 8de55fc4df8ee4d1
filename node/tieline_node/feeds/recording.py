"""A recording played at real speed. What is due depends on the clock alone, so all areas play the same frame."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import median_low

from tieline.errors import InputError
from tieline.measurements.meters import Frame
from tieline_node.feeds.alignment import Aligned, Now
from tieline_node.feeds.config import FeedsConfig, Replay
from tieline_node.feeds.slots import Slots


def recorded_period(frames: Iterable[Frame]) -> float:
    """The usual seconds between a recording's frames; 1 if it has only one."""
    times = [frame.time for frame in frames if frame.time]
    steps = [(later - earlier).total_seconds() for earlier, later in pairwise(times)]
    return Slots(max(median_low(steps), 1e-3)).period if steps else 1.0


class Player:
    """Stands in for the aligner. Each recorded frame goes to the nearest slot; of several there, the last counts."""

    def __init__(
        self, config: FeedsConfig, replay: Replay, frames: Sequence[Frame], release: Callable[[Aligned], None]
    ) -> None:
        if not frames:
            raise InputError("There is no recorded frame to replay. Run `tieline split` again.")
        self._slots, self._release, self._loops = Slots(config.period), release, replay.loop
        self._first = self._slots.nearest(replay.start.timestamp()) if replay.start else 0
        began = frames[0].time
        offsets = [(frame.time - began).total_seconds() if frame.time and began else 0.0 for frame in frames]
        self._frames = dict(zip(map(self._slots.nearest, offsets), frames, strict=True))
        self._places = sorted(self._frames)
        pause = self._slots.nearest(recorded_period(frames)) if len(frames) > 1 else 1
        self._length = self._places[-1] + max(pause, 1)
        self._most_behind = config.queue
        self._next: int | None = None
        self.finished = False

    def _frame_at(self, slot: int, now: Now) -> Aligned:
        frame = self._frames[(slot - self._first) % self._length]
        return Aligned(replace(frame, time=self._slots.time(slot)), slot, now.monotonic, True)

    def advance(self, now: Now) -> float:
        """Release what is due, and return the seconds until the next frame."""
        current = self._slots.latest(now.unix)
        earliest = current + 1 if self._next is None else max(self._next, current - self._most_behind)
        slot = self._from(earliest)
        while slot is not None and slot <= current:
            self._release(self._frame_at(slot, now))
            earliest = slot + 1
            slot = self._from(earliest)
        self._next, self.finished = earliest, slot is None
        return math.inf if slot is None else self._slots.seconds(slot) - now.unix

    def _from(self, slot: int) -> int | None:
        """The first slot with a frame, from this one on."""
        lap, place = divmod(max(slot - self._first, 0), self._length)
        more_laps, index = divmod(bisect_right(self._places, place - 1), len(self._places))
        lap += more_laps
        return self._first + lap * self._length + self._places[index] if self._loops or not lap else None
