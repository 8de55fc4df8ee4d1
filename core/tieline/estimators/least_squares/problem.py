"""One area's terms of the grid-wide sum of squares."""

from typing import Protocol

import numpy as np

from tieline.analysis.survey import Visibility
from tieline.arrays import Bools, Floats
from tieline.estimators.least_squares import readout
from tieline.exchange.tree_system import TreeSystem
from tieline.linalg.assembly import times
from tieline.linalg.cholesky import BlockCholesky
from tieline.measurements.functions import CURRENT, EXACT, VOLTAGE, picked
from tieline.measurements.meters import Frame
from tieline.measurements.phasor_model import noise_radius
from tieline.measurements.ports import Ports

_HUGE = 1e200
# With finer deviations (pu) than the first, the valleys of the cost are too narrow to follow from afar, so the
# coarse steps use none finer than the second.
_STIFF_STD, _COARSE_STD = 1e-5, 1e-3
_FAINT = 3.0


class Prior(Protocol):
    """A quadratic term on the area's own buses."""

    @property
    def rows(self) -> int:
        """The degrees of freedom that it adds."""

    def pull(self, state: Floats, gradient: Floats) -> float:
        """Add its part to the gradient, and return its cost."""

    def add_to(self, matrix: BlockCholesky) -> None:
        """Add its information."""


class Problem:
    """The readings and weights of one frame on the AC model.

    An exact reading enters with a large but finite weight, and its target is shifted after each step until it is
    met (the method of multipliers). That keeps the system positive definite.
    """

    def __init__(self, ports: Ports, system: TreeSystem) -> None:
        self.ports, self.system = ports, system
        self.prior: Prior | None = None
        # Far from the solution, current phasors are read in rectangular form and lone ammeters not at all.
        self.coarse = False
        self.residual = np.zeros((len(ports), 2))
        self.jacobian = np.zeros((len(ports.admittance), 2, 2))
        self._currents = np.flatnonzero(ports.family == CURRENT)

    def weigh(self, view: Visibility, used: Bools, stds: Floats, finest_std: float) -> None:
        """Set the weights. `finest_std` is the least positive one of the whole grid's power and current readings."""
        ports = self.ports
        self.view, self.rows = view, ports.by_port(used, blank=False)
        self.std = np.where(self.rows, ports.by_port(stds), np.inf)
        self._exact, self.is_stiff = np.flatnonzero(self.std == 0), finest_std < _STIFF_STD
        self.has_multipliers = len(self._exact) > 0  # this area has rows that `tighten` moves
        port, softened = self._exact // 2, self.std.copy()
        # On a stiff bus the same weight would cost more digits.
        share = np.clip(1e-6 * np.abs(ports.admittance[ports.groups.starts[port]]), 1e-3, 0.05)
        softened.flat[self._exact] = np.where(ports.family[port] == VOLTAGE, 1e-9, share * finest_std)
        self.weight = 1 / (softened * softened)
        self._meters = np.where(self.rows, ports.meter, -1).ravel()
        self._row_of_meter = np.where(used, ports.row_of_meter, -1)

    def read(self, frame: Frame) -> None:
        """Set the readings."""
        self.reading = picked(np.ascontiguousarray(frame.values), self._meters, 0.0).reshape(-1, 2)
        self._shift, self._at = np.zeros(len(self._exact)), self._projections()

    def values(self, state: Floats) -> Floats:
        """What the ports would read in a state."""
        return self.ports.values(state)

    def gradient(self, state: Floats) -> tuple[float, Floats]:
        """The cost and H^T W r at a state. A state that makes no sense has a huge cost."""
        weight, at = self._weights()
        cost, gradient = self._evaluate(state, weight, at)
        if self.prior is not None:
            cost += self.prior.pull(state, gradient)
        if not cost < _HUGE:
            return _HUGE, np.zeros_like(state)
        return cost, gradient

    def linearize(self, state: Floats) -> Floats:
        """Compute `jacobian` at a state, and return the weights that go with it."""
        weight, at = self._weights()
        self._differentiate(state, at)
        return weight

    def assemble(self, state: Floats) -> None:
        """Fill the system with the matrix for a step from the state of the last `gradient`."""
        weight = self.linearize(state)
        if len(self._currents) and not self.coarse:
            # Gauss-Newton misses that an ammeter which pulls a small current down also resists turning it,
            # and would chase a negative reading through zero.
            ports, weight = self._currents, weight.copy()
            reading, residual = self.reading[ports, 0], self.residual[ports, 0]
            polar, magnitude = self._at[ports, 0] == 0, np.maximum(reading - residual, 1e-12)
            weight[ports, 1] += polar * weight[ports, 0] * np.maximum(-residual, 0) * magnitude
            weight[ports, 0] *= 1 + polar * np.maximum(-reading, 0) / magnitude
        self.fill(self.system.matrix, weight)

    def fill(self, matrix: BlockCholesky, weight: Floats) -> None:
        """Write the gain matrix of the present `jacobian` with these weights."""
        matrix.clear()
        matrix.add_rows(self.jacobian, weight)
        if self.prior is not None:
            self.prior.add_to(matrix)
        matrix.hold(self.view.held)

    def tighten(self, step: Floats) -> None:
        """Update the multipliers from the residuals that this step is expected to leave."""
        if self.has_multipliers:
            left = (self.residual - times(*self.ports.groups, self.jacobian, step)).flat[self._exact]
            self.reading.flat[self._exact] += left - self._shift
            self._shift = left

    def violation(self) -> float:
        """After `gradient`: how far the exact readings are from being met."""
        return float(np.abs(self.residual.flat[self._exact] - self._shift).max()) if self.has_multipliers else 0.0

    def fitted(self, frame: Frame) -> Floats:
        """After `gradient`: what each used meter reads in that state."""
        fitted = readout.fitted_readings(np.ascontiguousarray(frame.values), self.residual, self._row_of_meter)
        if self.has_multipliers:
            fitted[self._meters[self._exact]] += self._shift
        return fitted

    def normalized_residuals(self, matrix: BlockCholesky) -> Floats:
        """After `gradient`, and with the covariance in `matrix`: one per meter, NaN where it cannot be tested."""
        variance = matrix.row_variances(self.jacobian)
        return readout.normalized_residuals(self.residual, self.weight, variance, self._row_of_meter)

    def objective(self, cost: float) -> float:
        """The cost that `gradient` returned, without the exact readings' share."""
        if not self.has_multipliers:
            return cost
        return max(cost - float(self.residual.flat[self._exact] ** 2 @ self.weight.flat[self._exact]), 0.0)

    def _evaluate(self, state: Floats, weight: Floats, at: Floats) -> tuple[float, Floats]:
        return self.ports.gradient(state, self.reading, weight, self.residual, at)

    def _differentiate(self, state: Floats, at: Floats) -> None:
        self.ports.jacobian(state, at, self.jacobian)

    def _projections(self) -> Floats:
        """A current phasor that is lost in its own noise has no useful polar form, so it stays rectangular."""
        if not len(self._currents):
            return EXACT
        ports, at = self._currents, np.zeros_like(self.reading)
        faint = ports[
            self.rows[ports, 0] & self.rows[ports, 1] & (self.reading[ports, 0] < _FAINT * self.std[ports, 0])
        ]
        at[faint, 0], at[faint, 1] = noise_radius(self.reading[faint, 0], self.std[faint, 0]), self.reading[faint, 1]
        return at

    def _weights(self) -> tuple[Floats, Floats]:
        if not self.coarse:
            return self.weight, self._at
        weight = np.minimum(self.weight, _COARSE_STD**-2) if self.is_stiff else self.weight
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
