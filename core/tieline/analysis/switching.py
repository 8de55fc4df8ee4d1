"""Which branches are closed, from the grid file and the latest switch readings."""

from collections.abc import Mapping

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Floats
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import THIRD_REVISION, Seat, agree
from tieline.measurements.meters import Frame, MeterType


class Switches:
    """A switch keeps its last reading. A branch is open if any of its switches is, at either end.

    That also holds for a neighbour's switch on a tie line while the neighbour is out of reach.
    """

    def __init__(self, area: Area) -> None:
        self._area = area
        self.meters = np.flatnonzero(area.meters.types == MeterType.STATUS)
        self.readings = np.full(len(self.meters), np.nan)
        self._replaced = False
        self._heard: Floats | None = None  # per tie line: whether its other end said open, and closed

    def read(self, frame: Frame) -> bool:
        """Note a frame's switch readings, and say whether any differs from what the last call left."""
        if not len(self.meters):
            return False
        values, replaced, self._replaced = frame.values[self.meters], self._replaced, False
        new = ~np.isnan(values) & (values != self.readings)
        self.readings[new] = values[new]
        return replaced or bool(new.any())

    def restore(self, readings: Floats) -> None:
        """Continue from earlier `readings`."""
        if len(self.meters) and not np.array_equal(readings, self.readings, equal_nan=True):
            self.readings[:], self._replaced = readings, True

    def snapshot(self) -> dict[str, Array]:
        """All that `resume` needs."""
        return {"switches": self.readings.copy()} | ({} if self._heard is None else {"heard_switches": self._heard})

    def resume(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot."""
        self.restore(snapshot["switches"])
        self._heard = snapshot.get("heard_switches")

    def forget(self) -> None:
        """Go back to the grid file's switch states."""
        self._heard = None
        if len(self.meters):
            self.restore(np.full(len(self.meters), np.nan))

    def closed(self, seat: Seat) -> Steps[Bools]:
        """The closed branches, on which the two ends of every tie line agree."""
        branches, ties = self._area.grid.branches, self._area.graph.ties
        says = np.zeros((len(branches), 2))
        branch = self._area.meters.branch[self.meters]
        says[branch[self.readings == 0], 0] = says[branch[self.readings > 0], 1] = 1
        _, ours, which = np.intersect1d(
            branches.numbers, np.array([tie.branch for tie in ties], int), return_indices=True
        )
        # Before the third revision both ends share a place, and what ours says hides the same from the other.
        ends = 1 + (seat.revision >= THIRD_REVISION)
        end = np.array([ties[tie].to_area == self._area.name for tie in which], int) % ends
        shared = np.zeros((len(ties), ends, 2))
        shared[which, end] = says[ours]
        shared = (yield from agree(seat, maxima=shared.ravel())).maxima.reshape(shared.shape)
        heard = shared[which].sum(axis=1) - says[ours]
        if self._heard is not None:
            missing = set(self._area.missing)
            is_gone = np.array([bool(missing & {ties[tie].from_area, ties[tie].to_area}) for tie in which])
            heard[is_gone] = self._heard[is_gone]
        self._heard = heard if heard.any() else None
        says[ours] += heard
        closed: Bools = (says[:, 0] == 0) & (branches.closed | (says[:, 1] > 0))
        return closed
