"""Learning how fast each coordinate moves.

A zone's readings of one frame give a value for each coordinate, with an error that is new in every frame. For each
such series there is a small Kalman filter for every speed on a ladder, and their innovations give each speed's
likelihood. The coordinates of one kind in one area share a typical speed, from which each may depart as far as its
own series shows. So a few frames teach an area's speed, and a wind farm still gets its own.

After a zone's coordinates come the series of its patches, each the share by which their loads have grown together.
Patches of one size share a typical speed. The last series is the share by which all the zone's injections have grown.
"""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Codes, Floats
from tieline.compiled import kernel
from tieline.estimators.track.square_root import VAGUE
from tieline.estimators.track.zones import Kind, Zones

# The share of its size by which a series strays in a second.
SPEEDS = 4e-6 * 2.5 ** np.arange(13)
_STEPS = np.subtract.outer(*[np.arange(len(SPEEDS))] * 2)  # a series' rung less its kind's
_DEPARTURES = np.exp(-2.0 * np.abs(_STEPS)) + 0.01 * (_STEPS < 0)
_DEPARTURES /= _DEPARTURES.sum(axis=0)
# Of the typical speeds that the readings leave open, the higher are preferred, up to this much a second or a frame.
_FAST = 0.02
# For each frame: the chance that a series takes on a new speed, and the weight of a jump against a step.
_CHANGES, _JUMPS = 1e-3, 0.02
_COMMON = len(Kind)


class Series(NamedTuple):
    """One frame of every series, shaped (zones, series)."""

    values: Floats
    errors: Floats  # their variances
    shifts: Floats  # how far they are known to have moved
    scales: Floats  # the variance of a step at speed 1
    jumps: Floats  # further variance, in this frame alone


class Speeds(NamedTuple):
    """The small filters, shaped (zones, series, speeds). The arrays are never changed."""

    means: Floats
    variances: Floats
    likelihoods: Floats  # each series' add up to 1

    @classmethod
    def unknown(cls, zones: Zones) -> "Speeds":
        """Before any reading."""
        shape = zones.shape[0], zones.shape[1] + len(zones.patch_scales) + 1, len(SPEEDS)
        return cls(np.zeros(shape), np.full(shape, VAGUE**2), np.full(shape, 1 / len(SPEEDS)))

    def without(self, coordinates: Bools) -> "Speeds":
        """With nothing known of these coordinates' series."""
        series = np.zeros(self.means.shape[:2], bool)
        series[:, : coordinates.shape[1]] = coordinates
        blanks = 0.0, VAGUE**2, 1 / len(SPEEDS)
        return Speeds(*(np.where(series[..., None], blank, array) for array, blank in zip(self, blanks, strict=True)))

    def after(self, series: Series) -> "Speeds":
        """With one more frame."""
        return Speeds(*_filtered((*self,), (*series,), SPEEDS**2))

    def expected(self, zones: Zones, kinds: Codes, is_faint: Bools, seconds: float) -> Floats:
        """Each series' speed. A faint coordinate, such as a passive bus's injection, says nothing of the others."""
        shared = np.tile(np.append(_COMMON + 1 + zones.patch_scales, _COMMON), (len(kinds), 1))
        votes = np.concatenate([np.where(is_faint, -1, kinds.astype(np.int64)), shared], axis=1)
        kinds = np.concatenate([kinds, shared], axis=1)
        support = np.log(self.likelihoods @ _DEPARTURES)
        typical = zones.area_totals((votes[:, None] == np.arange(shared.max() + 1)[:, None]) @ support)
        excess = np.log(SPEEDS * np.sqrt(min(seconds, 1)) / _FAST)
        typical += np.minimum(excess, -2 * excess)
        typical = np.exp(typical - typical.max(axis=2, keepdims=True))
        weights = self.likelihoods * (typical @ _DEPARTURES.T)[np.arange(len(kinds))[:, None], kinds]
        speeds: Floats = (weights @ SPEEDS) / weights.sum(axis=2)
        return speeds


@kernel
def _filtered(
    filters: tuple[Floats, Floats, Floats], series: tuple[Floats, Floats, Floats, Floats, Floats], squares: Floats
) -> tuple[Floats, Floats, Floats]:
    means, variances, likelihoods = filters[0].copy(), filters[1].copy(), filters[2].copy()
    values, errors, shifts, scales, jumps = series
    rungs, scores = len(squares), np.empty(len(squares))
    for zone in range(len(values)):
        for at in range(values.shape[1]):
            if scales[zone, at] == 0:
                continue
            error, jump, total = errors[zone, at], jumps[zone, at], 0.0
            for rung in range(rungs):
                variance = variances[zone, at, rung] + scales[zone, at] * squares[rung]
                surprise = values[zone, at] - means[zone, at, rung] - shifts[zone, at]
                # The tails are heavy, so that one wild frame does not rule out a speed.
                score = _density(surprise, variance + error)
                if jump > 0:
                    score += _JUMPS * _density(surprise, variance + jump + error)
                scores[rung] = score * likelihoods[zone, at, rung]
                total += scores[rung]
                variance += jump
                gain = variance / (variance + error)
                means[zone, at, rung] += shifts[zone, at] + gain * surprise
                variances[zone, at, rung] = gain * error
            if total > 0 and error < 1:
                for rung in range(rungs):
                    likelihoods[zone, at, rung] = (1 - _CHANGES) * scores[rung] / total + _CHANGES / rungs
    return means, variances, likelihoods


@kernel
def _density(surprise: float, variance: float) -> float:
    """Student's, with 31 degrees of freedom, up to a factor."""
    base = 1 + surprise * surprise / (31 * variance)
    return float(1 / (base**16 * np.sqrt(variance)))
