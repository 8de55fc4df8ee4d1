"""How a filter tests its memory against what each frame alone shows."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tieline.analysis.verdict import log_chi_square_tail
from tieline.arrays import Array, Floats
from tieline.compiled import kernel_part, lean_kernel
from tieline.estimates import Fit
from tieline.exchange.messages import declared
from tieline.exchange.totals import AnyArea

JUMPED = "The readings agree with each other but not with the prediction: the filter followed a sudden change."
_OVERCONFIDENT = (
    "The stated deviations are too small: the estimate strays from what each frame alone shows by more than they allow."
)
_USE_TRACK = "Use --algorithm track, which learns how fast the grid moves, or raise process_std."
_LOG_UNLIKELY = math.log(1e-4)
_LIKELY = 3.7  # deviations above its mean, which any chi-square passes more often than that
# Each audit keeps these shares of the earlier ones' squares, and of their differences: a short memory finds an error
# that swings, and a long one a small error that stays.
_KEPT_SQUARES, _KEPT_GAPS = 0.97, (0.7, 0.93)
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
    objective, freedom = fit
    if freedom <= 0 or objective < freedom + _LIKELY * math.sqrt(2 * freedom):
        return False
    return log_chi_square_tail(objective, freedom) < _LOG_UNLIKELY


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
        return {"audit_squares": self._squares.copy(), "audit_gaps": self._gaps.copy()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot."""
        self._squares = snapshot.get("audit_squares", self._squares).copy()
        self._gaps = snapshot.get("audit_gaps", self._gaps).copy()

    def add(self, gaps: Floats, stated: Floats, alone: Floats, lag: Floats | None = None) -> None:
        """For each bus and part: the difference, f and w. Those with NaN or an f of 0 are left out.

        `lag`, per bus, is the part of f that allows for an error which the filter makes on purpose.
        """
        if self._gaps.shape[2] != len(gaps):
            self._gaps = np.zeros((3, len(_KEPT_GAPS), len(gaps), 2))
        gaps, stated, alone = map(np.ascontiguousarray, (gaps, stated, alone))
        lag = np.zeros(len(gaps)) if lag is None else lag
        self._fails = _audited(gaps, stated, alone, lag, self._is_independent, self._squares, self._gaps)

    def warnings(self) -> tuple[str, ...]:
        """What to tell the user."""
        return (self._warning,) * self._fails


@lean_kernel
def _audited(
    gaps: Floats, stated: Floats, alone: Floats, lag: Floats, is_independent: bool, squares: Floats, sums: Floats
) -> bool:
    """Add a frame to the totals of both tests, and say whether either fails for either part."""
    fails = False
    for part in range(2):
        used, excess, expected, allowed = 0, 0.0, 0.0, 0.0
        for bus in range(len(gaps)):
            is_used, gap, share, spread, _ = _in_shares(gaps[bus, part], stated[bus, part], alone[bus, part], lag[bus])
            used += is_used
            excess += gap**2 - spread
            expected += spread
            allowed += share
        count = max(used, 1)
        free = count if is_independent else 1
        _fade(squares[:, part], _KEPT_SQUARES, excess / count, 2 * (expected / count) ** 2 / free, allowed / count)
        by_chance = _CHANCE * math.sqrt(squares[1, part]) + _TAIL / free
        fails |= squares[0, part] > max((_TOO_MUCH - 1) * squares[2, part], by_chance)

        for memory, kept in enumerate(_KEPT_GAPS):
            square, chance, harmless = 0.0, 0.0, 0.0
            for bus in range(len(gaps)):
                is_used, gap, share, spread, lagging = _in_shares(
                    gaps[bus, part], stated[bus, part], alone[bus, part], lag[bus]
                )
                totals = sums[:, memory, bus, part]
                # A filter that trusts each frame almost wholly leaves differences too small to be known so well.
                _fade(totals, kept, gap, max(spread, is_used / 4), float(is_used))
                square += totals[0] ** 2
                chance += totals[1]
                harmless += totals[2] ** 2 * ((_TOO_MUCH - 1) * share + lagging)
            is_real = square > chance * (1 + _CHANCE * math.sqrt(2 / free) + _TAIL / free)
            fails |= used > 0 and is_real and square - chance > harmless
    return fails


@kernel_part
def _in_shares(gap: float, stated: float, alone: float, lag: float) -> tuple[int, float, float, float, float]:
    """1 if a variable takes part. Then, with w as the unit: its difference, f, the difference's variance, its lag."""
    if not (stated > 0 and alone > 0) or math.isnan(gap):
        return 0, 0.0, 0.0, 0.0, 0.0
    return 1, gap / math.sqrt(alone), stated / alone, max(1 - (stated - 2 * lag) / alone, 0.0), lag / alone


@kernel_part
def _fade(totals: Floats, kept: float, first: float, variance: float, third: float) -> None:
    """Add to three running totals, of which the second is a variance."""
    totals[0] = kept * totals[0] + first
    totals[1] = kept**2 * totals[1] + variance
    totals[2] = kept * totals[2] + third
