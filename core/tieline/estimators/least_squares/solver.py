"""From a frame to an estimate with its uncertainty: the steps that the least-squares estimators share."""

from collections.abc import Callable
from functools import cached_property
from operator import add

import numpy as np

from tieline.analysis.survey import Survey, Visibility
from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints
from tieline.compiled import kernel
from tieline.estimates import Estimate, MeterStatus
from tieline.estimators.least_squares import readout
from tieline.estimators.least_squares.gauss_newton import Minimum, factored_solve, minimize
from tieline.estimators.least_squares.problem import Problem
from tieline.estimators.least_squares.rotation import AngleMeters, mean_angles
from tieline.estimators.least_squares.settings import IterationSettings, Reference
from tieline.estimators.least_squares.start import Starter
from tieline.exchange.messages import Outcome, Steps
from tieline.exchange.sweep import NO_TALLY, Rider, Seat, Tally, WrongGuessError, agree, tallied
from tieline.exchange.tree_system import TreeSystem
from tieline.linalg.cholesky import BlockCholesky
from tieline.measurements.meters import Frame, MeterType
from tieline.measurements.ports import Ports

# Turning the last state by less than this (radians) does not save an iteration.
_WORTH_TURNING = 5e-3
# Up to this relative change of any weight, the old factor is corrected with instead of a new one made.
_SAME_WEIGHTS = 0.1
_NONE, _CRITICAL = np.zeros(0, bool), MeterStatus.CRITICAL.value


@kernel
def _add_angles(state: Floats, island: Ints, angles: Floats) -> None:
    for bus in range(len(state)):
        if island[bus] >= 0:
            state[bus, 1] += angles[island[bus]]


class Solver:
    """`open` each frame, then call `solve` and `assess` as often as needed. All areas make the same calls."""

    problem_type = Problem
    angles_only = False
    is_linear = False  # the gain is as good at one state as at another
    guesses = True  # `minimize` begins with a sweep, on which the news of a frame can ride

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
        self._last_turn: list[float] = []  # per island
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
        self.survey.switches.forget()
        self.state, self.has_factor, self._last_turn = None, False, []

    def open(self, frame: Frame, remembered: Bools | None = None, synchronized: Bools | None = None) -> Steps[bool]:
        """Make a frame the current one, in one sweep unless something changed. Say whether a branch switched."""
        news = self._notice(frame, remembered, synchronized)
        return (yield from self._follow((yield from tallied(self.seat, news))))

    def opened(
        self,
        frame: Frame,
        work: Callable[[bool], Steps[Outcome]],
        remembered: Bools | None = None,
        synchronized: Bools | None = None,
    ) -> Steps[Outcome]:
        """`work` on what `open` returns. It must change nothing that lasts before the end of its first sweep.

        Most frames bring no news. So that sweep is made on the guess that this one does not, and carries what `open`
        would have sent. If the guess was wrong, the work begins again.
        """
        seat, news = self.seat, self._notice(frame, remembered, synchronized)
        if seat.alone or not (seat.is_revised and self.guesses) or self.state is None or self._thinned:
            news = news if seat.alone else (yield from tallied(seat, news))
        else:
            seat.rider = Rider(news, self._is_routine)
            try:
                return (yield from work(False))
            except WrongGuessError as wrong:
                news = wrong.tally
        return (yield from work((yield from self._follow(news))))

    def _notice(self, frame: Frame, remembered: Bools | None, synchronized: Bools | None) -> Tally:
        """This area's news: how its phasors have turned, and whether its meters, stds or weights have changed."""
        self.frame, self.seat.rounds, state, sums = frame, 0, self.state, []
        present = self.readable(readout.present(np.ascontiguousarray(frame.values)))
        changed = self.survey.notice(frame, present, remembered, synchronized)
        reweigh = self._stds is not frame.stds and self._stds.tobytes() != frame.stds.tobytes()
        self._stds = self._stds if reweigh else frame.stds
        if state is not None and self.view.islands.turning_count:
            if self._last_turn:
                self._turn(state, self._last_turn)
            sums = self.angle_meters.sums(self.view.islands, frame, state[:, 1]).tolist()
        if not (changed or reweigh or self._thinned):
            self.problem.read(frame)
        drift = self.drift() if state is not None and self.has_factor and not (changed or reweigh) else 0.0
        return Tally(sums, [changed, reweigh, drift])

    def _is_routine(self, news: Tally) -> bool:
        changed, reweigh, drift = news.maxima
        if changed or reweigh or drift >= _SAME_WEIGHTS:
            return False
        angles = mean_angles(news.sums)
        if any(abs(angle) > _WORTH_TURNING for angle in angles):
            return False
        self._expect_turn(angles)
        return True

    def _expect_turn(self, angles: list[float]) -> None:
        """Off nominal frequency, the next frame will have turned as far as this one."""
        angles = list(map(add, angles, self._last_turn)) or angles
        is_turning = self.seat.is_revised and any(abs(angle) > _WORTH_TURNING / 2 for angle in angles)
        self._last_turn = angles if is_turning else []

    def _follow(self, news: Tally) -> Steps[bool]:
        """Act on the news of all areas."""
        frame, (changed, reweigh, drift) = self.frame, news.maxima
        self.has_factor &= drift < _SAME_WEIGHTS
        if self.state is not None and news.sums:
            angles = mean_angles(news.sums)
            self._turn(self.state, [angle * (abs(angle) > _WORTH_TURNING) for angle in angles])
            self._expect_turn(angles)
        if changed:
            self._view, self._last_turn = (yield from self.survey.update()), []
            self.state, islands = self.state if self.view.continues else None, self.view.islands
            self._turning = np.where(
                islands.referenced & (self.settings.reference == Reference.FIXED), -1, islands.turning
            )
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
        view, own, nothing = self.view, self.area.own, np.zeros(0)
        # What all estimates from these readings have in common.
        self._outline = Estimate(
            frame=self.frame,
            state=nothing,
            bus_status=view.bus_status,
            closed=view.closed,
            fitted=nothing,
            meter_status=~used * np.uint8(MeterStatus.UNUSED),
            objective=0.0,
            degrees_of_freedom=int(np.count_nonzero(used) - 2 * own + np.count_nonzero(view.held[:own])),
        )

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
        self._last_turn = []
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
            self._turn(state, mean_angles(sums.tolist()))
        return state

    def minimize(self, state: Floats) -> Steps[Minimum]:
        """Move `state` to the optimum."""
        minimum = yield from minimize(
            self.problem, state, self.settings, factor=not self.has_factor, warm=not self.is_cold
        )
        # The gain of a start is poor on short lines, which would cost every later frame an iteration.
        is_poor = self.is_cold and self.seat.is_revised and not self.is_linear
        self.has_factor, self.problem.coarse = not is_poor, False
        return minimum

    def invert(self) -> Steps[int]:
        """Give the system's matrix the covariance at the present state, and count the variables left out."""
        assert self.state is not None
        self.problem.gradient(self.state)
        weight, zeros = self.problem.linearize(self.state), np.zeros_like(self.state)
        solution = yield from factored_solve(
            self.system, lambda: self.problem.fill(self.system.matrix, weight), zeros, NO_TALLY, invert=True
        )
        self.has_factor |= self.seat.is_revised
        return solution.left_out

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        """Add exact deviations and normalized residuals to the estimate that `solve` has just returned."""
        if not estimate.converged:
            return estimate
        left_out = yield from self.invert()
        matrix = self.system.matrix
        warnings = estimate.warnings
        if left_out:
            warnings += ("The gain matrix is singular at this state, so some deviations are too low.",)
        return estimate.amended(
            fitted=self._fitted(),
            state_std=self.deviations(matrix),
            normalized_residual=self.problem.normalized_residuals(matrix),
            rounds=self.seat.rounds,
            warnings=warnings,
        )

    @property
    def posterior(self) -> BlockCholesky:
        """After `assess`: the matrix that holds the covariance."""
        return self.system.matrix

    def deviations(self, matrix: BlockCholesky) -> Floats:
        """The deviations of (vm, va), from an inverted matrix. A held variable's is exactly 0."""
        return readout.deviations(matrix.bus_covariances(self.seat.known), self.view.seen)

    def label_critical(self, estimate: Estimate) -> Steps[Estimate]:
        """Mark the meters without which a bus would be unobservable. Their residuals say nothing."""
        if estimate.normalized_residual is None:
            return estimate
        critical = yield from self.survey.critical(self.view, self.used)
        status, normalized = readout.labelled(estimate.meter_status, estimate.normalized_residual, critical, _CRITICAL)
        return estimate.amended(meter_status=status, normalized_residual=normalized)

    def readings_at(self, state: Floats) -> Floats:
        """What each meter would read in a state of (vm, va)."""
        return self.ports.by_meter(self.problem.values(np.nan_to_num(state, nan=1.0)))

    def _turn(self, state: Floats, angles: list[float]) -> None:
        if any(angles):
            _add_angles(state, self._turning, np.array(angles))

    def _fitted(self) -> Floats:
        """What each used meter reads in the estimate."""
        fitted, switches = self.problem.fitted(self.frame), self.survey.switches.meters
        if len(switches):
            fitted[switches] = self.view.closed[self.area.meters.branch[switches]]
        return fitted

    def _estimate(self, state: Floats, minimum: Minimum) -> Estimate:
        view, problem = self.view, self.problem
        result = readout.shown_state(
            state, view.seen, view.islands.synchronized if view.islands.turning_count else _NONE
        )
        status, switches = self._outline.meter_status.copy(), self.survey.switches.meters
        if len(switches):
            status[switches] = np.where(np.isnan(self.frame.values[switches]), MeterStatus.UNUSED, MeterStatus.OK)
        return self._outline.amended(
            frame=self.frame,
            state=result,
            fitted=self._fitted(),
            meter_status=status,
            objective=problem.objective(minimum.cost),
            degrees_of_freedom=self._outline.degrees_of_freedom + (problem.prior.rows if problem.prior else 0),
            converged=minimum.failure is None,
            iterations=minimum.iterations,
            rounds=self.seat.rounds,
            warnings=(minimum.failure,) if minimum.failure else (),
        )
