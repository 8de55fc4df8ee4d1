"""A live area's violations, and when it works out the deviations of flows and injections."""

import math
from typing import Any

from tieline.analysis.violations import Limits, Violation
from tieline.area import Area
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator


class LimitWatch:
    """Every frame is checked. Those deviations cost far more, so fast frames get them only now and then."""

    def __init__(self, area: Area, every_seconds: float) -> None:
        self._limits, self._every = Limits(area.grid, area.own), every_seconds
        self._last_turn = math.nan

    def checked(
        self, estimator: AreaEstimator[Any], estimate: Estimate, *, assessed: bool
    ) -> tuple[Estimate, tuple[Violation, ...]]:
        """All areas pick the same frames, by their times. An overload always gets its error bar."""
        violations, time = self._limits.violations(estimate), estimate.frame.time
        if not assessed:
            return estimate, tuple(violations)
        turn = time.timestamp() // self._every if time and self._every else math.nan
        if turn != self._last_turn or (violations and violations[0].branch >= 0):
            self._last_turn, estimate = turn, estimator.with_power_deviations(estimate)
            violations = violations and self._limits.violations(estimate)
        return estimate, tuple(violations)
