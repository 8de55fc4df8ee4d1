"""AC weighted least squares, exact on any area graph."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, TypeVar

from tieline.area import Area
from tieline.arrays import Array, Floats, Ints
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator
from tieline.estimators.diagnosis.examined import Examined, suspects_model
from tieline.estimators.diagnosis.examiner import Examiner
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.estimators.least_squares.method import Method
from tieline.estimators.least_squares.rejection import Rejection
from tieline.estimators.least_squares.settings import IterationSettings, LeastSquaresSettings, ModelErrors
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps
from tieline.measurements.meters import Frame

FrameSettings = TypeVar("FrameSettings", bound=IterationSettings)


class FrameEstimator(AreaEstimator[FrameSettings]):
    """Each frame on its own. The last frame's state is only the start of the iteration."""

    model: ClassVar[type[MeterTerm]] = MeterTerm
    method: ClassVar[type[Method]] = Method
    overlaps = True

    def __init__(self, area: Area, settings: FrameSettings) -> None:
        super().__init__(area, settings)
        self.solver = self.new_solver(area, settings)

    @classmethod
    def new_solver(cls, area: Area, settings: IterationSettings) -> Solver:
        """One with this algorithm's model and method."""
        return Solver(area, settings, cls.model, cls.method)

    def restart(self) -> None:
        self.solver.restart()

    def snapshot(self) -> Mapping[str, Array]:
        return self.solver.analysis.switches.snapshot()

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self.solver.analysis.switches.resume(snapshot)

    def take_over(self, previous: AreaEstimator[FrameSettings]) -> None:
        """Not what it has heard of the neighbours' switches: it may not have asked yet, and each slot asks itself."""
        self.solver.analysis.switches.restore(previous.snapshot()["switches"])


class Wls(FrameEstimator[LeastSquaresSettings]):
    """The least sum of squared weighted residuals, with exact deviations and a test for bad data."""

    settings_type = LeastSquaresSettings

    def __init__(self, area: Area, settings: LeastSquaresSettings) -> None:
        super().__init__(area, settings)
        corrects = self._suspects_model(area, settings) and settings.model_errors == ModelErrors.CORRECT
        self._examiner = (
            Examiner(self.solver, settings.threshold, partial(self.new_solver, area, settings)) if corrects else None
        )

    @classmethod
    def create(cls, area: Area, settings: LeastSquaresSettings) -> AreaEstimator[Any]:
        if cls._suspects_model(area, settings) and settings.model_errors == ModelErrors.REPORT:
            return Examined(area, settings, lambda same: cls(same, settings), partial(cls.new_solver, area, settings))
        return cls(area, settings)

    @classmethod
    def _suspects_model(cls, area: Area, settings: LeastSquaresSettings) -> bool:
        """The DC model is never right, so its errors are not looked for."""
        return suspects_model(area, settings) and not cls.model.angles_only

    def restart(self) -> None:
        super().restart()
        if self._examiner:
            self._examiner.restart()

    def step(self, frame: Frame) -> Steps[Estimate]:
        if self._examiner:
            return (yield from self._examiner.step(frame))
        head = yield from self.solver.open(frame)
        if self.settings.bad_data:
            return (yield from Rejection(self.solver, self.settings.threshold).clean(head))
        return (yield from self.solver.solve(head))

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        if not estimate.converged:
            return estimate
        if estimate.state_std is None:
            estimate = yield from self.solver.assess(estimate)
        return (yield from self.solver.label_critical(estimate))

    def with_power_deviations(self, estimate: Estimate) -> Estimate:
        return self.solver.with_power_deviations(estimate, self._examiner.doubts if self._examiner else ())

    def flow_deviations(self, estimate: Estimate, branches: Ints) -> Floats | None:
        if self._examiner and self._examiner.doubts:
            return super().flow_deviations(estimate, branches)
        return self.solver.flow_deviations(estimate, branches)
