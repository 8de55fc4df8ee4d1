"""Weighted least squares on the DC model."""

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Complexes, Floats, wrapped
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.estimators.least_squares.precision import Precision
from tieline.estimators.least_squares.settings import LeastSquaresSettings
from tieline.estimators.wls import Wls
from tieline.linalg.assembly import times, transposed_times
from tieline.measurements.dc_model import DcModel, check_reactances, dc_meters
from tieline.measurements.meters import Meters
from tieline.measurements.ports import Ports


class _DcTerm(MeterTerm):
    angles_only = is_linear = True

    def __init__(self, ports: Ports, meters: Meters) -> None:
        super().__init__(ports, meters)
        self._usable = dc_meters(meters)
        self._model = DcModel(ports)

    def readable(self, present: Bools) -> Bools:
        return present & self._usable

    def weigh(self, used: Bools, stds: Floats, precision: Precision) -> None:
        super().weigh(used, stds, precision)
        self._model = DcModel(self.ports)
        self.jacobian = self._model.jacobian

    def values(self, state: Floats) -> Floats:
        values = times(*self.ports.groups, self.jacobian, state)
        values[:, 0] += self._model.offset
        return values

    def flows(self, state: Floats, seen: Bools) -> Complexes:
        """An estimate's angles are wrapped, which would put a whole turn across some branches."""
        return self._model.flows(np.where(seen, state[:, 1], np.nan)).astype(complex)

    def derivatives(self, ports: Ports, state: Floats) -> Floats:
        return DcModel(ports).jacobian

    def gradient(self, state: Floats, *, coarse: bool = False) -> tuple[float, Floats]:
        self.residual = self.reading - self.values(state)
        self.residual[:, 1] = wrapped(self.residual[:, 1])
        weighted = self._weights(coarse)[0] * self.residual
        gradient = transposed_times(*self.ports.groups, self.jacobian, weighted, len(state))
        return float(np.vdot(weighted, self.residual)), gradient

    def linearize(self, state: Floats, *, coarse: bool = False) -> Floats:
        """The Jacobian is constant."""
        return self._weights(coarse)[0]


class Dc(Wls):
    """Uses the `p` and `va` readings. Every magnitude is 1 pu."""

    model = _DcTerm

    @classmethod
    def check(cls, area: Area, settings: LeastSquaresSettings) -> None:
        check_reactances(area.grid)
