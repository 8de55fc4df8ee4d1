"""AC weighted least squares, exact on any area graph."""

from collections.abc import Mapping
from typing import ClassVar, TypeVar

from tieline.area import Area
from tieline.arrays import Array
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.estimators.least_squares.method import Method
from tieline.estimators.least_squares.rejection import Rejection
from tieline.estimators.least_squares.settings import IterationSettings, LeastSquaresSettings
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
        self.solver = Solver(area, settings, self.model, self.method)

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

    def step(self, frame: Frame) -> Steps[Estimate]:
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
