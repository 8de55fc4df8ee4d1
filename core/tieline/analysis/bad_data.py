"""The statistical tests for gross errors, and how the areas agree on the worst meter."""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from tieline.analysis.chi_square import exceeded
from tieline.area import Area
from tieline.arrays import Floats, Ints
from tieline.compiled import lean_kernel
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.measurements.meters import CLEAR

# The share of clean frames in which each test raises a false alarm.
FALSE_ALARMS = 0.01
_DIGITS, _ROUNDED_UP_TO, _LARGEST = 1e6, 1e30, np.finfo(float).max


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

    @property
    def meters(self) -> Ints:
        """Its meter, in a list that is empty in the other areas."""
        return np.array([] if self.meter is None else [self.meter], np.int64)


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
    return np.asarray(np.rint(np.log1p(np.minimum(scores, _ROUNDED_UP_TO)) * _DIGITS))


@lean_kernel
def _worst(scores: Floats, rows: Ints) -> tuple[int, float, int, int]:
    """How many scores there are, the largest, that as in `rounded_scores`, and its meter or -1."""
    tested, largest = 0, 0.0
    for score in scores:
        tested += score == score
        largest = min(abs(score), _LARGEST) if abs(score) > largest else largest
    top, worst = -1, -1
    for meter, score in enumerate(scores):
        size = abs(score) if score == score else 0.0
        if size >= largest * (1 - 2 / _DIGITS):
            rounded = int(np.rint(math.log1p(min(size, _ROUNDED_UP_TO)) * _DIGITS))
            if rounded > top or (rounded == top and rows[meter] < rows[worst]):
                top, worst = rounded, meter
    return tested, largest, top, worst


def worst_meter(area: Area, scores: Floats) -> Steps[Suspect]:
    """Find the largest score in one sweep. NaN is no score.

    Meters that only check each other have equal scores up to rounding, so scores are compared to six digits
    and the first key wins. The choice then does not depend on how the grid is split.
    """
    tested, largest, rounded, meter = _worst(scores, area.meters.rows)
    # An operator puts forward one meter, so its rows can stay its own.
    key = (0, 0) if meter < 0 else (0, int(area.meters.rows[meter])) if area.model is None else (area.model, 0)
    own = WorstReading(tested, largest, rounded, *key)
    worst = yield from all_reduce(area.group, own)
    is_ours = (worst.rounded_score, worst.model, worst.id) == (own.rounded_score, own.model, own.id)
    return Suspect(worst.score, meter if is_ours and meter >= 0 else None, worst.tested)
