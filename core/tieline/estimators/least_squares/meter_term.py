"""The meters' term of the sum of squares, on the AC model. The other models are subclasses."""

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline.estimators.least_squares import readout
from tieline.estimators.least_squares.constraints import Constraints
from tieline.estimators.least_squares.precision import Precision
from tieline.linalg.assembly import times
from tieline.linalg.cholesky import BlockCholesky
from tieline.measurements.functions import CURRENT, EXACT, pick
from tieline.measurements.meters import Frame, Meters
from tieline.measurements.phasor_model import noise_radius
from tieline.measurements.ports import Ports

_FAINT = 3.0
_TWO_DIGITS = 200 * np.finfo(float).eps


class MeterTerm:
    """The readings and weights of one frame, and their residuals and Jacobian at a state.

    Far from the solution the model is `coarse`: current phasors are read in rectangular form, and lone ammeters not
    at all.
    """

    angles_only = False
    is_linear = False  # the gain is as good at one state as at another
    pairs_readings = False  # `completed` may take some away

    def __init__(self, ports: Ports, meters: Meters) -> None:
        self.ports = ports
        self.rows = np.zeros((len(ports), 2), bool)
        self.std = np.full(self.rows.shape, np.inf)
        self.weight = np.zeros(self.rows.shape)
        self.reading = np.zeros(self.rows.shape)
        self.residual = np.zeros(self.rows.shape)
        self.jacobian = np.zeros((len(ports.admittance), 2, 2))
        self.precision = Precision(1.0, has_exact=False)
        self.is_stiff = self.is_uneven = False  # these three are the precision's, which every frame asks for
        self.step_noise = 0.0
        self.constraints = Constraints(ports, self.std, self.precision)
        self._currents = np.flatnonzero(ports.family == CURRENT)
        self._values = np.zeros(len(meters))
        self._at = EXACT  # the phasors on which currents are projected
        self._meter_of_row = np.full(self.rows.size, -1)
        self._row_of_meter = np.full(len(meters), -1)

    @property
    def projections(self) -> Floats:
        """Per port, if there are currents: the phasor on which its rows are projected, or 0 if they are polar."""
        return self._at

    def readable(self, present: Bools) -> Bools:
        """Of the readings that are present, those that the model can use."""
        return present

    def completed(self, used: Bools) -> Bools:
        """Of some readable readings, those that the model can use without the others."""
        return used

    def weigh(self, used: Bools, stds: Floats, precision: Precision) -> None:
        """Set the weights."""
        ports = self.ports
        self.precision = precision
        self.is_stiff, self.is_uneven, self.step_noise = precision.is_stiff, precision.is_uneven, precision.step_noise
        self.rows = ports.by_port(used, blank=False)
        self.std = np.where(self.rows, ports.by_port(stds), np.inf)
        self.constraints = Constraints(ports, self.std, precision)
        self.weight = 1 / np.square(self.constraints.softened)
        self._meter_of_row = np.where(self.rows, ports.meter, -1).ravel()
        self._row_of_meter = np.where(used, ports.row_of_meter, -1)

    def read(self, frame: Frame) -> None:
        """Set the readings."""
        self._values = np.ascontiguousarray(frame.values)
        self.release()

    def release(self) -> None:
        """Go back to the readings themselves, which the multipliers of an iteration may have shifted."""
        self.reading = np.empty(self.rows.shape)
        pick(self._values, self._meter_of_row, 0.0, self.reading.ravel())
        self.constraints.release()
        self._at = self._projections()

    def weight_drift(self) -> float:
        """How much the weights differ from those of the last `linearize`, if they follow the readings."""
        return 0.0

    def values(self, state: Floats) -> Floats:
        """What the ports would read in a state."""
        return self.ports.values(state)

    def flows(self, state: Floats, seen: Bools) -> Complexes | None:
        """The power into each branch's two ends, if the model has other flows than those of the AC state."""
        return None

    def derivatives(self, ports: Ports, state: Floats) -> Floats:
        """The model's Jacobian for power ports that are not its own."""
        return ports.jacobian(state)

    def gradient(self, state: Floats, *, coarse: bool = False) -> tuple[float, Floats]:
        """Compute `residual` at a state, and return the cost and H^T W r."""
        if not coarse:
            return self.ports.gradient(state, self.reading, self.weight, self.residual, self._at)
        weight, at = self._weights(coarse)
        return self.ports.gradient(state, self.reading, weight, self.residual, at)

    def linearize(self, state: Floats, *, coarse: bool = False) -> Floats:
        """Compute `jacobian` at a state, and return the weights that go with it."""
        weight, at = self._weights(coarse)
        self.ports.jacobian(state, at, self.jacobian)
        return weight

    def step_weights(self, state: Floats, *, coarse: bool) -> Floats:
        """`linearize`, for a step from the state of the last `gradient`."""
        weight = self.linearize(state, coarse=coarse)
        if len(self._currents) and not coarse:
            # Gauss-Newton misses that an ammeter which pulls a small current down also resists turning it,
            # and would chase a negative reading through zero.
            ports, weight = self._currents, weight.copy()
            reading, residual = self.reading[ports, 0], self.residual[ports, 0]
            polar, magnitude = self._at[ports, 0] == 0, np.maximum(reading - residual, 1e-12)
            weight[ports, 1] += polar * weight[ports, 0] * np.maximum(-residual, 0) * magnitude
            weight[ports, 0] *= 1 + polar * np.maximum(-reading, 0) / magnitude
        return weight

    def tighten(self, step: Floats) -> None:
        """Update the multipliers of the exact readings for a step."""
        if self.constraints.exist:
            self.constraints.tighten(self.reading, self.residual - times(*self.ports.groups, self.jacobian, step))

    def harden(self) -> None:
        """Give the exact readings the largest weight that the arithmetic bears, until the next `weigh`.

        Their usual one goes by the finest deviation, but a small current's angle can hold the state far more tightly.
        """
        rows, self.is_stiff = self.constraints.rows, True
        self.weight = self.weight.copy()
        harder = np.maximum(self.weight.flat[rows], self.constraints.least**-2)
        self.constraints.rescale(self.reading, self.weight.flat[rows] / harder)
        self.weight.flat[rows] = harder

    def fitted(self) -> Floats:
        """After `gradient`: what each used meter reads in that state."""
        fitted = np.empty(len(self._values))
        readout.fitted_readings(self._values, self.residual, self._row_of_meter, fitted)
        if self.constraints.exist:
            fitted[self._meter_of_row[self.constraints.rows]] += self.constraints.shift
        return fitted

    def normalized_residuals(self, matrix: BlockCholesky) -> Floats:
        """After `gradient`, and with the covariance in `matrix`: one per meter, NaN where it cannot be tested."""
        variance = matrix.row_variances(self.jacobian)
        normalized = readout.normalized_residuals(self.residual, self.weight, variance, self._row_of_meter)
        if self.constraints.exist:
            normalized[self._meter_of_row[self._lost_in_rounding(matrix, variance)]] = np.nan
        return normalized

    def _lost_in_rounding(self, matrix: BlockCholesky, variance: Floats) -> Ints:
        """The exact rows whose residual's variance has under two good digits, as far larger terms cancel."""
        rows = self.constraints.rows[self.std.flat[self.constraints.rows] == 0]
        ports, weight = rows // 2, self.weight.flat[rows]
        covariances = matrix.bus_covariances(len(self.ports.grid.buses))[self.ports.bus[ports]]
        terms = np.maximum(self.ports.own_admittance[ports], 1) ** 2 * (covariances[:, 0, 0] + covariances[:, 1, 1])
        lost: Ints = rows[1 - variance.flat[rows] * weight < _TWO_DIGITS * terms * weight]
        return lost

    def _projections(self) -> Floats:
        """A current phasor that is lost in its own noise has no useful polar form, so it stays rectangular."""
        if not len(self._currents):
            return EXACT
        ports, at = self._currents, np.zeros_like(self.reading)
        faint = ports[
            self.rows[ports, 0] & self.rows[ports, 1] & (self.reading[ports, 0] < _FAINT * self.std[ports, 0])
        ]
        at[faint, 0] = noise_radius(self.reading[faint, 0], self.std[faint, 0])
        at[faint, 1] = self.reading[faint, 1]
        return at

    def _weights(self, coarse: bool) -> tuple[Floats, Floats]:
        if not coarse:
            return self.weight, self._at
        weight = self.weight
        if self.is_stiff:
            weight = np.minimum(weight, self.precision.coarse_stds(self.ports) ** -2)
        return coarse_weights(self.ports, self.rows, self.reading, weight)


def coarse_weights(all_ports: Ports, rows: Bools, reading: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The weights far from the solution, and the phasors on which the currents are projected there."""
    ports, weight, at = np.flatnonzero(all_ports.family == CURRENT), weight.copy(), np.zeros_like(weight)
    whole = rows[ports, 0] & rows[ports, 1]
    weight[ports[~whole]] = 0
    ports = ports[whole]
    radius = noise_radius(reading[ports, 0], weight[ports, 0] ** -0.5)
    at[ports, 0], at[ports, 1] = radius, reading[ports, 1]
    # A small current's angle must not outweigh everything else.
    weight[ports, 1] = np.minimum(weight[ports, 1], 1e4 * weight[ports, 0] * radius**2)
    return weight, at
