"""An estimator beside which each frame is examined on its own, without a filter's memory."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Array
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator
from tieline.estimators.diagnosis.examiner import Examiner
from tieline.estimators.diagnosis.hypotheses import (
    Change,
    amended_branches,
    amended_frame,
    overruled,
    with_own_readings,
)
from tieline.estimators.least_squares.settings import LeastSquaresSettings, ModelErrors
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Capability
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea
from tieline.measurements.averaging import Pacer
from tieline.measurements.meters import Frame, MeterType
from tieline.model_errors import Action, distinct


@declared
class ModelChanged(NamedTuple):
    """Whether any area's corrections differ from those of the last frame."""

    any: AnyArea


def suspects_model(area: Area, settings: LeastSquaresSettings) -> bool:
    """Whether the search for bad data also looks for errors of the model."""
    return settings.suspects_model and area.group.can(Capability.MODEL_ERRORS)


class Examined(AreaEstimator[LeastSquaresSettings]):
    """With `model_errors=correct`, the estimator is made anew on the corrected model, and keeps its memory."""

    def __init__(
        self,
        area: Area,
        settings: LeastSquaresSettings,
        new_estimator: Callable[[Area], AreaEstimator[Any]],
        new_solver: Callable[[], Solver],
    ) -> None:
        super().__init__(area, settings)
        self._new_estimator, self.inner = new_estimator, new_estimator(area)
        self._solver = new_solver()
        self._examiner = Examiner(self._solver, settings.threshold, new_solver)
        self._changes: list[Change] = []  # those that `inner` has
        self._period: float | None = None  # after an interruption
        self._last: Estimate | None = None

    def pacer(self) -> Pacer:
        return self.inner.pacer()

    def step(self, frame: Frame) -> Steps[Estimate]:
        yield from self._examiner.step(frame)
        if self.settings.model_errors == ModelErrors.CORRECT:
            yield from self._follow(self._examiner.corrections.changes)
        if self._period is not None:
            self.inner.interrupt(self._period)
        self._period, self._last = None, (yield from self.inner.step(self._amended(frame)))
        return self._reported(self._last, frame)

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        assert self._last is not None
        return self._reported((yield from self.inner.assess(self._last)), estimate.frame)

    def with_power_deviations(self, estimate: Estimate) -> Estimate:
        """None beside a corrected value, as the filter takes that for certain."""
        assert self._last is not None
        if any(change.hypothesis.aspect.parameters for change in self._changes):
            return estimate
        inner = self.inner.with_power_deviations(self._last)
        return estimate.amended(flow_std=inner.flow_std, injection_std=inner.injection_std)

    def restart(self) -> None:
        self._examiner.restart()
        self._solver.restart()
        self.inner.restart()

    def snapshot(self) -> Mapping[str, Array]:
        return {**self.inner.snapshot(), **self._solver.analysis.switches.snapshot()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self.inner.restore(snapshot)
        self._solver.analysis.switches.resume(snapshot)

    def take_over(self, previous: AreaEstimator[Any]) -> None:
        assert isinstance(previous, Examined)
        self.inner.take_over(previous.inner)
        self._solver.analysis.switches.restore(previous.inner.snapshot()["switches"])

    def inherit(self, previous: AreaEstimator[Any]) -> None:
        assert isinstance(previous, Examined)
        self.inner.inherit(previous.inner)

    def interrupt(self, period: float) -> None:
        self._period = period

    def _follow(self, changes: list[Change]) -> Steps[None]:
        is_same = len(changes) == len(self._changes) and all(map(operator.is_, changes, self._changes))
        if (yield from all_reduce(self.area.group, ModelChanged(not is_same))).any:
            branches, statuses = amended_branches(self.area.grid.branches, changes), overruled(changes)
            closed = branches.closed.copy()
            closed[list(statuses)] = list(statuses.values())
            snapshot = self.snapshot()
            self.inner = self._new_estimator(
                replace(self.area, grid=replace(self.area.grid, branches=replace(branches, closed=closed)))
            )
            self.inner.restore(snapshot)
            self._changes = changes

    def _amended(self, frame: Frame) -> Frame:
        """Without the offsets, and with the statuses that the readings show."""
        frame, meters = amended_frame(self.area, frame, self._changes), self.area.meters
        for branch, is_closed in overruled(self._changes).items():
            switches = (meters.types == MeterType.STATUS) & (meters.branch == branch)
            frame = replace(frame, values=np.where(switches, float(is_closed), frame.values))
        return frame

    def _reported(self, estimate: Estimate, frame: Frame) -> Estimate:
        is_corrected = self.settings.model_errors == ModelErrors.CORRECT
        findings = distinct(self._examiner.corrections.findings(Action.CORRECTED if is_corrected else Action.REPORTED))
        if not self._changes:
            return estimate.amended(findings=findings)
        flows = self.inner.area.grid.branches.flows(estimate.voltage, estimate.closed)
        return with_own_readings(estimate, frame).amended(flows=flows, findings=findings)


def examined_filter(
    kind: Callable[[Area, Any], AreaEstimator[Any]], area: Area, settings: LeastSquaresSettings
) -> AreaEstimator[Any]:
    """A filter on the AC model, with an examination beside it if the settings ask for one."""
    if not suspects_model(area, settings):
        return kind(area, settings)
    return Examined(area, settings, lambda amended: kind(amended, settings), lambda: Solver(area, settings))
