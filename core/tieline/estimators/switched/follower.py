"""An algorithm on the buses of one lineup after another."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator, Settings
from tieline.estimators.switched.forming import Formed, Former
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea
from tieline.measurements.meters import Frame
from tieline.stations.operation import Lineup


@declared
class Rewiring(NamedTuple):
    """Whether the buses must be formed anew."""

    due: AnyArea


class Running(NamedTuple):
    """An estimator, and the buses that it was made for."""

    formed: Formed
    estimator: AreaEstimator[Any]

    def frame(self, frame: Frame, lineup: Lineup) -> Frame:
        """For the estimator, from one of the file's meters."""
        values = np.where(np.isnan(lineup.settings), frame.values, lineup.settings)
        return self.formed.reduction.frame(replace(frame, values=values))

    def outline(self, frame: Frame, lineup: Lineup, *, assessed: bool) -> Steps[tuple[Estimate, int]]:
        """A frame's estimate in the file's nodes, without flows, and how many readings the algorithm has dropped."""
        step = self.estimator.assessed_step if assessed else self.estimator.step
        inner = yield from step(self.frame(frame, lineup))
        return self.formed.expansion.outline(inner, frame, lineup.settings), len(inner.dropped)


class Follower:
    """The estimator is built anew in all areas when a switch or a tap has moved in any, and inherits what it can."""

    def __init__(self, former: Former, algorithm: type[AreaEstimator[Any]], settings: Settings) -> None:
        self._former, self._algorithm, self._settings = former, algorithm, settings
        self.running: Running | None = None
        self._key = b""

    def follow(self, lineup: Lineup, *, inherits: bool = True) -> Steps[Running]:
        """All areas call this together. A filter that has just used a frame on the wrong buses `inherits` nothing."""
        is_due = not self.running or self._key != self._key_of(lineup)
        if (yield from all_reduce(self._former.area.group, Rewiring(is_due))).due or not self.running:
            formed = yield from self._former.formed(lineup, self._algorithm, self._settings)
            estimator = self._algorithm.create(formed.area, self._settings)
            if self.running and inherits:
                estimator.inherit(self.running.estimator)
            self.running = Running(formed, estimator)
            self._key = self._key_of(lineup)
        return self.running

    def restart(self) -> None:
        """Forget the readings so far."""
        if self.running:
            self.running.estimator.restart()

    def _key_of(self, lineup: Lineup) -> bytes:
        """The status of a line is the algorithm's own affair, unless switches have joined its ends."""
        assert self.running is not None
        wiring, looped = self._former.wiring, self.running.formed.reduction.looped
        switches, is_read = lineup.closed & (wiring.is_switch | wiring.is_tie_switch), ~np.isnan(lineup.settings)
        on_ties = is_read & np.append(wiring.is_tie_switch, False)[wiring.meters.branch]
        parts = switches, on_ties, lineup.closed[looped], lineup.settings[self._former.taps.meters]
        return b"".join(part.tobytes() for part in parts)
