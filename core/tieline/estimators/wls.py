"""AC weighted least squares, exact on any area graph."""

from collections.abc import Mapping
from typing import ClassVar, TypeVar

from tieline.area import Area
from tieline.arrays import Array
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator
from tieline.estimators.least_squares.rejection import Rejection
from tieline.estimators.least_squares.settings import IterationSettings, LeastSquaresSettings
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps
from tieline.measurements.meters import Frame

FrameSettings = TypeVar("FrameSettings", bound=IterationSettings)


class FrameEstimator(AreaEstimator[FrameSettings]):
    """Each frame on its own. The last frame's state is only the start of the iteration."""

    solver_type: ClassVar[type[Solver]] = Solver
    overlaps = True

    def __init__(self, area: Area, settings: FrameSettings) -> None:
        super().__init__(area, settings)
        self.solver = self.solver_type(area, settings)

    def restart(self) -> None:
        self.solver.restart()

    def snapshot(self) -> Mapping[str, Array]:
        return self.solver.survey.switches.snapshot()

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self.solver.survey.switches.resume(snapshot)

    def take_over(self, previous: AreaEstimator[FrameSettings]) -> None:
        """Not what it has heard of the neighbours' switches: it may not have asked yet, and each lane asks itself."""
        self.solver.survey.switches.restore(previous.snapshot()["switches"])


class Wls(FrameEstimator[LeastSquaresSettings]):
    """The least sum of squared weighted residuals, with exact deviations and a test for bad data."""

    settings_type = LeastSquaresSettings

    def step(self, frame: Frame) -> Steps[Estimate]:
        return self.solver.opened(frame, self._solve)

    def _solve(self, _switched: bool) -> Steps[Estimate]:
        return (
            Rejection(self.solver, self.settings.threshold).clean() if self.settings.bad_data else self.solver.solve()
        )

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        if not estimate.converged:
            return estimate
        if estimate.state_std is None:
            estimate = yield from self.solver.assess(estimate)
        return (yield from self.solver.label_critical(estimate))
