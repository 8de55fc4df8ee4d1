"""Linear least squares on PMU phasors.

The unknowns are rectangular, in axes that lie along and across each bus's last voltage. In those axes the gain
matrix does not notice when all phasors turn together, and the covariance is that of (vm, va).

The factor is kept while no phasor's weight matrix has changed by more than 10%, and the answer is corrected
iteratively, so the result is the same either way. Deviations need a fresh factor, which then serves the solve too.
"""

from tieline.area import Area
from tieline.estimates import Estimate
from tieline.estimators.least_squares.settings import LeastSquaresSettings
from tieline.estimators.linear.direct import Direct
from tieline.estimators.linear.phasor_term import PhasorTerm
from tieline.estimators.linear.steady import SteadyStep
from tieline.estimators.wls import Wls
from tieline.exchange.messages import Steps
from tieline.measurements.meters import Frame
from tieline.measurements.phasor_model import check_pairs
from tieline.measurements.ports import Ports


class Linear(Wls):
    """Uses the phasors that have both magnitude and angle. Other readings are reported as unused."""

    model = PhasorTerm
    method = Direct

    def __init__(self, area: Area, settings: LeastSquaresSettings) -> None:
        super().__init__(area, settings)
        self._routine: Estimate | None = None  # the last, if its frame brought nothing new
        self._prepared: SteadyStep | None = None

    def step(self, frame: Frame) -> Steps[Estimate]:
        return self._step(frame, assessment=self.settings.bad_data)

    def assessed_step(self, frame: Frame) -> Steps[Estimate]:
        before = self.solver.problem
        estimate = yield from self.assess((yield from self._step(frame, assessment=True)))
        if self.solver.problem is before and not self.settings.bad_data:
            self._routine = estimate
        return estimate

    def prepared_step(self) -> SteadyStep | None:
        if self._routine is None or not SteadyStep.can_follow(self.solver, self._routine):
            return None
        if not (self._prepared and self._prepared.holds):
            self._prepared = SteadyStep(self.solver, self._routine)
        self._prepared.expect_like(self._routine)
        return self._prepared

    @classmethod
    def check(cls, area: Area, settings: LeastSquaresSettings) -> None:
        check_pairs(Ports(area.grid, area.meters), area.meters)

    def _step(self, frame: Frame, *, assessment: bool) -> Steps[Estimate]:
        assert isinstance(self.solver.method, Direct)
        self._routine = None
        self.solver.method.expect(assessment=assessment)
        return super().step(frame)
