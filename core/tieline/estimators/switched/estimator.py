"""An algorithm at work on substations: frames come in, and estimates go out, in the file's nodes and switches."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools
from tieline.errors import listed
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator, Settings
from tieline.estimators.switched.forming import Formed, Former
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea
from tieline.measurements.averaging import Averager, Pacer
from tieline.measurements.meters import Frame, MeterType
from tieline.stations.operation import closed_by

_INNER = "formed_"  # before the names in the algorithm's own snapshot


@declared
class Rewiring(NamedTuple):
    """Whether the buses must be formed anew."""

    due: AnyArea


class _Running(NamedTuple):
    key: bytes  # of the switches and taps
    formed: Formed
    estimator: AreaEstimator[Any]


class SwitchedEstimator(AreaEstimator[Any]):
    """The algorithm is built anew in all areas when a switch or a tap has moved in any, and inherits what it can.

    A status or a position holds until its next reading.
    """

    def __init__(self, area: Area, settings: Settings, algorithm: type[AreaEstimator[Any]]) -> None:
        super().__init__(area, settings)
        self._algorithm, self._former = algorithm, Former(area, algorithm, settings)
        self._statuses, self._taps = np.flatnonzero(area.meters.types == MeterType.STATUS), self._former.taps
        self._held = np.full(len(area.meters), np.nan)  # the last reading of each status and tap
        self._running: _Running | None = None
        self._last: Estimate | None = None  # the algorithm's
        self._notes: tuple[str, ...] = ()
        self._snapshot: Mapping[str, Array] = {}  # until there is an estimator to take it
        self._interruption: float | None = None

    def pacer(self) -> Pacer:
        period = getattr(self.settings, "scada_period", None)
        return Pacer() if period is None else Averager(self.area.meters, period)

    def step(self, frame: Frame) -> Steps[Estimate]:
        return self._estimate(frame, assessed=False)

    def assessed_step(self, frame: Frame) -> Steps[Estimate]:
        return self._estimate(frame, assessed=True)

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        assert self._running is not None
        assert self._last is not None
        self._last = yield from self._running.estimator.assess(self._last)
        return self._expanded(estimate.frame)

    def with_power_deviations(self, estimate: Estimate) -> Estimate:
        assert self._running is not None
        assert self._last is not None
        inner = self._running.estimator.with_power_deviations(self._last)
        return self._running.formed.expansion.with_power_deviations(estimate, inner)

    def _estimate(self, frame: Frame, *, assessed: bool) -> Steps[Estimate]:
        self._read(frame)
        running = yield from self._follow(closed_by(self.area.grid, self.area.meters, self._held))
        values = np.where(np.isnan(self._held), frame.values, self._held)
        inner = running.formed.reduction.frame(replace(frame, values=values))
        self._last = yield from (running.estimator.assessed_step if assessed else running.estimator.step)(inner)
        return self._expanded(frame)

    def _expanded(self, frame: Frame) -> Estimate:
        assert self._running is not None
        assert self._last is not None
        estimate = self._running.formed.expansion.estimate(self._last, frame, self._held)
        return estimate.amended(warnings=estimate.warnings + self._notes)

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

    def _key(self, closed: Bools) -> bytes:
        """The status of a line is the algorithm's own affair, unless switches have joined its ends."""
        looped = self._running.formed.reduction.looped if self._running else np.zeros(0, np.int64)
        switches = closed & self._former.wiring.is_switch
        return b"".join([switches.tobytes(), closed[looped].tobytes(), self._held[self._taps.meters].tobytes()])

    def _follow(self, closed: Bools) -> Steps[_Running]:
        is_due = not self._running or self._running.key != self._key(closed)
        if (yield from all_reduce(self.area.group, Rewiring(is_due))).due or not self._running:
            formed = yield from self._former.formed(closed, self._held)
            estimator = self._algorithm.create(formed.area, self.settings)
            if self._running:
                estimator.inherit(self._running.estimator)
            self._running = _Running(b"", formed, estimator)
            self._running = self._running._replace(key=self._key(closed))
        running, snapshot = self._running, self._snapshot
        if np.array_equal(snapshot.get("digest", ()), running.formed.digest):
            own = {name.removeprefix(_INNER): array for name, array in snapshot.items() if name.startswith(_INNER)}
            if own:
                running.estimator.restore(own)
        if self._interruption is not None:
            running.estimator.interrupt(self._interruption)
        self._snapshot, self._interruption = {}, None
        return running

    def restart(self) -> None:
        self._held[:] = np.nan
        if self._running:
            self._running.estimator.restart()

    def snapshot(self) -> Mapping[str, Array]:
        own = {"switches": self._held[self._statuses], "taps": self._held[self._taps.meters]}
        if not self._running:
            return {**self._snapshot, **own}
        inner = {_INNER + name: array for name, array in self._running.estimator.snapshot().items()}
        return own | inner | {"digest": self._running.formed.digest}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._held[self._statuses], self._held[self._taps.meters] = snapshot["switches"], snapshot["taps"]
        self._snapshot = snapshot

    def interrupt(self, period: float) -> None:
        self._interruption = period

    def take_over(self, previous: AreaEstimator[Any]) -> None:
        assert isinstance(previous, SwitchedEstimator)
        self._held[:] = previous._held
