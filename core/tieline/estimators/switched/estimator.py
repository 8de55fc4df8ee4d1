"""An algorithm at work on substations: frames come in, and estimates go out, in the file's nodes and switches."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tieline.area import Area
from tieline.arrays import Array
from tieline.errors import listed
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator, Settings
from tieline.estimators.switched.follower import Follower, Running
from tieline.estimators.switched.forming import Former
from tieline.estimators.switched.inquiry import Inquiry
from tieline.exchange.messages import Steps
from tieline.measurements.averaging import Averager, Pacer
from tieline.measurements.meters import Frame, MeterType
from tieline.stations.operation import Lineup
from tieline.stations.unfed import unfed_warnings

_INNER = "formed_"  # before the names in the algorithm's own snapshot


class SwitchedEstimator(AreaEstimator[Any]):
    """A status or a position holds until its next reading."""

    def __init__(self, area: Area, settings: Settings, algorithm: type[AreaEstimator[Any]]) -> None:
        super().__init__(area, settings)
        former = Former(area)
        self._follower, self._inquiry = Follower(former, algorithm, settings), Inquiry.of(former, algorithm, settings)
        self._statuses, self._taps = np.flatnonzero(area.meters.types == MeterType.STATUS), former.taps
        self._held = np.full(len(area.meters), np.nan)  # the last reading of each status and tap
        self._last: tuple[Running, Lineup, Estimate] | None = None  # with the algorithm's own estimate
        self._notes: tuple[str, ...] = ()
        self._snapshot: Mapping[str, Array] = {}  # until there is an estimator to take it
        self._interruption: float | None = None

    def pacer(self) -> Pacer:
        period = getattr(self.settings, "scada_period", None)
        return Pacer() if period is None else Averager(self.area.meters, period)

    def step(self, frame: Frame) -> Steps[Estimate]:
        return self._examined(frame, assessed=False)

    def assessed_step(self, frame: Frame) -> Steps[Estimate]:
        return self._examined(frame, assessed=True)

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        assert self._last is not None
        running, lineup, inner = self._last
        self._last = running, lineup, (yield from running.estimator.assess(inner))
        return self._reported(self._expanded(estimate.frame))

    def with_power_deviations(self, estimate: Estimate) -> Estimate:
        assert self._last is not None
        running, _, inner = self._last
        return running.formed.expansion.with_power_deviations(estimate, running.estimator.with_power_deviations(inner))

    def _examined(self, frame: Frame, *, assessed: bool) -> Steps[Estimate]:
        self._read(frame)
        reported, inquiry = Lineup.read(self.area.grid, self.area.meters, self._held), self._inquiry
        if inquiry is None:
            return self._reported((yield from self._estimate(frame, reported, assessed=assessed)))
        yield from inquiry.open(frame, reported)
        estimate = yield from self._estimate(frame, inquiry.lineup, assessed=assessed)
        while self._last and (yield from inquiry.search(estimate, self._last[0].formed.reduction.sections)):
            if inquiry.corrects:
                yield from self._follower.follow(inquiry.lineup, inherits=False)
                estimate = yield from self._estimate(frame, inquiry.lineup, assessed=assessed)
        return self._reported(estimate)

    def _estimate(self, frame: Frame, lineup: Lineup, *, assessed: bool) -> Steps[Estimate]:
        running = yield from self._follower.follow(lineup)
        self._resume(running)
        step = running.estimator.assessed_step if assessed else running.estimator.step
        self._last = running, lineup, (yield from step(running.frame(frame, lineup)))
        return self._expanded(frame)

    def _expanded(self, frame: Frame) -> Estimate:
        assert self._last is not None
        running, lineup, inner = self._last
        estimate = running.formed.expansion.estimate(inner, frame, lineup.settings)
        unfed = unfed_warnings(running.formed.reduction.sections, estimate)
        return estimate.amended(warnings=estimate.warnings + self._notes + unfed)

    def _reported(self, estimate: Estimate) -> Estimate:
        return self._inquiry.reported(estimate) if self._inquiry else estimate

    def _read(self, frame: Frame) -> None:
        taps, positions = self._taps, frame.values[self._taps.meters]
        is_beyond = (positions < taps.lowest) | (positions > taps.highest)
        read = np.append(self._statuses, taps.meters[~is_beyond])
        read = read[~np.isnan(frame.values[read])]
        self._held[read] = frame.values[read]
        self._notes = ()
        if ids := self.area.meters.ids[taps.meters[is_beyond]].tolist():
            self._notes = (
                f"Meter {listed(ids)} reads a position that its table does not have, so the last one holds.",
            )

    def _resume(self, running: Running) -> None:
        """Pass on what we were told while there was no estimator."""
        snapshot = self._snapshot
        if snapshot and np.array_equal(snapshot.get("digest", ()), running.formed.digest):
            own = {name.removeprefix(_INNER): array for name, array in snapshot.items() if name.startswith(_INNER)}
            if own:
                running.estimator.restore(own)
        if self._interruption is not None:
            running.estimator.interrupt(self._interruption)
        self._snapshot, self._interruption = {}, None

    def restart(self) -> None:
        self._held[:] = np.nan
        self._follower.restart()
        if self._inquiry:
            self._inquiry.restart()

    def snapshot(self) -> Mapping[str, Array]:
        own = {"switches": self._held[self._statuses], "taps": self._held[self._taps.meters]}
        if not (running := self._follower.running):
            return {**self._snapshot, **own}
        inner = {_INNER + name: array for name, array in running.estimator.snapshot().items()}
        return own | inner | {"digest": running.formed.digest}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._held[self._statuses] = snapshot["switches"]
        self._held[self._taps.meters] = snapshot.get("taps", np.nan)
        self._snapshot = snapshot

    def interrupt(self, period: float) -> None:
        self._interruption = period

    def take_over(self, previous: AreaEstimator[Any]) -> None:
        assert isinstance(previous, SwitchedEstimator)
        self._held[:] = previous._held
