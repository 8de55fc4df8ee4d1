"""Meters, and frames of their readings, in per unit and radians."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from enum import IntEnum

import numpy as np

from tieline.arrays import Bools, Codes, Columns, Floats, Ints, Objects, objects

CLEAR = 6.0  # deviations, beyond which nothing is noise
TOTAL = "*"  # the element of a meter that reads the injection of all buses that the file has switched together


class MeterType(IntEnum):
    """What a meter reads. Types that are measured at one place come in pairs: (0, 1), (2, 3) and (4, 5)."""

    VM = 0
    VA = 1
    P = 2
    Q = 3
    IM = 4
    IA = 5
    STATUS = 6  # a branch's switch: 1 closed, 0 open
    TAP = 7  # the position of a tap changer or shunt


@dataclass(frozen=True, eq=False)
class Meters(Columns):
    """One row per meter."""

    ids: Objects
    rows: Ints  # position among all the grid's meters, which an area's part of them keeps
    types: Codes
    bus: Ints
    branch: Ints  # -1 for a meter on a bus
    devices: Objects
    units: Objects  # the unit in which the user gave the readings
    scale: Floats  # per unit or radians in one such unit
    # In a grid with equipment: the name of the unit, tap changer or shunt that it reads, or `TOTAL`, or nothing.
    elements: Objects = field(default_factory=lambda: objects([]), metadata={"optional": True})

    def __post_init__(self) -> None:
        if not len(self.elements):
            object.__setattr__(self, "elements", np.full(len(self.ids), "", object))

    def are_settings(self) -> Bools:
        """Which meters read a status or a position. Such a reading is exact, and holds until the next."""
        return self.types >= MeterType.STATUS

    def of_type(self, *types: MeterType) -> Bools:
        """Which meters have one of these types."""
        return np.isin(np.arange(len(MeterType)), types)[self.types]


@dataclass(frozen=True, eq=False)
class Frame:
    """One reading and deviation per meter, at one time. A missing reading is NaN."""

    values: Floats
    stds: Floats
    time: datetime | None = None
    ids: Objects | None = None  # only where this frame's rows are not named as the meters are

    @property
    def seconds(self) -> float:
        """The time since 1970, or NaN without one. A time without a zone is taken as UTC."""
        return np.nan if self.time is None else self.time.replace(tzinfo=self.time.tzinfo or UTC).timestamp()

    def take(self, meters: Ints) -> "Frame":
        """The readings of some meters."""
        return Frame(self.values[meters], self.stds[meters], self.time, None if self.ids is None else self.ids[meters])

    def without(self, meters: Ints | Bools) -> "Frame":
        """The same frame with these readings missing."""
        values = self.values.copy()
        values[meters] = np.nan
        return replace(self, values=values)


@dataclass(frozen=True, eq=False)
class MappedFrames:
    """Frames that are changed as they are read, each time that they are read."""

    source: Iterable[Frame]
    change: Callable[[Frame], Frame]

    def __iter__(self) -> Iterator[Frame]:
        return map(self.change, self.source)


@dataclass(frozen=True, eq=False)
class Measurements:
    """A set of meters and its frames, in order of time. The frames can be iterated more than once."""

    meters: Meters
    frames: Iterable[Frame]

    def latest_stds(self) -> Floats:
        """Each meter's deviation in the last frame that gives one."""
        stds = np.full(len(self.meters), np.nan)
        for frame in self.frames:
            stds = np.where(np.isnan(frame.stds), stds, frame.stds)
        return stds

    def __repr__(self) -> str:
        return f"Measurements({len(self.meters)} meters)"


def latest_readings(frames: Iterable[Frame], count: int) -> Frame:
    """One frame in which each of so many meters has its last reading."""
    values, stds = np.full((2, count), np.nan)
    for frame in frames:
        present = ~np.isnan(frame.values)
        values[present], stds[present] = frame.values[present], frame.stds[present]
    return Frame(values, stds)
