"""Gathering readings into frames by their time stamps. There is no I/O here, and the caller tells the time."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from tieline.arrays import Floats, Ints
from tieline.exchange.messages import quickly
from tieline.measurements.meters import Frame
from tieline.values import made
from tieline_node.feeds.config import FeedsConfig
from tieline_node.feeds.counters import Counters
from tieline_node.feeds.held import HeldReadings
from tieline_node.feeds.slots import Slots

# How many released frames can be asked for again, and how many may be open at once.
_MOST_OPEN = 2048


class Now(NamedTuple):
    """One instant on both clocks."""

    unix: float
    monotonic: float

    @classmethod
    def read(cls) -> "Now":
        """The present."""
        return quickly(cls, (time.time(), time.monotonic()))


@dataclass(frozen=True, eq=False)
class Aligned:
    """A frame whose waiting is over."""

    frame: Frame
    slot: int  # the frame's time in periods since 1970
    arrived: float  # time.monotonic() at its last reading's arrival, or at its release if none came for it
    complete: bool  # whether every device that was waited for is in it


@dataclass
class _Open:
    deadline: float  # monotonic
    arrived: float | None = None
    parts: dict[str, tuple[Ints, Floats]] = field(default_factory=dict)


class Aligner:
    """Frames are released in order of time, each at most once."""

    def __init__(
        self, config: FeedsConfig, held: HeldReadings, counters: Counters, release: Callable[[Aligned], None]
    ) -> None:
        self._slots, self._config = Slots(config.period), config
        self._held, self._counters, self._release = held, counters, release
        # Each streaming device, with the step between the slots for which it has a reading.
        self._strides: dict[str, int] = {}
        self._open: dict[int, _Open] = {}
        self._last = -1

    def expect(self, device: str, stride: int | None) -> None:
        """Wait for a device in every slot that is a multiple of `stride`, or with None no longer."""
        if stride is None:
            self._strides.pop(device, None)
        else:
            self._strides[device] = stride

    def add(self, device: str, slot: int, meters: Ints, values: Floats, now: Now) -> bool:
        """Take a device's readings, and say whether they were in time. A repeat changes nothing."""
        if slot <= self._last:
            return False
        if not self._open and len(self._strides) == 1 and device in self._strides:  # one concentrator has all PMUs
            self._release(self._built(slot, ((meters, values),), now.monotonic, True))
            self._last = slot
            return True
        waiting = self._opened(slot, now)
        if device not in waiting.parts:
            waiting.parts[device], waiting.arrived = (meters, values), now.monotonic
            if self._is_complete(slot, waiting):
                self._release_to(slot, now)
        return True

    def advance(self, now: Now) -> float:
        """Release what is due, and return the seconds until something may be due again."""
        wait = self._follow_clock(now)
        if not self._open:
            return wait
        if due := [slot for slot, waiting in self._open.items() if waiting.deadline <= now.monotonic]:
            self._release_to(max(due), now)
        return min([wait, *(waiting.deadline - now.monotonic for waiting in self._open.values())])

    def _follow_clock(self, now: Now) -> float:
        """With no PMU to set the pace, the clock makes frames for as long as a SCADA reading is fresh."""
        if self._strides:
            return math.inf
        slots, closed = self._slots, now.unix - self._config.window
        slot = slots.latest(closed)
        if slots.seconds(slot) >= self._held.fresh_until:
            return math.inf
        if slot > self._last and self._held.is_fresh(slots.seconds(slot)):
            self._opened(slot, now).deadline = now.monotonic
        return slots.seconds(slot + 1) - closed

    def _opened(self, slot: int, now: Now) -> _Open:
        if slot not in self._open:
            if len(self._open) >= _MOST_OPEN:
                del self._open[max(self._open)]
                self._counters.dropped += 1
            # A device whose clock runs ahead must not close a frame before the others can have measured it.
            ahead = max(self._slots.seconds(slot) - now.unix, 0)
            self._open[slot] = _Open(now.monotonic + ahead + self._config.window)
        return self._open[slot]

    def _is_complete(self, slot: int, waiting: _Open) -> bool:
        parts, strides = waiting.parts, self._strides
        return strides.keys() <= parts.keys() or all(device in parts or slot % step for device, step in strides.items())

    def _release_to(self, last: int, now: Now) -> None:
        for slot in sorted(self._open):
            if slot > last:
                break
            waiting = self._open.pop(slot)
            arrived = now.monotonic if waiting.arrived is None else waiting.arrived
            aligned = self._built(slot, waiting.parts.values(), arrived, self._is_complete(slot, waiting))
            self._counters.incomplete += not aligned.complete
            self._release(aligned)
        self._last = last

    def _built(self, slot: int, parts: Iterable[tuple[Ints, Floats]], arrived: float, complete: bool) -> Aligned:
        values, stds = self._held.at(self._slots.seconds(slot))
        for meters, readings in parts:
            values[meters] = readings
        frame = made(Frame, {"values": values, "stds": stds, "time": self._slots.time(slot), "ids": None})
        return made(Aligned, {"frame": frame, "slot": slot, "arrived": arrived, "complete": complete})
