"""The statistical tests for gross errors, and how the areas agree on the worst meter."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Floats, Ints
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import Seat, agree
from tieline.measurements.meters import CLEAR

# The share of clean frames in which each test raises a false alarm.
FALSE_ALARMS = 0.01
_ROWS = 2.0**26
_DIGITS = 1e6


def default_threshold(count: int) -> float:
    """The normalized residual that the largest of `count` clean ones rarely exceeds, and at least 3."""
    return max(3.0, -NormalDist().inv_cdf(FALSE_ALARMS / (2 * max(count, 1))))


def chi_square_limit(degrees_of_freedom: int, false_alarms: float = FALSE_ALARMS) -> float:
    """The objective that a clean frame exceeds with this probability."""
    from scipy.special import chdtri

    return float(chdtri(degrees_of_freedom, false_alarms)) if degrees_of_freedom > 0 else math.inf


def is_misfit(objective: float, degrees_of_freedom: float) -> bool:
    """Whether an objective is one that noise gives at most once in 6e7 frames, by Laurent and Massart's bound."""
    freedom = max(degrees_of_freedom, 0)
    return objective > freedom + CLEAR * math.sqrt(2 * freedom) + CLEAR**2


class Suspect(NamedTuple):
    """The grid's largest score."""

    score: float
    meter: int | None  # None in the areas that do not own it
    tested: int  # how many meters have a score


def threshold_in(area: Area, seat: Seat, tested: int) -> float:
    """The default threshold of a group that tests so many readings.

    Groups with no tie line between them never talk, so each takes it that the others test as large a share of theirs.
    """
    return default_threshold(round(tested / area.meter_share) if seat.is_revised else tested)


def worst_meter(seat: Seat, scores: Floats, rows: Ints) -> Steps[Suspect]:
    """Find the largest score in one sweep. NaN is no score, and `rows` are the meters' places in the whole grid.

    Meters that only check each other have equal scores up to rounding, so scores are compared to six digits
    and the first row wins. The choice then does not depend on how the grid is split.
    """
    size = np.nan_to_num(np.abs(scores), nan=0.0)
    best = np.flatnonzero(size >= size.max(initial=0) * (1 - 2 / _DIGITS))
    keys = np.rint(np.log1p(np.minimum(size[best], 1e30)) * _DIGITS) * _ROWS + (_ROWS - 1 - rows[best])
    totals = yield from agree(seat, [np.count_nonzero(~np.isnan(scores))], [keys.max(initial=0), size.max(initial=0)])
    ours = best[keys == totals.maxima[0]]
    return Suspect(float(totals.maxima[1]), int(ours[0]) if len(ours) else None, int(totals.sums[0]))
