"""The filter without neighbours: each area uses only the readings that involve its own buses alone."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tieline.analysis.switching import Switches
from tieline.area import Area, split_group
from tieline.arrays import Array
from tieline.estimates import BusStatus, Estimate
from tieline.estimators.base import AreaEstimator
from tieline.estimators.map.filter import MapFilter, check_dense_size
from tieline.estimators.map.settings import FilterSettings, MapSettings
from tieline.exchange.messages import Steps
from tieline.measurements.averaging import Pacer
from tieline.measurements.meters import Frame, MeterType

_ISOLATED, _DEAD = np.uint8(BusStatus.ISOLATED), np.uint8(BusStatus.DEAD)
_NO_REFERENCE, _UNOBSERVABLE = np.uint8(BusStatus.NO_REFERENCE), np.uint8(BusStatus.UNOBSERVABLE)


class LocalFilter(AreaEstimator[FilterSettings]):
    """The MAP filter on the area with its tie lines cut."""

    settings_type = FilterSettings

    def __init__(self, area: Area, settings: FilterSettings) -> None:
        super().__init__(area, settings)
        branches, meters = area.grid.branches, area.meters
        self._ties = area.zones[branches.from_bus] != area.zones[branches.to_bus]
        self._has_ties = bool(self._ties.any())
        may_close = branches.closed.copy()
        may_close[meters.branch[meters.types == MeterType.STATUS]] = True
        self._border = np.isin(np.arange(len(area.zones)), branches.ends()[self._ties & may_close])
        injection = (meters.branch < 0) & (meters.types > MeterType.VA)
        self._edge_meters = np.append(self._ties, False)[meters.branch] | (injection & self._border[meters.bus])
        cut = replace(area.grid, branches=replace(branches, closed=branches.closed & ~self._ties))
        group = split_group(area.name, cut, replace(area.graph, ties=())).limited_to(area.group.capabilities)
        alone = replace(area, grid=cut, group=group)
        self._switches = Switches(area)
        self._filter = MapFilter(alone, MapSettings(**settings.model_dump()))

    @classmethod
    def check(cls, area: Area, settings: FilterSettings) -> None:
        check_dense_size(area, settings.prior)

    def pacer(self) -> Pacer:
        return self._filter.pacer()

    def step(self, frame: Frame) -> Steps[Estimate]:
        estimate = yield from self._filter.assessed_step(frame.without(self._edge_meters))
        self._switches.read(frame)
        closed = self._switches.closed()
        status, warnings = estimate.bus_status, estimate.warnings
        cut_off = self._border & ((status == _ISOLATED) | (status == _DEAD))
        if self._has_ties and np.count_nonzero(status[: self.area.own] == _NO_REFERENCE):
            warnings += ("An area with no angle reference has angles of its own, so its tie-line flows mean nothing.",)
        return estimate.amended(
            frame=frame,
            bus_status=np.where(cut_off, _UNOBSERVABLE, status),
            closed=np.where(self._ties, closed, estimate.closed),
            warnings=warnings,
        )

    def with_power_deviations(self, estimate: Estimate) -> Estimate:
        """It knows nothing of what flows on its tie lines."""
        estimate = self._filter.with_power_deviations(estimate)
        if estimate.flow_std is not None and estimate.injection_std is not None:
            estimate.flow_std[self._ties] = estimate.injection_std[self._border] = np.nan
        return estimate

    def restart(self) -> None:
        self._filter.restart()
        self._switches.forget()

    def interrupt(self, period: float) -> None:
        self._filter.interrupt(period)

    def snapshot(self) -> Mapping[str, Array]:
        return {**self._filter.snapshot(), "tie_switches": self._switches.readings.copy()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._filter.restore(snapshot)
        self._switches.restore(snapshot.get("tie_switches", snapshot["switches"]))
