"""What a live area checks in each estimate, and when it works out the deviations of flows and injections."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tieline.analysis.plausibility import prepared_vetting, vetted
from tieline.analysis.violations import Limits, Violation
from tieline.area import Area
from tieline.calls import Joined
from tieline.estimates import BusStatus, Estimate
from tieline.estimators.base import AreaEstimator


class LimitWatch:
    """Every frame is checked. Those deviations cost far more, so fast frames get them only now and then."""

    def __init__(self, area: Area, every_seconds: float) -> None:
        self._limits, self._every = Limits(area.grid, area.own), every_seconds
        self._last_turn = math.nan
        self._state, self._closed = np.ones((len(area.grid.buses), 2)), np.ones(len(area.grid.branches), bool)
        self._count = Joined([prepared_vetting(self._state), self._limits.prepared_count(self._state, self._closed)])
        self._was_clear = True

    def checked(
        self, estimator: AreaEstimator[Any], estimate: Estimate, *, assessed: bool
    ) -> tuple[Estimate, tuple[Violation, ...]]:
        """All areas pick the same frames, by their times. An overload always has its own error bar.

        The estimate is the very same object if nothing had to be changed in it.
        """
        violations: list[Violation] = []
        if not (self._was_clear and self._is_clear(estimate)):
            estimate = _trustworthy(estimate)
            violations = self._limits.violations(estimate)
            self._was_clear = not violations
        if not assessed:
            return estimate, tuple(violations)
        time = estimate.frame.time
        turn = time.timestamp() // self._every if time and self._every else math.nan
        if turn != self._last_turn:
            self._last_turn, estimate = turn, estimator.with_power_deviations(estimate)
            violations = violations and self._limits.violations(estimate)
        elif violations and (overloads := [one for one in violations if one.branch >= 0]):
            stds = estimator.flow_deviations(estimate, np.array([one.branch for one in overloads]))
            violations[: len(overloads)] = overloads if stds is None else self._limits.with_stds(overloads, stds)
        return estimate, tuple(violations)

    def _is_clear(self, estimate: Estimate) -> bool:
        if not estimate.converged or estimate.flows is not None:
            return False
        self._state[...] = estimate.state
        self._closed[...] = estimate.closed
        return not self._count()


def _trustworthy(estimate: Estimate) -> Estimate:
    """The estimate, without its numbers if it did not converge."""
    if estimate.converged:
        return vetted(estimate)
    return replace(
        estimate,
        state=np.full_like(estimate.state, np.nan),
        fitted=np.full_like(estimate.fitted, np.nan),
        bus_status=np.full_like(estimate.bus_status, BusStatus.LOST),
        state_std=None,
        normalized_residual=None,
        flows=None,
        columns={},
    )
