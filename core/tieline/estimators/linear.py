"""Linear least squares on PMU phasors.

The unknowns are rectangular, in axes that lie along and across each bus's last voltage. In those axes the gain
matrix does not notice when all phasors turn together, and the covariance is that of (vm, va).

The factor is kept while no phasor's weight matrix has changed by more than 10%, and the answer is corrected
iteratively, so the result is the same either way. Deviations need a fresh factor, which then serves the solve too.
"""

import math
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints
from tieline.compiled import kernel
from tieline.estimates import Estimate, Fit
from tieline.estimators.least_squares.gain import Gain, NormalEquations, Staleness
from tieline.estimators.least_squares.gauss_newton import GaussNewton
from tieline.estimators.least_squares.iteration import HeadStart, Iteration, Minimum, iterate
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.estimators.least_squares.method import Method, Uncertainty
from tieline.estimators.least_squares.precision import Precision
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.progress import HUGE_COST
from tieline.estimators.least_squares.settings import IterationSettings, LeastSquaresSettings
from tieline.estimators.wls import Wls
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea, Count, Sum
from tieline.exchange.tree_system import Solution
from tieline.linalg.blocks import load, store
from tieline.linalg.cholesky import BlockCholesky
from tieline.measurements import functions
from tieline.measurements.meters import Frame, Meters
from tieline.measurements.phasor_model import check_pairs, noise_radius, phasor_coefficients, whole_phasors
from tieline.measurements.ports import Ports


@declared
class DirectTotals(NamedTuple):
    """What rides on the one sweep of a direct solve."""

    is_absurd: AnyArea
    cost: Sum = 0.0
    degrees_of_freedom: Count = 0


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


class _PhasorTerm(MeterTerm):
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
        model, out = (self._runs, self.ports.groups.members, self._coefficients), np.empty(state.shape)
        return functions.gradient(
            *model, state, self._at, self.reading, self.weight, self.residual, self.ports.room_for(state), out
        ), out

    def linearize(self, state: Floats, *, coarse: bool = False) -> Floats:
        functions.jacobian(
            *self.ports.groups,
            self._family,
            self._coefficients,
            state,
            self._at,
            self.ports.room_for(state),
            self.jacobian,
        )
        self._linearized_at = self._at
        return self.weight

    def step_weights(self, state: Floats, *, coarse: bool) -> Floats:
        return self.linearize(state)

    def _projections(self) -> Floats:
        return _noise_phasors(self.reading, self._least_radius)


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


class _DirectStep(Iteration):
    """One rectangular step with a fresh gain. With `invert`, its sweep also brings the covariance."""

    def __init__(
        self, problem: Problem, gain: Gain, state: Floats, settings: IterationSettings, *, cold: bool, invert: bool
    ) -> None:
        self._problem = problem
        self._gain = gain
        self._state = state
        self._settings = settings
        self._cold = cold
        # After the long step from a start, rounding in the factor could matter.
        self._refines = cold or problem.meters.precision.has_constraints
        self._inverts = invert and not self._refines
        self._cost, self._gradient = problem.gradient(state)
        # If the matrix holds the covariance: whether it is singular, and what `_move` returned.
        self.inversion: tuple[bool, Floats] | None = None

    def assemble(self) -> NormalEquations:
        totals = None
        if not self._refines:
            is_absurd = self._cost > HUGE_COST or _is_absurd(self._state)
            totals = DirectTotals(is_absurd, self._cost, self._problem.degrees_of_freedom)
        return NormalEquations(self._fill, self._gradient, totals, self._inverts)

    def step(self, solution: Solution) -> Steps[Minimum]:
        totals: DirectTotals | None = solution.totals
        if totals and totals.is_absurd:
            return Minimum(self._cost, 1, "The last state, or a reading, is out of all proportion.")
        derivative = _move(self._state, solution.values)
        if totals is None:
            self._gain.renew(Staleness.OUTDATED if self._cold else Staleness.USABLE)
            rest = GaussNewton(
                self._problem, self._gain, self._state, self._settings, warm=not self._cold, coarse=False
            )
            minimum = yield from iterate(self._gain, rest)
            return minimum._replace(iterations=minimum.iterations + 1)
        self.inversion = (solution.left_out > 0, derivative) if self._inverts else None
        fit = Fit(max(totals.cost - solution.decrement, 0.0), totals.degrees_of_freedom)
        return Minimum(self._problem.gradient(self._state)[0], 1, group_fit=fit)

    def _fill(self, matrix: BlockCholesky) -> None:
        self._problem.fill(matrix, self._problem.meters.linearize(self._state))


class _Direct(Method):
    """The gain does not depend on the state. So where `uncertainty` will follow, one factorization serves both."""

    def __init__(self, gain: Gain, settings: IterationSettings) -> None:
        super().__init__(gain, settings)
        self._will_assess = False
        self._last: Iteration | None = None

    def expect(self, *, assessment: bool) -> None:
        """Say whether `uncertainty` will be asked of the next frame."""
        self._will_assess = assessment

    def weight_drift(self, problem: Problem) -> float:
        return 0.0 if self._inverts(problem) else super().weight_drift(problem)

    def minimize(self, problem: Problem, state: Floats, *, cold: bool, head: HeadStart | None = None) -> Steps[Minimum]:
        minimum = yield from super().minimize(problem, state, cold=cold, head=head)
        if isinstance(self._last, _DirectStep) and self._last.inversion:
            self.gain.renew(Staleness.INVERTED)
        return minimum

    def uncertainty(self, problem: Problem, state: Floats) -> Steps[Uncertainty]:
        if self.gain.staleness > Staleness.INVERTED:
            return (yield from super().uncertainty(problem, state))
        assert isinstance(self._last, _DirectStep)
        assert self._last.inversion is not None
        is_singular, derivative = self._last.inversion
        uncertainty = self._read_off(problem, is_singular=is_singular)
        _carry(derivative, uncertainty.covariances)
        return uncertainty._replace(axes=derivative)

    def _inverts(self, problem: Problem) -> bool:
        return self._will_assess and not problem.meters.precision.has_constraints

    def _iteration(self, problem: Problem, state: Floats, *, cold: bool) -> Iteration:
        invert = self._inverts(problem)
        if self.gain.staleness < Staleness.OUTDATED and not invert:
            self._last = GaussNewton(problem, self.gain, state, self.settings, warm=not cold, coarse=False)
        else:
            self._last = _DirectStep(problem, self.gain, state, self.settings, cold=cold, invert=invert)
        return self._last


class Linear(Wls):
    """Uses the phasors that have both magnitude and angle. Other readings are reported as unused."""

    model = _PhasorTerm
    method = _Direct

    def step(self, frame: Frame) -> Steps[Estimate]:
        return self._step(frame, assessment=self.settings.bad_data)

    def assessed_step(self, frame: Frame) -> Steps[Estimate]:
        return (yield from self.assess((yield from self._step(frame, assessment=True))))

    @classmethod
    def check(cls, area: Area, settings: LeastSquaresSettings) -> None:
        check_pairs(Ports(area.grid, area.meters), area.meters)

    def _step(self, frame: Frame, *, assessment: bool) -> Steps[Estimate]:
        assert isinstance(self.solver.method, _Direct)
        self.solver.method.expect(assessment=assessment)
        return super().step(frame)
