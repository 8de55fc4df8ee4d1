"""Linear least squares on PMU phasors.

The unknowns are rectangular, in axes that lie along and across each bus's last voltage. In those axes the gain
matrix does not notice when all phasors turn together, and the covariance is that of (vm, va).
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from tieline.analysis.survey import Visibility
from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints
from tieline.compiled import kernel
from tieline.estimates import Estimate
from tieline.estimators.least_squares import readout
from tieline.estimators.least_squares.gauss_newton import Minimum, factored_solve
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.progress import HUGE_COST
from tieline.estimators.least_squares.settings import LeastSquaresSettings
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.wls import Wls
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import NO_TALLY, Tally
from tieline.grid.model import Grid
from tieline.linalg.blocks import load, store
from tieline.linalg.cholesky import BlockCholesky
from tieline.measurements import functions
from tieline.measurements.meters import Frame
from tieline.measurements.phasor_model import check_pairs, noise_radius, phasor_coefficients, whole_phasors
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


@kernel
def _noise_phasors(reading: Floats, least_radius: Floats) -> Floats:
    at = reading.copy()
    for port in range(len(at)):
        at[port, 0] = max(abs(at[port, 0]), least_radius[port])
    return at


class _PhasorProblem(Problem):
    """Every port is read as a current that is projected on its measured phasor."""

    def weigh(self, view: Visibility, used: Bools, stds: Floats, finest_std: float) -> None:
        super().weigh(view, used, stds, finest_std)
        family = np.full(len(self.ports), functions.CURRENT, np.uint8)
        self._model = *self.ports.groups, family, phasor_coefficients(self.ports)
        self._runs = functions.runs_of(self.ports.groups.starts, family)
        self._least_radius = noise_radius(np.zeros(len(self.ports)), np.where(self.rows[:, 0], self.std[:, 0], 1.0))
        self._used = np.flatnonzero(self.rows[:, 0])
        self._aspect = np.sqrt(self.weight[self._used, 0] / self.weight[self._used, 1])

    def _projections(self) -> Floats:
        return _noise_phasors(self.reading, self._least_radius)

    def assemble(self, state: Floats) -> None:
        self.fill(self.system.matrix, self.linearize(state))

    def drift(self) -> float:
        """About the largest relative change of a phasor's weight matrix since the last factorization."""
        return _drift(self._used, self._at, self._factored_at, self._aspect)

    def _weights(self) -> tuple[Floats, Floats]:
        return self.weight, self._at

    def _evaluate(self, state: Floats, weight: Floats, at: Floats) -> tuple[float, Floats]:
        (_, members, _, coefficients), out = self._model, np.zeros(state.shape)
        rows = self.reading, weight, self.residual
        return functions.gradient(self._runs, members, coefficients, state, at, *rows, out), out

    def _differentiate(self, state: Floats, at: Floats) -> None:
        functions.jacobian(*self._model, state, at, self.jacobian)
        self._factored_at = at


@kernel
def _is_absurd(state: Floats) -> bool:
    """Whether one step from here would lose the answer's digits."""
    return not state[:, 0].max() < 3


@kernel
def _move(state: Floats, step: Floats) -> Floats:
    """Take a rectangular step. Returns each bus's d(new vm, va) / d(step)."""
    derivative = np.empty((len(state), 2, 2))
    for bus in range(len(state)):
        before = state[bus, 0]
        along, across = before + step[bus, 0], before * step[bus, 1]
        after = math.sqrt(along * along + across * across)
        state[bus, 0], state[bus, 1] = after, state[bus, 1] + math.atan2(across, along)
        cosine, sine = along / after, across / after
        derivative[bus, 0, 0], derivative[bus, 0, 1] = cosine, sine * before
        derivative[bus, 1, 0], derivative[bus, 1, 1] = -sine / after, cosine * before / after
    return derivative


@kernel
def _carry(derivative: Floats, covariances: Floats) -> None:
    for bus in range(len(derivative)):
        store(covariances, bus, load(derivative, bus) @ load(covariances, bus) @ load(derivative, bus).T)


class _LinearSolver(Solver):
    problem: _PhasorProblem
    problem_type = _PhasorProblem
    is_linear = True
    _whole: tuple[bytes | None, Bools] = None, np.zeros(0, bool)
    # Set when `assess` will follow. The gain does not depend on the state, so one factorization then serves both.
    will_assess = False
    # If the matrix holds the last solve's covariance: its variables left out, and what `_move` returned.
    _inverted: tuple[int, Floats] | None = None

    def readable(self, present: Bools) -> Bools:
        if (key := present.tobytes()) != self._whole[0]:
            self._whole = key, whole_phasors(self.ports, present)
        return self._whole[1]

    def use(self, used: Bools) -> None:
        super().use(whole_phasors(self.ports, used))

    def drift(self) -> float:
        return 0.0 if self._is_direct() else self.problem.drift()

    def minimize(self, state: Floats) -> Steps[Minimum]:
        problem, self._inverted = self.problem, None
        problem.coarse = False
        if self.has_factor and not self._is_direct():
            return (yield from super().minimize(state))
        # After the long step from a start, rounding in the factor could matter.
        refines = self.has_exact or self.is_cold
        (cost, gradient), inverts = problem.gradient(state), self._is_direct() and not refines
        checks = self.seat.is_revised and not refines
        tally = Tally([], [cost > HUGE_COST or _is_absurd(state)]) if checks else NO_TALLY
        assemble = partial(problem.assemble, state)
        solution = yield from factored_solve(self.system, assemble, gradient, tally, invert=inverts)
        if any(solution.tally.maxima):
            return Minimum(cost, 1, "The last state, or a reading, is out of all proportion.")
        derivative = _move(state, solution.values)
        self.has_factor = not self.is_cold
        if refines:
            minimum = yield from super().minimize(state)
            return minimum._replace(iterations=minimum.iterations + 1)
        self._inverted = (solution.left_out, derivative) if inverts else None
        return Minimum(problem.gradient(state)[0], 1, None)

    def invert(self) -> Steps[int]:
        return self._inverted[0] if self._inverted else (yield from super().invert())

    def deviations(self, matrix: BlockCholesky) -> Floats:
        covariances = matrix.bus_covariances(self.seat.known)
        if self._inverted:
            _carry(self._inverted[1], covariances)
        return readout.deviations(covariances, self.view.seen)

    def _is_direct(self) -> bool:
        return self.will_assess and self.seat.is_revised and not self.has_exact


class Linear(Wls):
    """Uses the phasors that have both magnitude and angle. Other readings are reported as unused."""

    solver: _LinearSolver
    solver_type = _LinearSolver

    def step(self, frame: Frame) -> Steps[Estimate]:
        self.solver.will_assess = self.settings.bad_data
        return super().step(frame)

    def assessed_step(self, frame: Frame) -> Steps[Estimate]:
        self.solver.will_assess = True
        return (yield from self.assess((yield from super().step(frame))))

    @classmethod
    def prepare(cls, _grid: Grid, areas: Sequence[Area], _settings: LeastSquaresSettings) -> Sequence[Area]:
        for area in areas:
            check_pairs(Ports(area.grid, area.meters), area.meters)
        return areas
