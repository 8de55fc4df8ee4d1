"""How a group of areas, each with a feed of its own, agrees on the next frame to estimate.

In one sweep every area learns the frame times that all others hold, and all apply the same rule to them. If some
area is behind, it gets one chance to catch up. An area that still lacks the chosen frame takes part without
readings, and is not waited for again until its feed is back in step.

While fast feeds run without a gap, that sweep would be a large part of a frame's cost. So one sweep then grants a
lease on the next few frames. An area that cannot keep to it says so, and the group starts afresh. Frames in flight
are first finished, or given back to be chosen again. A lease is renewed as soon as it ends, before the next frame
comes, unless the group has fallen behind.
"""

import math
from collections.abc import Callable, Generator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.errors import LinkError
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Group
from tieline.exchange.messages import Exchange, Inbox, Pause, Steps, declared, quickly
from tieline.exchange.totals import Fewest
from tieline.measurements.meters import Frame
from tieline_node.feeds.slots import microseconds
from tieline_node.group.offers import NEVER, FrameOffers, Offers, Standing
from tieline_node.group.pipeline import HaltError

HELD_FRAMES = 128
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_SHORTEST_LEASE, _LONGEST_PROBATION = 4, 4096  # frames


class BrokenLeaseError(HaltError):
    """This area lacks the frame that the others are estimating."""


class Choice(NamedTuple):
    """The frame that the whole group estimates next."""

    frame: Frame
    arrived: float  # when this area's last reading for it came
    without_readings: tuple[str, ...]


@declared
class HeldFrames(NamedTuple):
    """How many frames the area holds that has the fewest."""

    fewest: Fewest


class _Held(NamedTuple):
    frame: Frame
    arrived: float
    has_readings: bool


def _is_empty(values: Floats, stds: Floats) -> bool:
    """Exact constraints are there even when all meters are silent."""
    if len(values) and not math.isnan(values.item(0)) and stds.item(0) != 0:
        return False  # as in nearly every frame
    absent = np.isnan(values)
    return bool(absent.any() and (absent | (stds == 0)).all())


class FrameChooser:
    """One area's waiting frames. It outlives changes of the group.

    An area whose rows are all exact constraints has no feed to wait for, and gives them as `constant`. While the
    group goes on without an area's readings, these keep for `shelf_life` seconds: the group's time would otherwise
    reach the stamps of a clock that is ahead, and take old readings for new ones.
    """

    def __init__(
        self,
        meters: int,
        clock: Callable[[], float],
        feed_timeout: float,
        period: float,
        constant: Frame | None,
        shelf_life: float,
    ) -> None:
        self._clock, self._feed_timeout, self._shelf_life = clock, feed_timeout, shelf_life
        self._held: dict[int, _Held] = {}  # oldest first
        self._last = self._newest = NEVER
        self._is_fed, blank = meters > 0 and constant is None, np.full(meters, np.nan)
        unfed = constant or Frame(blank, blank)
        self._unfed, self._stds = unfed.values, unfed.stds
        self._adrift = False
        self._period = period * 1e6
        # This area agrees to a lease once it has had so many frames in a row, and more after each that it broke.
        self._in_a_row, self._probation = 0, 2
        self.lease = 0  # the frames that are left of it
        self._renewal = 0  # the frames of the lease that may follow the present one
        self._waiting: Pause | None = None  # for the next frame of a lease
        self._leases: list[tuple[int, int, _Held]] = []  # (time before, time, entry) in this lease
        self.skipped = 0  # frames that were passed over or came too late, since the first choice

    def add(self, frame: Frame, arrived: float) -> None:
        """Take in a frame from the feed."""
        assert frame.time is not None
        time = microseconds(frame.time)
        if time < self._newest:
            # The feed's clock was set back, so what it gave before lies in a future that nobody else has.
            self.skipped += len(self._held)
            self._held.clear()
        self._newest = time
        self._adrift = self._adrift and not self._in_step(time)
        if time <= self._last:
            self.skipped += 1
            return
        self._held[time] = quickly(_Held, (frame, arrived, not _is_empty(frame.values, frame.stds)))
        if len(self._held) > HELD_FRAMES:
            del self._held[next(iter(self._held))]
            self.skipped += self._last != NEVER

    @property
    def is_leasing(self) -> bool:
        """Whether there is a lease, or one to renew."""
        return self.lease + self._renewal > 0

    def end_lease(self) -> None:
        """Call this when the group changes."""
        self.lease = self._renewal = 0
        self._waiting = None

    def give_back(self, count: int) -> None:
        """Hold the last frames of the present lease again, as if they had not been chosen."""
        for _ in range(count):
            self._last, time, entry = self._leases.pop()
            self._held = {time: entry} | self._held

    def choose(self, group: Group, backlog: float) -> Generator[Exchange | Pause, Inbox, Choice]:
        """The oldest frame that all hold, or the newest if they hold more than `backlog` seconds of them."""
        yield from self.renew(group, backlog)
        while self.lease:
            if isinstance(found := self.leased(), Choice):
                return found
            yield found
        wanted, idle, last_chance = NEVER, False, False
        while True:
            deadline = self._clock() + self._feed_timeout
            waits = idle or (self._is_fed and not self._adrift)
            while waits and max(self._held, default=NEVER - 1) < wanted and self._clock() < deadline:
                yield Pause(deadline)
            if self._adrift:
                self._drop_expired()
            held = dict(self._held)
            frames = {time: entry.has_readings for time, entry in held.items()}
            own = FrameOffers.of(group.graph.names.index(group.name), frames, self._standing(), self._last)
            offers = Offers((yield from all_reduce(group, own)))
            if not offers.areas <= set(range(len(group.graph.names))):
                raise LinkError("A neighbour offers frames for an area that does not exist.")
            if (passed := offers.drop_passed(2.5 * self._period)) > self._last:
                self._pass(passed)
            if not offers.times:
                wanted, idle, last_chance = NEVER, not offers.waited_for, False
            elif common := offers.common():
                behind, lease = (max(common) - min(common)) / 1e6, round(backlog * 1e6 / self._period)
                choice = self._taken(group, max(common) if behind > backlog else min(common), held, offers)
                if offers.steady == offers.areas and not choice.without_readings and behind <= backlog / 2:
                    self.lease = min(lease, HELD_FRAMES // 4) * (lease >= _SHORTEST_LEASE)
                    self._renewal = self.lease
                return choice
            elif last_chance or not offers.waited_for:
                return self._taken(group, offers.most_held(), held, offers)
            else:
                wanted, idle, last_chance = offers.target(), False, True

    def renew(self, group: Group, backlog: float) -> Steps[None]:
        """Ask for another lease, if one has just ended."""
        if self._renewal and not self.lease:
            fewest_held = (yield from all_reduce(group, HeldFrames(len(self._held)))).fewest
            self._leases.clear()
            self.lease = self._renewal = self._renewal * ((fewest_held - 1) * self._period / 1e6 <= backlog / 2)

    def leased(self) -> Choice | Pause:
        """While there is a `lease`: its next frame, or how long to wait for that."""
        if not self._held:
            now = self._clock()
            self._waiting = self._waiting or quickly(Pause, (now + self._period / 1e6 + self._feed_timeout,))
            if now < self._waiting.until:
                return self._waiting
        time, self._waiting = next(iter(self._held), NEVER), None
        if not self._is_period(time - self._last) or not self._held[time].has_readings:
            self._in_a_row, self._probation = 0, min(8 * self._probation, _LONGEST_PROBATION)
            raise BrokenLeaseError
        frame, arrived, _ = entry = self._held.pop(time)
        self._leases.append((self._last, time, entry))
        self._last, self.lease, self._stds = time, self.lease - 1, frame.stds
        return quickly(Choice, (frame, arrived, ()))

    def continues(self, last: Choice, choice: Choice) -> bool:
        """Whether no frame lies between two choices, and no area's readings have come back. All areas say the same."""
        assert last.frame.time is not None
        assert choice.frame.time is not None
        is_next = self._is_period((choice.frame.time - last.frame.time) / _MICROSECOND)
        return is_next and all(name in choice.without_readings for name in last.without_readings)

    def _standing(self) -> Standing:
        if not self._is_fed:
            return Standing.NO_METERS
        if self._adrift:
            return Standing.ADRIFT
        return Standing.STEADY if self._in_a_row >= self._probation else Standing.WAITED_FOR

    def _drop_expired(self) -> None:
        oldest = self._clock() - self._shelf_life
        kept = {time: entry for time, entry in self._held.items() if entry.arrived >= oldest}
        self._held, self.skipped = kept, self.skipped + len(self._held) - len(kept)

    def _is_period(self, span: float) -> bool:
        return abs(span - self._period) < self._period / 4

    def _in_step(self, time: int) -> bool:
        return abs(time - self._last) < self._feed_timeout * 1e6 / 2

    def _pass(self, time: int) -> None:
        later = {other: entry for other, entry in self._held.items() if other > time}
        self.skipped += (len(self._held) - len(later)) * (self._last != NEVER)
        self._held, self._last = later, time

    def _taken(self, group: Group, time: int, held: dict[int, _Held], offers: Offers) -> Choice:
        names = group.graph.names
        self._leases.clear()
        if time in held:
            self._held.pop(time, None)
        is_steady = self._is_period(time - self._last) and names.index(group.name) in offers.readings[time]
        waiting, self._in_a_row = list(self._held), (self._in_a_row + 1) * is_steady
        self._pass(time)
        self._adrift = time not in held and not any(map(self._in_step, waiting))
        without = tuple(names[area] for area in sorted(offers.metered - offers.readings[time]))
        if time in held:
            frame, arrived, _ = held[time]
            self._stds = frame.stds
            return Choice(frame, arrived, without)
        if not 0 <= time < 250_000_000_000 * 10**6:
            raise LinkError("A neighbour offers a frame with an impossible time.")
        empty = Frame(self._unfed.copy(), self._stds, _EPOCH + time * _MICROSECOND)
        return Choice(empty, self._clock(), without)
