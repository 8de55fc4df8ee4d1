"""Belief propagation on the AC model itself, with every message taken for a Gaussian."""

from collections.abc import Mapping

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats
from tieline.estimators.bp import native
from tieline.estimators.bp.failures import Failure
from tieline.estimators.bp.frames import Propagation
from tieline.estimators.bp.gn_bp import GnBp
from tieline.estimators.bp.graph import FactorGraph, Motion
from tieline.estimators.bp.schedule import End, within
from tieline.estimators.bp.settings import AcSettings, GnSettings, RootPrior
from tieline.estimators.bp.tangent import ac_residual, linearize_ac
from tieline.exchange.messages import Steps
from tieline.measurements.functions import POWER
from tieline.measurements.meters import Frame
from tieline.measurements.ports import Ports

_ROUGH, _NEAR, _ROUGH_STEPS = 1e-4, 1e-2, 6


class NativeGraph(FactorGraph):
    """A graph whose factors are not linear. Of its tangent, only the direct readings make use."""

    affine_below = 1e-4

    def read(self, ports: Ports, reading: Floats, prior: Floats) -> None:
        """Set the readings, and the state that chooses between roots."""
        port, row = np.divmod(self.row, 2)
        kind = np.where(ports.family[port] == POWER, native.ACTIVE, native.MAGNITUDE) + row
        self._physics = native.Physics(
            np.where(self.direct, native.DIRECT, kind).astype(np.uint8),
            reading.ravel()[self.row],
            ports.admittance[self.term],
            self.variable.astype(np.uint32),
            prior.flatten(),
        )

    def from_factors(self) -> None:
        native.from_factors(self._physics, self.factors, self.messages, self.damped)
        self.damped = True

    def motion(self, earlier: Floats) -> Motion:
        """A message counts by its share in the marginal: the root of one that says nearly nothing is ill-defined."""
        edges = len(self.variable)
        before, now, marginal = earlier[:edges], self.messages.to_variable[:edges], self.messages.marginal
        variance = marginal[self.variable, 0]
        means = np.abs(now[:, 1] - before[:, 1]) * np.maximum(now[:, 0], before[:, 0]) * variance
        precisions = np.abs(now[:, 0] - before[:, 0]) * variance
        return Motion.of(means.max(initial=0), precisions.max(initial=0), np.abs(marginal[:, 1]).max())

    def iterate(self, count: int) -> None:
        for _ in range(count):
            self.from_factors()
            self.from_variables()


class AcBp(Propagation[AcSettings]):
    """An approximation, which is the nearer to `wls` the less noise there is."""

    settings_type = AcSettings
    graph: NativeGraph

    def new_graph(self, rows: Bools) -> NativeGraph:
        return NativeGraph(self.area, self.ports, self.scheduler.border, rows, self.pattern(), self.settings.damping())

    def converge(self) -> Steps[Failure | None]:
        graph, scheduler = self.graph, self.scheduler
        self.anchor()
        if self.settings.prior == RootPrior.ROUGH and (yield from self._rough_prior()) == End.DIVERGED:
            return Failure.DIVERGED
        linearize_ac(graph, self.ports, self.state, self.reading, self.variance)
        graph.read(self.ports, self.reading, self.state)
        if self.is_new and self.settings.prior == RootPrior.START:
            yield from scheduler.begin(graph)
        end = yield from scheduler.run(graph, within(self.settings.tolerance))
        if end != End.SETTLED:
            return Failure.DIVERGED if end == End.DIVERGED else Failure.SLOW
        yield from self.advance(graph)
        linearize_ac(graph, self.ports, self.state, self.reading, self.variance)
        return None

    def _rough_prior(self) -> Steps[End]:
        """Stand in for the thesis's historical data, with messages that roughly solve a few tangents."""
        tangent = super().new_graph(self.graph.rows)
        tangent.variables.local[:] = self.graph.variables.local
        for step in range(_ROUGH_STEPS):
            linearize_ac(tangent, self.ports, self.state, self.reading, self.variance, coarse=True)
            if not step:
                yield from self.scheduler.begin(tangent)
            if (end := (yield from self.scheduler.run(tangent, within(_ROUGH)))) == End.DIVERGED:
                break
            if (yield from self.advance(tangent)) < _NEAR:
                break
        for ours, theirs in zip(self.graph.messages, tangent.messages, strict=True):
            ours[:] = theirs
        return end

    def residual(self) -> Floats:
        return ac_residual(self.ports, self.state, self.reading)

    @classmethod
    def diagnose(cls, area: Area, frame: Frame, settings: AcSettings) -> Mapping[str, str | float]:
        """The lines of `gn-bp`. They are a guide only, since these messages follow no linear recursion."""
        lines = GnBp.diagnose(area, frame, GnSettings(**settings.model_dump(exclude={"prior"})))
        return {**lines, "note": "these are for the linearized model, and only a guide to ac-bp"}
