"""Whether readings fit the model: the chi-square test of one frame, and of a series of them."""

import math
from bisect import insort
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from tieline.estimates import Estimate, Fit, MeterStatus
from tieline.exchange.messages import quickly

# How often clean readings are called doubtful, and a misfit. At 60 frames a second the first is every two seconds.
DOUBTFUL_CHANCE, MISFIT_CHANCE = 0.01, 1e-6
_LOG_DOUBTFUL, _LOG_MISFIT = math.log(DOUBTFUL_CHANCE), math.log(MISFIT_CHANCE)
_WORST_KEPT = 5


class Verdict(StrEnum):
    """How the readings fit the model."""

    UNTESTED = "untested"
    FITS = "fits"
    DOUBTFUL = "doubtful"
    MISFIT = "misfit"

    @classmethod
    def of(cls, log_chance: float) -> "Verdict":
        """From the logarithm of the chance that clean readings fit as badly."""
        if log_chance >= _LOG_DOUBTFUL:
            return FITS
        return cls.DOUBTFUL if log_chance >= _LOG_MISFIT else MISFITS

    @property
    def fails(self) -> bool:
        """Whether the test at 1% is failed."""
        return self in (Verdict.DOUBTFUL, Verdict.MISFIT)


# An enum's members are slow to reach, and every live frame asks for these.
FITS, MISFITS = Verdict.FITS, Verdict.MISFIT


class Judgement(NamedTuple):
    """One frame's verdict, and what it rests on."""

    verdict: Verdict
    fit: Fit
    log_chance: float = 0.0  # a logarithm, since the chance of any gross error rounds to zero
    is_bound: bool = False  # an area's share was tested against the most degrees of freedom that it can have


def judge(estimate: Estimate, *, is_share: bool = False) -> Judgement:
    """Test a frame. With `is_share`, other areas hold the rest of the objective, unless `group_fit` has it all.

    A share is not chi-square on its own degrees of freedom, which may even be negative. But the residuals are a
    projection of the noise, so any n of them together stay below a chi-square on n. That is what a share is held to.
    """
    objective, freedom = estimate.group_fit or (estimate.objective, estimate.degrees_of_freedom)
    if is_bound := is_share and estimate.group_fit is None:
        used = np.count_nonzero(estimate.meter_status != MeterStatus.UNUSED)
        # A filter's prior has rows too. All rows less the unknowns, at most two a bus, are the degrees of freedom.
        freedom = max(int(used), freedom + estimate.state.size)
    fit = quickly(Fit, (float(objective), int(freedom)))
    if not (estimate.converged and estimate.least_squares and freedom > 0):
        return Judgement(Verdict.UNTESTED, fit)
    log_chance = log_chi_square_tail(*fit)
    return quickly(Judgement, (Verdict.of(log_chance), fit, log_chance, is_bound))


def judge_fit(fit: Fit) -> Verdict:
    """The verdict on the sum of all shares."""
    return Verdict.of(log_chi_square_tail(*fit)) if fit.degrees_of_freedom > 0 else Verdict.UNTESTED


def log_chi_square_tail(objective: float, degrees_of_freedom: int) -> float:
    """The logarithm of the chance that a chi-square exceeds the objective.

    SciPy's underflows where frames still have to be ranked, and importing it would hold a live node up.
    With a = freedom / 2 and x = objective / 2, the terms are x^j e^-x / j!, for j from a up, or from a - 1 down.
    """
    a, x = degrees_of_freedom / 2, objective / 2
    if not 0 < x < math.inf:
        return 0.0 if x <= 0 else -math.inf
    log_term, term, total = a * math.log(x) - x - math.lgamma(a + 1), 1.0, 0.0
    if x < a + 1:
        while term > 1e-12 * total:
            total, a = total + term, a + 1
            term *= x / a
        return math.log1p(-math.exp(log_term) * total)
    while a >= 1 and term > 1e-12 * total:
        term *= a / x
        total, a = total + term, a - 1
    if a == 0.5:  # an odd count ends with erfc(sqrt(x)), here relative to the last term
        total += (
            term * (math.sqrt(math.pi / x) * math.exp(x) * math.erfc(math.sqrt(x)) if x < 500 else 1 / (x + 0.5)) / 2
        )
    return log_term + math.log(total)


class JudgedFrame(NamedTuple):
    """A frame of a series. These sort with the worst first."""

    log_chance: float
    number: int
    time: datetime | None
    fit: Fit


class SeriesJudge:
    """Judges frames by the worst of them, and by how many fail. Either alone would miss what the other sees."""

    def __init__(self) -> None:
        self.frames = self.tested = self.failed = 0
        self.worst: list[JudgedFrame] = []  # the few worst, numbered from 1
        self._last_objective = math.nan
        self._distinct = self._distinct_failed = 0

    def add(self, judgement: Judgement, time: datetime | None) -> None:
        """Count the next frame."""
        self.frames += 1
        fails = judgement.verdict is not FITS
        if fails and judgement.verdict == Verdict.UNTESTED:
            return
        self.tested += 1
        self.failed += fails
        # Readings that are held for several frames are one draw of the noise.
        if not math.isclose(judgement.fit.objective, self._last_objective, rel_tol=1e-7):
            self._distinct += 1
            self._distinct_failed += fails
            if len(self.worst) < _WORST_KEPT or judgement.log_chance < self.worst[-1].log_chance:
                insort(self.worst, JudgedFrame(judgement.log_chance, self.frames, time, judgement.fit))
                del self.worst[_WORST_KEPT:]
        self._last_objective = judgement.fit.objective

    @property
    def verdict(self) -> Verdict:
        """On the whole series. It is as rarely wrong as that on one frame."""
        if not self.worst:
            return Verdict.UNTESTED
        return Verdict.of(min(self._among_all(self.worst[0]), self._by_count()))

    @property
    def outliers(self) -> list[JudgedFrame]:
        """Those of the `worst` that even the worst of so many clean frames would hardly be."""
        return [frame for frame in self.worst if Verdict.of(self._among_all(frame)).fails]

    @property
    def too_many_fail(self) -> bool:
        """Whether more fail than chance explains."""
        return Verdict.of(self._by_count()).fails

    @property
    def most_fail(self) -> bool:
        """Whether so many fail that not even frames which share their noise explain it."""
        return 2 * self.failed > self.tested and Verdict.of(self._by_count()) == Verdict.MISFIT

    def _among_all(self, frame: JudgedFrame) -> float:
        """Bonferroni's bound, in which the count is one more test. A single frame has only its own."""
        return frame.log_chance + math.log(2 * self._distinct if self._distinct > 1 else 1)

    def _by_count(self) -> float:
        """Twice the binomial tail, bounded by a geometric series from its first term."""
        count, failed, chance = self._distinct, self._distinct_failed, DOUBTFUL_CHANCE
        if failed <= max(count * chance, 1):
            return 0.0
        ways = math.lgamma(count + 1) - math.lgamma(failed + 1) - math.lgamma(count - failed + 1)
        first = ways + failed * math.log(chance) + (count - failed) * math.log1p(-chance)
        return math.log(2) + first - math.log1p(-(count - failed) / (failed + 1) * chance / (1 - chance))
