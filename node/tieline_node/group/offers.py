"""The frames that the areas of a group hold, and the rules that all of them apply to that."""

from collections import Counter, defaultdict
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Ints
from tieline.exchange.messages import declared, shaped

NEVER = -(2**62)  # a time before any


class Standing(IntEnum):
    """How an area's feed is doing. The numbers travel."""

    STEADY = 0
    WAITED_FOR = 1
    ADRIFT = 2
    NO_METERS = 3


@declared
class FrameOffers(NamedTuple):
    """The frames that some areas hold, and those areas' standings. Times are in microseconds."""

    areas: Ints
    times: Ints
    has_readings: Bools
    members: Ints
    standings: Ints
    last_times: Ints

    @classmethod
    def of(cls, area: int, frames: dict[int, bool], standing: Standing, last_time: int) -> "FrameOffers":
        """One area's: whether each of its frames has readings, by time."""
        times, has_readings = np.array(list(frames), np.int64), np.array(list(frames.values()), bool)
        return cls(np.full(len(frames), area), times, has_readings, *np.array([[area], [standing], [last_time]]))

    def combined(self, other: "FrameOffers") -> "FrameOffers":
        """The offers of both."""
        return FrameOffers(
            *(np.concatenate([ours, shaped(theirs, -1)]) for ours, theirs in zip(self, other, strict=True))
        )


class Offers:
    """What all areas hold. Nothing here depends on the order in which they are listed."""

    def __init__(self, offers: FrameOffers) -> None:
        self.times: dict[int, set[int]] = defaultdict(set)
        self.readings: dict[int, set[int]] = defaultdict(set)  # by time: the areas that have some
        frames, members = (
            [shaped(column, shaped(part[0], -1).size).tolist() for column in part] for part in (offers[:3], offers[3:])
        )
        for area, time, has_readings in zip(*frames, strict=True):
            self.times[area].add(time)
            if has_readings:
                self.readings[time].add(area)
        standing: dict[int, set[int]] = defaultdict(set)
        for area, code, _ in zip(*members, strict=True):
            standing[code].add(area)
        self._lasts: set[int] = set(members[2])
        self.areas = set(self.times).union(*standing.values())
        self.steady = standing[Standing.STEADY]
        self.metered = self.areas - standing[Standing.NO_METERS]
        self.waited_for = self.metered - standing[Standing.ADRIFT]

    def drop_passed(self, reach: float) -> int:
        """Drop the frames that some area got past before the group changed, and return the last such time.

        An area that is further than `reach` ahead of what most hold has a wrong clock, and must go back itself.
        """
        if not self.times or max(self._lasts, default=NEVER) < min(map(min, self.times.values())):
            return NEVER
        limit = self.most_held() + reach
        passed = max((last for last in self._lasts if last <= limit), default=NEVER)
        later = {area: {time for time in times if time > passed} for area, times in self.times.items()}
        self.times = {area: times for area, times in later.items() if times}
        return passed

    def common(self) -> set[int]:
        held = [self.times.get(area, set()) for area in self.waited_for]
        return set.intersection(*held) if held else set()

    def target(self) -> int:
        """The oldest frame that could still become common."""
        return max((min(self.times[area]) for area in self.waited_for if area in self.times), default=NEVER)

    def most_held(self) -> int:
        """The newest such time. Between two camps of one size, the one that goes on from the last frame wins."""
        votes = Counter(time for times in self.times.values() for time in times)
        most, last = max(votes.values()), max(self._lasts, default=NEVER)
        best = [time for time, count in votes.items() if count == most]
        following = min((time for time in best if time > last), default=None)
        if following is None or last == NEVER:
            return max(best)
        return max(set(best).intersection(*(times for times in self.times.values() if following in times)))
