"""The step for the frames in which only the readings' values are new, as in nearly all.

It makes the general step's kernel calls in the same order, but on arrays that were made once, and joined into one
kernel for each part of the sweep.
"""

import math
from typing import Any

import numpy as np

from tieline.arrays import Floats
from tieline.calls import Call, Joined, call
from tieline.compiled import lean_kernel
from tieline.estimates import Estimate, MeterStatus
from tieline.estimators.least_squares import readout
from tieline.estimators.least_squares.changes import are_slight
from tieline.estimators.least_squares.gain import Staleness
from tieline.estimators.least_squares.method import Uncertainty
from tieline.estimators.least_squares.progress import HUGE_COST
from tieline.estimators.least_squares.solver import Solver
from tieline.estimators.linear.direct import carry, fit_after, is_absurd, move
from tieline.estimators.linear.phasor_term import PhasorTerm
from tieline.estimators.prepared import PreparedStep
from tieline.exchange.prepared_solve import PreparedSolve
from tieline.measurements.meters import Frame

_DECREMENT, _COST, _ANGLE_SUMS = range(3)  # places in the solve's sums


@lean_kernel
def _count_outside(values: Floats, ranges: Floats) -> int:
    """A range of NaN asks for a missing reading."""
    outside = 0
    for meter in range(len(values)):
        value, low, high = values[meter], ranges[meter, 0], ranges[meter, 1]
        outside += not (math.isnan(value) if math.isnan(low) else low <= value <= high)
    return outside


class SteadyStep(PreparedStep):
    """For a solver that has just made an `estimate` that it `can_follow`."""

    def __init__(self, solver: Solver, estimate: Estimate) -> None:
        meters, state, problem, islands = solver.meters, solver.state, solver.problem, solver.topology.islands
        assert isinstance(meters, PhasorTerm)
        assert state is not None
        assert solver.drift is not None
        self._solver, self._meters, self._drift = solver, meters, solver.drift
        self._state, self._problem, self._matrix = state, problem, solver.gain.system.matrix
        self._like, self._frame = estimate, estimate.frame
        self._unturned: Floats | None = None  # the state, if `begin` has changed it
        self._term = term = meters.prepared(state)
        self._ranges = np.full((len(term.values), 2), np.nan)
        self._angles: list[float] = []
        self._switches = solver.analysis.switches.meters.tolist()

        angle_sums = {f"piggyback.{name}": islands.drifting_count for name in ("cosines", "sines", "weights")}
        solve = PreparedSolve(solver.gain.system, {"body.totals.cost": 1, **angle_sums})
        self.sent, self.received = solve.sent, solve.received
        self._sums: Any = solve.sums.data  # single numbers are quicker to reach this way
        self._cosines, self._sines, _ = (row.data for row in solve.sums[_ANGLE_SUMS:].reshape(3, -1))
        self._begin = Joined([*self._assembly(solve), *solve.interior])
        self._inwards, self._outwards = Joined(solve.inwards), Joined(solve.outwards)

        step, self._shown, self._deviations = np.empty((3, *state.shape))
        self._normalized = np.empty(len(term.values))
        is_tested = solver.selection.used & (estimate.meter_status != MeterStatus.CRITICAL)
        rows = np.where(is_tested, solver.ports.row_of_meter, -1)
        axes, covariances = np.empty((2, len(state), 2, 2))
        variances, objective = np.empty(meters.weight.shape), np.zeros(1)
        self._objective: Any = objective.data
        self._finish = Joined(
            [
                *solve.matrix.by_bus(step),
                call(move, state, step, axes),
                term.evaluate._replace(total=objective),
                term.fit,
                solver.selection.prepared_shown(state, self._shown),
                *solve.matrix.bus_covariances(covariances),
                call(carry, axes, covariances),
                *solve.matrix.row_variances(meters.jacobian, variances),
                call(readout.write_deviations, covariances, solver.topology.seen, self._deviations),
                call(readout.write_normalized, meters.residual, meters.weight, variances, rows, self._normalized),
            ]
        )
        self._uncertainty = Uncertainty(covariances, estimate.normalized_residual, is_singular=False, axes=axes)

    def _assembly(self, solve: PreparedSolve) -> list[Call]:
        """From the frame's values to this area's share of the system. They count what is not as it should be."""
        solver, term, meters = self._solver, self._term, self._meters
        frame, angle_sums = Frame(term.values, self._frame.stds.copy()), solve.sums[_ANGLE_SUMS:].reshape(3, -1)
        return [
            call(_count_outside, term.values, self._ranges),
            call(is_absurd, self._state),
            solve.clear_sums,
            solver.angle_meters.prepared_sums(solver.topology.islands, frame, self._state[:, 1], angle_sums),
            *term.read,
            term.evaluate._replace(total=solve.sums[_COST:]),
            term.linearize,
            *solve.matrix.fill(meters.jacobian, meters.weight, self._problem.fixed, term.gradient),
        ]

    @staticmethod
    def can_follow(solver: Solver, estimate: Estimate) -> bool:
        """Whether an assessed estimate came from one factorization, with nothing to remark."""
        return solver.gain.staleness == Staleness.INVERTED and estimate.converged and not estimate.warnings

    @property
    def holds(self) -> bool:
        """Whether the solver still has the weights and the arrays that this was made for."""
        solver = self._solver
        is_same = solver.problem is self._problem and solver.state is self._state
        return is_same and solver.gain.system.matrix is self._matrix

    def expect_like(self, estimate: Estimate) -> None:
        """Take the frames that have the same meters, switches and live buses as this one's, the solver's last."""
        self._like = estimate
        self._ranges[:] = self._solver.analysis.harmless_ranges(estimate.frame)

    def begin(self, frame: Frame) -> bool:
        self._frame, self._unturned = frame, None
        self._term.values[...] = frame.values
        if self._drift.expected:
            self._unturned = self._state.copy()
            self._drift.anticipate(self._state)
        return self._solver.weighs_alike(frame) and not self._begin() and self._sums[_COST] <= HUGE_COST

    def inwards(self) -> bool:
        return not self._inwards()

    def outwards(self) -> bool:
        lost_pivots = self._outwards()
        self._angles = list(map(math.atan2, self._sines, self._cosines))
        return not lost_pivots and are_slight(self._angles)

    def estimate(self) -> Estimate:
        term, like, sums = self._term, self._like, self._sums
        self._drift.expect(self._angles)
        self._objective[0] = 0.0
        self._finish()
        fitted = term.fitted.copy()
        if self._switches:
            fitted[self._switches] = like.fitted[self._switches]
        self._solver.adopt(self._frame, self._uncertainty)
        return like.amended(
            frame=self._frame,
            state=self._shown.copy(),
            fitted=fitted,
            objective=self._objective[0],
            group_fit=like.group_fit and fit_after(sums[_COST], sums[_DECREMENT], like.group_fit[1]),
            state_std=self._deviations.copy(),
            normalized_residual=self._normalized.copy(),
        )

    def abandon(self) -> None:
        if self._unturned is not None:
            self._state[...] = self._unturned
