"""Belief propagation on the DC model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Floats
from tieline.estimates import Estimate
from tieline.estimators.bp.anchors import check_tie_switches, with_anchors
from tieline.estimators.bp.dc_factors import dc_residual
from tieline.estimators.bp.graph import FactorGraph
from tieline.estimators.bp.linearized import Linearized
from tieline.estimators.bp.real_time import RealTime
from tieline.estimators.bp.settings import DcSettings
from tieline.exchange.messages import Steps
from tieline.measurements.dc_model import DcModel, check_reactances, dc_meters
from tieline.measurements.meters import Frame


class DcBp(Linearized[DcSettings]):
    """Reaches the optimum of `dc`, from the `p` and `va` readings. With `real_time`, it follows them as they come."""

    settings_type = DcSettings
    parts = (1,)

    def __init__(self, area: Area, settings: DcSettings) -> None:
        super().__init__(area, settings)
        self.real_time = RealTime(area, settings) if settings.real_time else None

    @classmethod
    def check(cls, area: Area, settings: DcSettings) -> None:
        check_reactances(area.grid)
        if settings.real_time:
            check_tie_switches(area)

    @classmethod
    def prepare(cls, area: Area, settings: DcSettings) -> Steps[Area]:
        return with_anchors(area, settings) if settings.real_time else super().prepare(area, settings)

    def step(self, frame: Frame) -> Steps[Estimate]:
        if self.real_time:
            return (yield from self.real_time.step(frame))
        estimate = yield from super().step(frame)
        return (
            replace(estimate, flows=self.model.flows(estimate.state[:, 1]).astype(complex))
            if estimate.converged
            else estimate
        )

    def restart(self) -> None:
        super().restart()
        self.real_time = self.real_time and RealTime(self.area, self.settings)

    def snapshot(self) -> Mapping[str, Array]:
        return self.real_time.snapshot() if self.real_time else super().snapshot()

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        if self.real_time:
            self.real_time.restore(snapshot)
        else:
            super().restore(snapshot)

    def readable(self, present: Bools) -> Bools:
        return present & dc_meters(self.area.meters)

    def new_graph(self, rows: Bools) -> FactorGraph:
        self.model = DcModel(self.ports)
        return super().new_graph(rows)

    def pattern(self) -> Bools:
        return np.asarray(self.model.jacobian != 0)

    def linearize(self) -> None:
        """The model is linear, but which turn of 360 degrees an angle reading means depends on the state."""
        self.graph.weigh(self.variance)
        self.graph.linearize(self.model.jacobian, self.residual(), self.state)

    def residual(self) -> Floats:
        return dc_residual(self.ports, self.model, self.state, self.reading)
