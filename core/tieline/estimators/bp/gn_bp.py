"""Gauss-Newton with each step solved by belief propagation."""

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.bp.linearized import Linearized
from tieline.estimators.bp.settings import GnSettings
from tieline.estimators.bp.tangent import ac_residual, linearize_ac
from tieline.estimators.least_squares.settings import LeastSquaresSettings
from tieline.exchange.inline import InlineNetwork


class GnBp(Linearized[GnSettings]):
    """Reaches the optimum of `wls`, from SCADA and PMU readings alike."""

    settings_type = GnSettings

    def inner_rule(self, step: int) -> tuple[float, int | None]:
        """The thesis's (5.29): 1e-2 for the first step, and a hundredth of that for each next one."""
        return 1e-2 ** min(step + 1, 10), self.settings.max_inner

    def linearize(self) -> None:
        linearize_ac(self.graph, self.ports, self.state, self.reading, self.variance, coarse=self.coarse)

    def probes(self) -> list[tuple[Floats, bool]]:
        """The start, and the optimum if `wls` finds it."""
        from tieline.estimators.wls import Wls

        direct = Wls(self.area, LeastSquaresSettings(reference=self.settings.reference))
        estimate = InlineNetwork().run({"": direct.step(self.frame)})[""]
        optimum = np.where(np.isnan(estimate.state), self.state, estimate.state)
        return super().probes() + [(optimum, False)] * estimate.converged

    def residual(self) -> Floats:
        return ac_residual(self.ports, self.state, self.reading)
