"""How a filter tests its memory against what each frame alone shows."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tieline.analysis.verdict import log_chi_square_tail
from tieline.arrays import Array, Floats
from tieline.estimates import Fit
from tieline.exchange.messages import declared
from tieline.exchange.totals import AnyArea

JUMPED = "The readings agree with each other but not with the prediction: the filter followed a sudden change."
_OVERCONFIDENT = (
    "The stated deviations are too small: the estimate strays from what each frame alone shows by more than they allow."
)
_USE_TRACK = "Use --algorithm track, which learns how fast the grid moves, or raise process_std."
_LOG_UNLIKELY = math.log(1e-4)
# Each audit keeps these shares of the earlier ones' squares, and of their differences: a short memory finds an error
# that swings, and a long one a small error that stays.
_KEPT_SQUARES, _KEPT_GAPS = 0.97, np.array([0.7, 0.93])[:, None, None]
# A true variance of this many times the stated one leaves 89% inside the 95% interval.
_TOO_MUCH = 1.5
# Chance is allowed so many deviations, and something more for the long tail of a sum of few squares.
_CHANCE, _TAIL = 3.0, 5.0
_FIRST_FRAMES, _LATER_EVERY = 100, 4


@declared
class Remembers(NamedTuple):
    """Whether any area has a prior."""

    any: AnyArea


def is_unlikely(fit: Fit) -> bool:
    """Whether noise gives so large an objective less than once in 10,000 frames."""
    return fit.degrees_of_freedom > 0 and log_chi_square_tail(*fit) < _LOG_UNLIKELY


def is_audited(frame: int) -> bool:
    """A short run needs all its frames to show anything. A long one is spared most of the cost."""
    return frame < _FIRST_FRAMES or not frame % _LATER_EVERY


class Audit:
    """Two tests over the recent frames, for each of the two parts of an area's voltages.

    If a filter's variance f is true, its estimate differs from that of the frame alone, of variance w, with variance
    w - f, and independently from frame to frame. Any excess in the squares of those differences (Hausman's test), or
    in the square of their mean, is error that f leaves out. The mean shows a lasting error far sooner. Both show even
    an error that all buses share, which is one degree of freedom in the objective and is lost there.
    """

    def __init__(self, cure: str = _USE_TRACK, *, is_independent: bool = False) -> None:
        """`is_independent` says that a frame's errors at different buses are. Otherwise they may all err as one."""
        self._warning, self._is_independent = f"{_OVERCONFIDENT} {cure}", is_independent
        # All is in shares of w. For each part: the excess in the squares, the variance that chance gives it, and f.
        self._squares = np.zeros((3, 2))
        # For each memory, bus and part: the differences' sum, the variance that chance gives it, and their weight.
        self._gaps = np.zeros((3, len(_KEPT_GAPS), 1, 2))
        self._fails = False

    def snapshot(self) -> dict[str, Array]:
        """All that `restore` needs."""
        return {"audit_squares": self._squares, "audit_gaps": self._gaps}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot."""
        self._squares = snapshot.get("audit_squares", self._squares)
        self._gaps = snapshot.get("audit_gaps", self._gaps)

    def add(self, gaps: Floats, stated: Floats, alone: Floats, lag: Floats | float = 0.0) -> None:
        """For each bus: the difference, f and w. Those with NaN or an f of 0 are left out.

        `lag` is the part of f that allows for an error which the filter makes on purpose.
        """
        used = (stated > 0) & (alone > 0) & ~np.isnan(gaps)
        counts, unit = np.maximum(used.sum(axis=0), 1), np.where(used, alone, 1)
        free = counts if self._is_independent else 1
        gaps, stated, lag = (np.where(used, one, 0) for one in (gaps / np.sqrt(unit), stated / unit, lag / unit))
        expected = np.maximum(1 - stated + 2 * lag, 0) * used

        def mean(values: Floats) -> Floats:
            return np.asarray(values.sum(axis=-2) / counts)

        news = np.array([mean(gaps**2 - expected), 2 * mean(expected) ** 2 / free, mean(stated)])
        self._squares = excess, chance, allowed = _faded(self._squares, news, _KEPT_SQUARES)
        scatters = excess > np.maximum((_TOO_MUCH - 1) * allowed, _CHANCE * np.sqrt(chance) + _TAIL / free)

        # A filter that trusts each frame almost wholly leaves differences too small to be known so well.
        news = np.array([gaps, np.maximum(expected, used / 4), used])[:, None]
        self._gaps = sums, chance, weights = _faded(self._gaps, news, _KEPT_GAPS)
        is_real = mean(sums**2) > mean(chance) * (1 + _CHANCE * np.sqrt(2 / free) + _TAIL / free)
        matters = mean(sums**2 - chance) > mean(weights**2 * ((_TOO_MUCH - 1) * stated + lag))
        self._fails = bool((scatters | (is_real & matters & used.any(axis=0))).any())

    def warnings(self) -> tuple[str, ...]:
        """What to tell the user."""
        return (self._warning,) * self._fails


def _faded(totals: Floats, news: Floats, kept: Floats | float) -> Floats:
    """Three running totals, of which the second is a variance."""
    return np.asarray(np.array([kept * totals[0], kept**2 * totals[1], kept * totals[2]]) + news)
