"""One area's terms of the grid-wide sum of squares."""

from typing import Protocol

import numpy as np

from tieline.analysis.survey import Visibility
from tieline.arrays import Bools, Floats
from tieline.exchange.tree_system import TreeSystem
from tieline.linalg.assembly import times
from tieline.linalg.cholesky import BlockCholesky
from tieline.measurements.functions import CURRENT, EXACT, POWER
from tieline.measurements.meters import Frame
from tieline.measurements.ports import Ports

_HUGE = 1e200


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

    A power reading that is exact, or far more precise than the rest, would swamp the gain matrix. It enters
    with a moderate weight instead, and its target is shifted after each step until it pulls as its true
    weight would (the method of multipliers). The optimum is that of the true weights.
    """

    def __init__(self, ports: Ports, system: TreeSystem) -> None:
        self.ports, self.system = ports, system
        self.prior: Prior | None = None
        # Far from the solution, current phasors are read in rectangular form and lone ammeters not at all.
        self.coarse = False
        self.residual = np.zeros((len(ports), 2))
        self.jacobian = np.zeros((len(ports.admittance), 2, 2))
        self._currents = np.flatnonzero(ports.family == CURRENT)

    def weigh(self, view: Visibility, used: Bools, stds: Floats, typical_std: float) -> None:
        """Set the weights. `typical_std` is that of the whole grid's power readings."""
        ports = self.ports
        self.view, self.rows = view, ports.by_port(used, blank=False)
        self.std = np.where(self.rows, ports.by_port(stds), np.inf)
        stiffness = np.abs(ports.admittance[ports.groups.starts[:-1]])
        least = np.where(ports.family == POWER, np.clip(1e-6 * stiffness, 1e-3, 0.05) * typical_std, 0)[:, None]
        floor = np.where(ports.family == CURRENT, 1e-3 * typical_std, 1e-9)[:, None]
        softened = np.where((self.std == 0) & (least == 0), floor, np.maximum(self.std, least))
        self.weight = softened**-2.0
        self._precise = np.flatnonzero(softened > self.std)
        self._slack = 1 - (self.std.flat[self._precise] / softened.flat[self._precise]) ** 2
        self._shift = np.zeros(len(self._precise))

    def read(self, frame: Frame) -> None:
        """Set the readings."""
        self.reading = np.where(self.rows, self.ports.by_port(frame.values), 0.0)
        self._shift = np.zeros(len(self._precise))

    @property
    def has_multipliers(self) -> bool:
        """Whether this area has rows that `tighten` moves."""
        return len(self._precise) > 0

    def values(self, state: Floats) -> Floats:
        """What the ports would read in a state."""
        return self.ports.values(state)

    def gradient(self, state: Floats) -> tuple[float, Floats]:
        """The cost and H^T W r at a state. A state that makes no sense has a huge cost."""
        weight, at = self._weights()
        cost, gradient = self._evaluate(state, weight, at)
        if self.prior is not None:
            cost += self.prior.pull(state, gradient)
        if not cost < _HUGE or not state[:, 0].min() > 0:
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
            # Gauss-Newton misses that an ammeter which pulls a small current down also resists turning it.
            ports, weight = self._currents, weight.copy()
            residual = self.residual[ports, 0]
            weight[ports, 1] += weight[ports, 0] * np.maximum(-residual, 0) * (self.reading[ports, 0] - residual)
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
            left = (self.residual - times(*self.ports.groups, self.jacobian, step)).flat[self._precise]
            self.reading.flat[self._precise] += self._slack * left - self._shift
            self._shift = self._slack * left

    def violation(self) -> float:
        """After `gradient`: how far the exact readings are from being met."""
        missed = (self.residual.flat[self._precise] - self._shift)[self._slack == 1]
        return float(np.abs(missed).max(initial=0))

    def true_residual(self) -> Floats:
        """After `gradient`: the readings minus their estimates, without the multipliers' shifts."""
        if not self.has_multipliers:
            return self.residual
        residual = self.residual.copy()
        residual.flat[self._precise] -= self._shift
        return residual

    def objective(self, cost: float) -> float:
        """The sum of squares with the true weights, from the cost that `gradient` returned."""
        # At the optimum a true residual is (1 - slack) of the shifted one, which is the accurate way to get it.
        shifted = self.residual.flat[self._precise] ** 2 * self.weight.flat[self._precise]
        return max(cost - float(self._slack @ shifted), 0.0)

    def _evaluate(self, state: Floats, weight: Floats, at: Floats) -> tuple[float, Floats]:
        return self.ports.gradient(state, self.reading, weight, self.residual, at)

    def _differentiate(self, state: Floats, at: Floats) -> None:
        self.ports.jacobian(state, at, self.jacobian)

    def _weights(self) -> tuple[Floats, Floats]:
        if not self.coarse or not len(self._currents):
            return self.weight, EXACT
        return coarse_weights(self.ports, self.rows, self.reading, self.weight)


def coarse_weights(all_ports: Ports, rows: Bools, reading: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The weights far from the solution, and the phasors on which the currents are projected there."""
    ports, weight, at = np.flatnonzero(all_ports.family == CURRENT), weight.copy(), np.zeros_like(weight)
    magnitude = reading[ports, 0]
    # The angle of a current that is lost in its own noise says nothing about the voltages.
    clear = rows[ports].all(axis=1) & (magnitude > 0)
    at[ports[clear]] = reading[ports[clear]]
    weight[ports[~clear]] = 0
    weight[ports[clear], 1] = np.minimum(weight[ports[clear], 1], 1e4 * weight[ports[clear], 0] * magnitude[clear] ** 2)
    return weight, at
