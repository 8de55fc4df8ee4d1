"""Which branches are closed, from the grid file and the latest switch readings. Every estimator keeps this record."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Floats, Ints
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyAreas
from tieline.measurements.meters import Frame, MeterType

OPEN, CLOSED = range(2)


@declared
class TieSwitches(NamedTuple):
    """For each tie line of the area graph: whether a switch at each end says open, and whether one says closed."""

    from_open: AnyAreas
    from_closed: AnyAreas
    to_open: AnyAreas
    to_closed: AnyAreas


class Switches:
    """A switch keeps its last reading. A branch is open if any of its switches is, at either end.

    That also holds for a neighbour's switch on a tie line while the neighbour is out of reach.
    """

    def __init__(self, area: Area) -> None:
        self._area = area
        self._ties = np.array(list(area.group.places.ties.values()), np.int64)
        self.meters = np.flatnonzero(area.meters.types == MeterType.STATUS.value)
        self.readings = np.full(len(self.meters), np.nan)
        # Per branch: whether the neighbour at its other end said OPEN, and CLOSED.
        self._heard = np.zeros((len(area.grid.branches), 2), bool)
        self._overruled: dict[int, bool] = {}
        self._replaced = False

    def read(self, frame: Frame) -> bool:
        """Note a frame's switch readings, and say whether any differs from what the last call left."""
        replaced, self._replaced = self._replaced, False
        if not len(self.meters):
            return replaced
        values = frame.values[self.meters]
        new = ~np.isnan(values) & (values != self.readings)
        self.readings[new] = values[new]
        return replaced or bool(new.any())

    def said(self) -> Bools:
        """Per branch: whether one of this area's switches says OPEN, and whether one says CLOSED."""
        said, branch = np.zeros(self._heard.shape, bool), self._area.meters.branch[self.meters]
        said[branch[self.readings == 0], OPEN] = True
        said[branch[self.readings > 0], CLOSED] = True
        return said

    def hear(self, ties: Ints, said: Bools) -> None:
        """Note what a neighbour has `said` of these tie lines."""
        self._heard[ties] = said

    def overrule(self, statuses: Mapping[int, bool]) -> None:
        """Take these branches as closed or open, whatever is reported."""
        before, self._overruled = self._overruled, dict(statuses)
        self._replaced |= before != self._overruled

    def closed(self) -> Bools:
        """The closed branches, by all that is known here."""
        closed = self.reported()
        if self._overruled:
            closed[list(self._overruled)] = list(self._overruled.values())
        return closed

    def reported(self) -> Bools:
        """The closed branches, by the grid file and the switches."""
        said = self.said() | self._heard
        closed: Bools = ~said[:, OPEN] & (self._area.grid.branches.closed | said[:, CLOSED])
        return closed

    def reconciled(self) -> Steps[Bools]:
        """The closed branches, after one sweep in which the two ends of every tie line hear each other."""
        group = self._area.group
        if not group.alone:
            ties = group.graph.ties
            rows = list(group.joined_ties)
            branches = np.array([group.places.ties[ties[row].border] for row in rows], np.int64)
            our_end = np.array([ties[row].to_area == group.name for row in rows], np.int64)
            ours = np.zeros((len(ties), 2, 2), bool)
            ours[rows, our_end] = self.said()[branches]
            both = yield from all_reduce(group, TieSwitches(*ours.reshape(-1, 4).T.tolist()))
            self.hear(branches, np.array(both, bool).T.reshape(-1, 2, 2)[rows, 1 - our_end])
        return self.closed()

    def restore(self, readings: Floats) -> None:
        """Continue from earlier `readings`."""
        if len(self.meters) and not np.array_equal(readings, self.readings, equal_nan=True):
            self.readings[:] = readings
            self._replaced = True

    def snapshot(self) -> dict[str, Array]:
        """All that `resume` needs."""
        snapshot: dict[str, Array] = {"switches": self.readings.copy()}
        if len(self._ties) and np.count_nonzero(self._heard):
            snapshot["heard_switches"] = self._heard[self._ties].astype(float)
        return snapshot

    def resume(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot."""
        self.restore(snapshot["switches"])
        self._heard[self._ties] = snapshot.get("heard_switches", 0) > 0
        if "says" in snapshot:  # a released moving horizon's: what it said and what it heard, for every branch
            self._heard[:] = snapshot["says"][1]

    def forget(self) -> None:
        """Go back to the grid file's switch states."""
        self._heard.fill(False)
        if len(self.meters):
            self.restore(np.full(len(self.meters), np.nan))
