"""From a frame to an estimate with its uncertainty: the steps that the least-squares estimators share."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from tieline.analysis.survey import Survey, Visibility
from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints, wrapped
from tieline.estimates import Estimate, MeterStatus
from tieline.estimators.least_squares.gauss_newton import Minimum, factored_solve, minimize
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.rotation import AngleMeters, by_bus, mean_angles
from tieline.estimators.least_squares.settings import IterationSettings, Reference
from tieline.estimators.least_squares.start import Starter
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import Seat, Totals, agree
from tieline.exchange.tree_system import TreeSystem
from tieline.linalg.cholesky import HOLD, BlockCholesky
from tieline.measurements.meters import Frame, MeterType
from tieline.measurements.ports import Ports

# Turning the last state by less than this (radians) does not save an iteration.
_WORTH_TURNING = 5e-3
# Up to this relative change of any weight, the old factor is corrected with instead of a new one made.
_SAME_WEIGHTS = 0.1
# A residual with less than this share of its reading's variance is rounding noise.
_NO_REDUNDANCY = 1e-10


class Solver:
    """Call `open` with each frame, then `solve` and `assess` as often as needed. All areas make the same calls."""

    problem_type = Problem
    angles_only = False

    def __init__(self, area: Area, settings: IterationSettings, cliques: tuple[Ints, ...] = ()) -> None:
        self.area, self.settings, self.seat = area, settings, Seat(area)
        self.ports = Ports(area.grid, area.meters)
        self.system = TreeSystem(self.seat, self.ports.groups, cliques)
        self.problem = self.problem_type(self.ports, self.system)
        fixed = settings.reference == Reference.FIXED
        self.survey = Survey(area, self.ports, self.system, fixed_reference=fixed, angles_only=self.angles_only)
        self.angle_meters = AngleMeters(area.meters)
        self._flows = area.meters.of_type(MeterType.P, MeterType.Q, MeterType.IM)
        self._view: Visibility | None = None
        self._stds: Floats = np.zeros(0)
        self._thinned = False  # the weights lack readings that `drop` took out
        self.state: Floats | None = None
        self.has_factor = False

    def readable(self, present: Bools) -> Bools:
        """Of the readings that are present, those that the model can use."""
        return present

    @cached_property
    def _starter(self) -> Starter:
        return Starter(self.area, self.seat, self.ports)

    @property
    def view(self) -> Visibility:
        """What the open frame can show."""
        assert self._view is not None
        return self._view

    def restart(self) -> None:
        """Forget everything that came from readings."""
        self.survey.forget_switches()
        self.state, self.has_factor = None, False

    def open(self, frame: Frame, remembered: Bools | None = None, synchronized: Bools | None = None) -> Steps[bool]:
        """Make a frame the current one, in one sweep unless something changed. Say whether a branch switched."""
        self.frame, self.seat.rounds = frame, 0
        changed = self.survey.notice(frame, self.readable(~np.isnan(frame.values)), remembered, synchronized)
        reweigh = self._stds is not frame.stds and not np.array_equal(self._stds, frame.stds, equal_nan=True)
        sums = np.zeros(0) if self.state is None else self.angle_meters.sums(self.view.islands, frame, self.state[:, 1])
        if not (changed or reweigh or self._thinned):
            self.problem.read(frame)
        drift = self.drift() if self.state is not None and self.has_factor and not (changed or reweigh) else 0.0
        totals = yield from agree(self.seat, sums, [changed, reweigh, drift])
        changed, reweigh, drift = totals.maxima.tolist()
        self.has_factor &= drift < _SAME_WEIGHTS
        if self.state is not None and len(sums):
            angle = mean_angles(totals.sums)
            self._turn(self.state, angle * (np.abs(angle) > _WORTH_TURNING))
        if changed:
            self._view = yield from self.survey.update()
            self.state = self.state if self.view.continues else None
        if changed or reweigh:
            finest = frame.stds[self.view.used & self._flows & (frame.stds > 0)].min(initial=1.0)
            exact = (frame.stds[self.view.used] == 0).any()
            finest, exact = (yield from agree(self.seat, maxima=[-finest, exact])).maxima.tolist()
            self._finest_std, self.has_exact = -finest, exact > 0
        if changed or reweigh or self._thinned:
            self.use(self.view.used)
            self._thinned = False
        return bool(changed) and self.view.switched

    def drift(self) -> float:
        """How much the open frame's weights differ from the factor's, for a model whose weights follow its readings."""
        return 0.0

    def use(self, used: Bools) -> None:
        """Use only these of the open frame's readings. They must leave the same buses observable."""
        self.used, self._stds, self._thinned, self.has_factor = used, self.frame.stds, True, False
        self.problem.weigh(self.view, used, self.frame.stds, self._finest_std)
        self.problem.read(self.frame)

    def solve(self) -> Steps[Estimate]:
        """Iterate from the last state if there is one, and from scratch otherwise or if that fails."""
        spent, self.is_cold, self.stalled = 0, False, False
        if self.state is not None:
            minimum = yield from self.minimize(self.state)
            if minimum.failure is None:
                return self._estimate(self.state, minimum)
            spent = minimum.iterations
            self.problem.read(self.frame)
        self.state, self.has_factor, self.is_cold = (yield from self.start()), False, True
        self.system.narrow()
        self.problem.coarse = self.view.has_currents or self.problem.is_stiff
        minimum = yield from self.minimize(self.state)
        estimate = self._estimate(self.state, minimum._replace(iterations=spent + minimum.iterations))
        if minimum.failure is not None:
            self.state, self.has_factor, self.stalled = self.state if minimum.stalled else None, False, minimum.stalled
        return estimate

    def start(self) -> Steps[Floats]:
        """A state to begin with, turned to fit the angle readings."""
        state = yield from self._starter.state(self.settings.start, self.view, self.problem.reading)
        if self.view.islands.turning_count:
            sums = (
                yield from agree(self.seat, self.angle_meters.sums(self.view.islands, self.frame, state[:, 1]))
            ).sums
            self._turn(state, mean_angles(sums))
        return state

    def minimize(self, state: Floats) -> Steps[Minimum]:
        """Move `state` to the optimum."""
        minimum = yield from minimize(
            self.problem, state, self.settings, factor=not self.has_factor, warm=not self.is_cold
        )
        self.has_factor, self.problem.coarse = True, False
        return minimum

    def _invert(self) -> Steps[int]:
        """Give the system's matrix the covariance at the present state, and count the variables left out."""
        assert self.state is not None
        self.problem.gradient(self.state)
        weight, zeros = self.problem.linearize(self.state), np.zeros_like(self.state)
        solution = yield from factored_solve(
            self.system, lambda: self.problem.fill(self.system.matrix, weight), zeros, Totals.of()
        )
        yield from self.system.invert()
        return solution.left_out

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        """Add exact deviations and normalized residuals to the estimate that `solve` has just returned."""
        if not estimate.converged:
            return estimate
        left_out = yield from self._invert()
        problem, matrix = self.problem, self.system.matrix
        redundancy = 1 - matrix.row_variances(problem.jacobian) * problem.weight
        testable = problem.rows & (redundancy > _NO_REDUNDANCY)
        normalized = np.abs(problem.residual) * np.sqrt(problem.weight / np.where(testable, redundancy, np.nan))
        warnings = estimate.warnings
        if left_out:
            warnings += ("The gain matrix is singular at this state, so some deviations are too low.",)
        return replace(
            estimate,
            fitted=self._fitted(),
            state_std=self.deviations(matrix),
            normalized_residual=self.ports.by_meter(normalized),
            rounds=self.seat.rounds,
            warnings=warnings,
        )

    @property
    def posterior(self) -> BlockCholesky:
        """After `assess`: the matrix that holds the covariance."""
        return self.system.matrix

    def deviations(self, matrix: BlockCholesky) -> Floats:
        """The deviations of (vm, va), from an inverted matrix. A held variable's is exactly 0."""
        variances = matrix.bus_covariances(self.seat.known).reshape(-1, 4)[:, ::3]
        std: Floats = np.sqrt(np.where(variances * HOLD < 1e10, 0, variances))
        std[~self.view.seen] = np.nan
        return std

    def label_critical(self, estimate: Estimate) -> Steps[Estimate]:
        """Mark the meters without which a bus would be unobservable. Their residuals say nothing."""
        if estimate.normalized_residual is None:
            return estimate
        critical = yield from self.survey.critical(self.view, self.used)
        return replace(
            estimate,
            meter_status=np.where(critical, np.uint8(MeterStatus.CRITICAL), estimate.meter_status),
            normalized_residual=np.where(critical, np.nan, estimate.normalized_residual),
        )

    def readings_at(self, state: Floats) -> Floats:
        """What each meter would read in a state of (vm, va)."""
        return self.ports.by_meter(self.problem.values(np.nan_to_num(state, nan=1.0)))

    def _turn(self, state: Floats, angle: Floats) -> None:
        if angle.any():
            islands = self.view.islands
            is_held = islands.referenced & (self.settings.reference == Reference.FIXED)
            state[:, 1] += by_bus(islands, angle) * ~is_held

    def _fitted(self) -> Floats:
        """What each used meter reads in the estimate."""
        fitted, switches = self.problem.fitted(self.frame), self.survey.switches.meters
        if len(switches):
            fitted[switches] = self.view.closed[self.area.meters.branch[switches]]
        return fitted

    def _estimate(self, state: Floats, minimum: Minimum) -> Estimate:
        view, problem, own = self.view, self.problem, self.area.own
        result = state.copy()
        if view.islands.turning_count:
            result[:, 1] = np.where(view.islands.synchronized, wrapped(result[:, 1]), result[:, 1])
        if not view.all_seen:
            result[~view.seen] = np.nan
        status, switches = ~self.used * np.uint8(MeterStatus.UNUSED), self.survey.switches.meters
        if len(switches):
            status[switches] = np.where(np.isnan(self.frame.values[switches]), MeterStatus.UNUSED, MeterStatus.OK)
        rows = np.count_nonzero(self.used) + (problem.prior.rows if problem.prior else 0)
        return Estimate(
            frame=self.frame,
            state=result,
            bus_status=view.bus_status,
            closed=view.closed,
            fitted=self._fitted(),
            meter_status=status,
            objective=problem.objective(minimum.cost),
            degrees_of_freedom=int(rows - 2 * own + np.count_nonzero(view.held[:own])),
            converged=minimum.failure is None,
            iterations=minimum.iterations,
            rounds=self.seat.rounds,
            warnings=(minimum.failure,) if minimum.failure else (),
        )
