"""The meters' term of the sum of squares, for whole phasors in rectangular form."""

import math
from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Bools, Floats, Ints
from tieline.calls import Call, call
from tieline.compiled import kernel, lean_kernel
from tieline.estimators.least_squares import readout
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.estimators.least_squares.precision import Precision
from tieline.measurements import functions
from tieline.measurements.meters import Meters
from tieline.measurements.phasor_model import noise_radius, phasor_coefficients, whole_phasors
from tieline.measurements.ports import Ports


@kernel
def _drift(ports: Ints, now: Floats, then: Floats, aspect: Floats) -> float:
    """Phasors are (radius, angle), and radius times `aspect` is the ratio of their two deviations."""
    largest = 0.0
    for index, port in enumerate(ports):
        # The first port is a voltage, so this takes off the turn that all phasors share.
        turned = (now[port, 1] - then[port, 1]) - (now[ports[0], 1] - then[ports[0], 1])
        turned -= math.pi * np.rint(turned / math.pi)
        stretch = now[port, 0] * aspect[index]
        largest = max(largest, 2 * abs(now[port, 0] / then[port, 0] - 1) + abs(turned * (stretch - 1 / stretch)))
    return largest


@lean_kernel
def _noise_phasors(reading: Floats, least_radius: Floats, out: Floats) -> None:
    for port in range(len(out)):
        out[port, 0], out[port, 1] = max(abs(reading[port, 0]), least_radius[port]), reading[port, 1]


class PreparedTerm(NamedTuple):
    """A term's methods for one set of weights and one state, on arrays that are made once."""

    values: Floats  # the frame's, to be filled in
    gradient: Floats
    fitted: Floats
    read: list[Call]
    evaluate: Call  # writes `gradient`, and returns the cost
    linearize: Call
    fit: Call  # writes `fitted`


class PhasorTerm(MeterTerm):
    """Every port is read as a current that is projected on its measured phasor."""

    is_linear = pairs_readings = True

    def __init__(self, ports: Ports, meters: Meters) -> None:
        super().__init__(ports, meters)
        self._family = np.full(len(ports), functions.CURRENT, np.uint8)
        self._runs = functions.runs_of(ports.groups.starts, self._family)
        self._coefficients = phasor_coefficients(ports)
        self._least_radius = np.ones(len(ports))
        self._used = np.zeros(0, np.int64)
        self._aspect = np.zeros(0)
        self._linearized_at = self._at
        self._whole: tuple[bytes | None, Bools] = None, np.zeros(0, bool)  # the last answer of `readable`

    def readable(self, present: Bools) -> Bools:
        if (key := present.tobytes()) != self._whole[0]:
            self._whole = key, whole_phasors(self.ports, present)
        return self._whole[1]

    def completed(self, used: Bools) -> Bools:
        return whole_phasors(self.ports, used)

    def weigh(self, used: Bools, stds: Floats, precision: Precision) -> None:
        super().weigh(used, stds, precision)
        self._coefficients = phasor_coefficients(self.ports)
        self._least_radius = noise_radius(np.zeros(len(self.ports)), np.where(self.rows[:, 0], self.std[:, 0], 1.0))
        self._used = np.flatnonzero(self.rows[:, 0])
        self._aspect = np.sqrt(self.weight[self._used, 0] / self.weight[self._used, 1])

    def weight_drift(self) -> float:
        """About the largest relative change of a phasor's weight matrix."""
        return _drift(self._used, self._at, self._linearized_at, self._aspect)

    def gradient(self, state: Floats, *, coarse: bool = False) -> tuple[float, Floats]:
        out = np.empty(state.shape)
        return functions.gradient(*self._for_gradient(state, self._at, self.reading, out)), out

    def linearize(self, state: Floats, *, coarse: bool = False) -> Floats:
        functions.jacobian(*self._for_jacobian(state, self._at))
        self._linearized_at = self._at
        return self.weight

    def step_weights(self, state: Floats, *, coarse: bool) -> Floats:
        return self.linearize(state)

    def prepared(self, state: Floats) -> PreparedTerm:
        """It holds until the next `weigh`. It has readings of its own, none of them exact."""
        values, fitted = np.empty((2, len(self._values)))
        reading, at = np.empty((2, *self.rows.shape))
        gradient = np.empty(state.shape)
        read = [
            call(functions.pick, values, self._meter_of_row, 0.0, reading.ravel()),
            call(_noise_phasors, reading, self._least_radius, at),
        ]
        evaluate = call(functions.gradient, *self._for_gradient(state, at, reading, gradient))
        linearize = call(functions.jacobian, *self._for_jacobian(state, at))
        fit = call(readout.fitted_readings, values, self.residual, self._row_of_meter, fitted)
        return PreparedTerm(values, gradient, fitted, read, evaluate, linearize, fit)

    def _for_gradient(self, state: Floats, at: Floats, reading: Floats, out: Floats) -> tuple[Any, ...]:
        model = self._runs, self.ports.groups.members, self._coefficients
        return *model, state, at, reading, self.weight, self.residual, self.ports.room_for(state), out

    def _for_jacobian(self, state: Floats, at: Floats) -> tuple[Any, ...]:
        model = *self.ports.groups, self._family, self._coefficients
        return *model, state, at, self.ports.room_for(state), self.jacobian

    def _projections(self) -> Floats:
        _noise_phasors(self.reading, self._least_radius, at := np.empty(self.reading.shape))
        return at
