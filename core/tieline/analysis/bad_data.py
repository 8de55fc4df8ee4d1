"""The statistical tests for gross errors, and how the areas agree on the worst meter."""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from tieline.analysis.chi_square import exceeded
from tieline.area import Area
from tieline.arrays import Floats
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.measurements.meters import CLEAR

# The share of clean frames in which each test raises a false alarm.
FALSE_ALARMS = 0.01
_DIGITS, _LARGEST = 1e6, np.finfo(float).max


@lru_cache
def default_threshold(count: int) -> float:
    """The normalized residual that the largest of `count` clean ones rarely exceeds, and at least 3."""
    return max(3.0, -NormalDist().inv_cdf(FALSE_ALARMS / (2 * max(count, 1))))


def chi_square_limit(degrees_of_freedom: int, false_alarms: float = FALSE_ALARMS) -> float:
    """The objective that a clean frame exceeds with this probability."""
    return exceeded(degrees_of_freedom, false_alarms) if degrees_of_freedom > 0 else math.inf


def is_misfit(objective: float, degrees_of_freedom: float) -> bool:
    """Whether an objective is one that noise gives at most once in 6e7 frames, by Laurent and Massart's bound."""
    freedom = max(degrees_of_freedom, 0)
    return objective > freedom + CLEAR * math.sqrt(2 * freedom) + CLEAR**2


class Suspect(NamedTuple):
    """The grid's largest score."""

    score: float
    meter: int | None  # None in the areas that do not own it
    tested: int  # how many meters have a score


@declared
class WorstReading(NamedTuple):
    """The largest score, and the key of its meter."""

    tested: int
    score: float
    rounded_score: int  # -1 without any meter
    model: int
    id: int

    def combined(self, other: "WorstReading") -> "WorstReading":
        """The worse of the two."""
        worst = min(self, other, key=lambda one: (-one.rounded_score, one.model, one.id))
        return worst._replace(tested=self.tested + other.tested, score=max(self.score, other.score))


def threshold_in(area: Area, tested: int) -> float:
    """The default threshold of a group that tests so many readings.

    Groups with no tie line between them never talk, so each assumes that the others test the same share of theirs.
    """
    return default_threshold(round(tested / area.meter_share))


def rounded_scores(scores: Floats) -> Floats:
    """Whole numbers in the scores' order, which are equal for scores that agree to six digits."""
    return np.asarray(np.rint(np.log1p(np.minimum(scores, 1e30)) * _DIGITS))


def worst_meter(area: Area, scores: Floats) -> Steps[Suspect]:
    """Find the largest score in one sweep. NaN is no score.

    Meters that only check each other have equal scores up to rounding, so scores are compared to six digits
    and the first key wins. The choice then does not depend on how the grid is split.
    """
    size = np.fmax(np.minimum(np.abs(scores), _LARGEST), 0.0)
    own, meter = WorstReading(int(np.count_nonzero(scores == scores)), 0.0, -1, 0, 0), None
    if len(size):
        largest = float(size[size.argmax()])
        best = (size >= largest * (1 - 2 / _DIGITS)).nonzero()[0]
        rounded = rounded_scores(size[best])
        best = best[rounded == (top := max(rounded.tolist()))]
        meter = int(best[area.meters.rows[best].argmin()])
        # An operator puts forward one meter, so its rows can stay its own.
        key = (0, int(area.meters.rows[meter])) if area.model is None else (area.model, 0)
        own = WorstReading(own.tested, largest, int(top), *key)
    worst = yield from all_reduce(area.group, own)
    is_ours = (worst.rounded_score, worst.model, worst.id) == (own.rounded_score, own.model, own.id)
    return Suspect(worst.score, meter if is_ours else None, worst.tested)
