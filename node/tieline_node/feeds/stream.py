"""One device's part in the frames: its readings, placed on the node's grid of times."""

import logging
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Protocol

from tieline.area import Area
from tieline.arrays import Floats, Ints
from tieline_node.feeds.alignment import Now
from tieline_node.feeds.binding import Binding
from tieline_node.feeds.c37118.configuration import Configuration
from tieline_node.feeds.c37118.data import Data
from tieline_node.feeds.c37118.frames import Packet
from tieline_node.feeds.config import Device, FeedsConfig
from tieline_node.feeds.connections import StateLog
from tieline_node.feeds.counters import DeviceState, DeviceStatus
from tieline_node.feeds.slots import Slots
from tieline_node.health.logs import is_logged

_log = logging.getLogger("tieline.feeds")
# From this code of a frame's time quality on, the error may exceed 100 microseconds, or the clock has failed.
_POOR_CLOCK = 7
# How far a stamp may lie from the device's own grid of times, as a share of the grid's step.
_OFF_GRID = 0.25
# Seconds by which a stamp may suddenly lie in the future, and the fastest that two sound clocks drift apart.
_LEAP, _DRIFT = 0.25, 1e-3


class Sink(Protocol):
    """Where a stream's readings go."""

    def expect(self, device: str, stride: int | None) -> None:
        """See `Aligner.expect`."""

    def add(self, device: str, slot: int, meters: Ints, values: Floats, now: Now) -> bool:
        """See `Aligner.add`."""


class Stream:
    """Listens to a session. Of a device that is faster than the node, only the frames at the node's times count."""

    def __init__(self, config: FeedsConfig, device: Device, rows: Sequence[int], area: Area, sink: Sink) -> None:
        self._config, self._device, self._rows, self._area, self._sink = config, device, rows, area, sink
        self._name, self._slots = device.address, Slots(config.period)
        self.status = DeviceStatus()
        self._binding: Binding | None = None
        self._time_base = self._ticks_per_second = 1
        self._slots_per_tick, self._stride = (1, 1), 1  # the first as a fraction
        self._mapping_problem, self._on_time = "", True
        self._states = StateLog(self._name, self.status)
        self._is_flagged, self._flaggings = False, 0
        self._trusted: tuple[float, float] | None = None  # a stamp that came quickly, and when on the monotonic clock
        self._leapt_at, self._last_stamp = math.inf, -math.inf

    def configured(self, configuration: Configuration) -> None:
        """Find the mapped channels in a new configuration."""
        self._binding = Binding(configuration, self._device.channels, self._rows, self._area, self._config.trust_clocks)
        self._time_base, self._ticks_per_second = configuration.time_base, max(configuration.data_rate, 1)
        self._slots_per_tick = (Fraction(1, self._ticks_per_second) / self._slots.exact).as_integer_ratio()
        self._stride = (configuration.period / self._slots.exact).numerator
        problems = self._binding.problems
        problems = problems[:3] + [f"and {len(problems) - 3} more meters"] * (len(problems) > 3)
        if self._stride > 1:
            problems.append(
                f"at {float(1 / configuration.period):g} frames a second it is in 1 of {self._stride} frames"
            )
        self._mapping_problem = "; ".join(problems)
        if self.status.state == DeviceState.STREAMING:
            self.changed(DeviceState.STREAMING, "")

    def changed(self, state: DeviceState, problem: str) -> None:
        """Note the session's state. Only a device that streams on time is waited for."""
        streaming = state == DeviceState.STREAMING
        self._sink.expect(self._name, self._stride if streaming and not problem else None)
        self._on_time = not problem
        problem = problem or (self._mapping_problem if streaming else "")
        self._states.note(state, problem)

    def received(self, packet: Packet, data: Data) -> None:
        """Pass a frame's readings on."""
        now, ticks = Now.read(), packet.fraction * self._ticks_per_second / self._time_base
        stamp = packet.second + packet.fraction / self._time_base
        ahead = stamp - now.unix
        if abs(ahead) > self._config.max_skew:
            self._mistimed(f"its time stamps are {abs(ahead):.0f} s {'ahead of' if ahead > 0 else 'behind'} our clock")
            return
        if abs(ticks - round(ticks)) > _OFF_GRID:
            self._mistimed("its time stamps are not multiples of its period")
            return
        if self._has_leapt(stamp, now):
            self._mistimed(f"its time stamps have jumped to {ahead:.1f} s ahead of our clock")
            return
        if not self._on_time:
            self.changed(DeviceState.STREAMING, "")
        tick = packet.second * self._ticks_per_second + round(ticks)
        slot, between = divmod(tick * self._slots_per_tick[0], self._slots_per_tick[1])
        if not between and self._binding:
            values, flagged = self._binding.readings(data, packet.time_quality & 15 >= _POOR_CLOCK)
            self.status.flagged += flagged
            if flagged != self._is_flagged:
                self._note_flags(flagged)
            self.status.late += not self._sink.add(self._name, slot, self._binding.meters, values, now)

    def _has_leapt(self, stamp: float, now: Now) -> bool:
        """Whether a stamp is suddenly in the future. Releasing its frame would make all before that time late.

        A device that stays there for `max_skew` seconds is believed: it may be our own clock that is behind.
        """
        if stamp < self._last_stamp - _LEAP:
            self._trusted = None  # its clock was set back
        last, came = self._trusted or (stamp, now.monotonic)
        gained = stamp - last - (1 - _DRIFT) * (now.monotonic - came)
        if min(gained, stamp - now.unix) > _LEAP + 2 * _DRIFT * (now.monotonic - came):
            self._leapt_at = min(self._leapt_at, now.monotonic)
            if now.monotonic - self._leapt_at < self._config.max_skew:
                return True
        self._leapt_at, self._last_stamp = math.inf, stamp
        if gained >= 0:
            self._trusted = stamp, now.monotonic
        return False

    def _note_flags(self, flagged: bool) -> None:
        self._is_flagged, self._flaggings = flagged, self._flaggings + flagged
        if flagged and is_logged(self._flaggings, each_below=10):
            _log.warning("%s marks readings as invalid, or its clock as off. They are left out.", self._name)

    def _mistimed(self, problem: str) -> None:
        self.status.mistimed += 1
        if self._on_time:
            self.changed(DeviceState.STREAMING, problem)
