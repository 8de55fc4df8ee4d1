"""One region's Kalman recursion, on scaled channels that are read directly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats, Ints
from tieline.estimators.learned.transition import Moments, Transition

# A covariance that changes by less than this share from frame to frame has reached its steady state.
_STEADY = 1e-9
# Keeps exact readings of channels that move together from making the innovations' covariance singular.
_LEAST_VARIANCE = 1e-12


class _Gain(NamedTuple):
    """What an update does to the covariance, which depends on the readings' variances and not on their values."""

    variances: Floats
    prior: Floats
    read: Ints
    precision: Floats  # of the innovations
    gain: Floats
    posterior: Floats


def _is_close(one: Floats, other: Floats) -> bool:
    return bool((np.abs(one - other) <= _STEADY * other).all())


class Kalman:
    """The belief about the channels' last values. A linear filter stops working on its covariance once that settles."""

    def __init__(self, transition: Transition, moments: Callable[[Floats, Floats, Floats], Moments]) -> None:
        self._transition, self._moments, self._size = transition, moments, transition.size
        self.mean, self.covariance = np.zeros(0), np.zeros((0, 0))
        self.noise = transition.predictor.noise
        self._last: _Gain | None = None
        self._steady = False

    def start(self, mean: Floats, covariance: Floats) -> None:
        """Take this as the belief about the next frame."""
        self.mean, self.covariance, self._last, self._steady = mean, covariance, None, False

    def start_from_history(self, spread: Floats) -> None:
        """Believe only that the next frame is like some frame of the history, and the frames before it near that."""
        lags = np.arange(self._transition.lags)
        covariance = np.kron(np.ones((len(lags), len(lags))), spread) + np.kron(
            np.minimum.outer(lags, lags), self.noise
        )
        self.start(np.zeros(len(covariance)), np.asarray(covariance, float))

    @property
    def latest(self) -> tuple[Floats, Floats]:
        """Each channel's mean and variance."""
        return self.mean[: self._size], np.maximum(self.covariance.diagonal()[: self._size], 0)

    def predict(self, features: Floats) -> None:
        """Move on by one period."""
        size, kept = self._size, len(self.mean) - self._size
        if self._steady and self._last is not None and self.covariance is self._last.posterior:
            mean, covariance = self._transition.values(self.mean[None], features)[0], self._last.prior
        else:
            mean, block, cross = self._moments(self.mean, self.covariance, features)
            covariance = np.empty_like(self.covariance)
            covariance[:size, :size] = (block + block.T) / 2 + self.noise
            covariance[:size, size:], covariance[size:, :size] = cross[:, :kept], cross[:, :kept].T
            covariance[size:, size:] = self.covariance[:kept, :kept]
        self.mean, self.covariance = np.concatenate([mean, self.mean[:kept]]), covariance

    def update(self, innovations: Floats, variances: Floats, own: int) -> tuple[float, int]:
        """Take in readings, of infinite variance where missing. Gives the chi-square statistic of the `own` first."""
        gain = self._gain(variances)
        innovations = innovations[gain.read]
        self.mean, self.covariance = self.mean + gain.gain @ innovations, gain.posterior
        weighted, count = gain.precision @ innovations, int(np.searchsorted(gain.read, own))
        statistic = innovations @ weighted
        if count < len(innovations):
            statistic -= weighted[count:] @ np.linalg.solve(gain.precision[count:, count:], weighted[count:])
        return max(float(statistic), 0.0), count

    def _gain(self, variances: Floats) -> _Gain:
        last, prior = self._last, self.covariance
        self._steady = (
            last is not None
            and self._transition.is_linear
            and np.array_equal(variances, last.variances)
            and (prior is last.prior or _is_close(prior.diagonal(), last.prior.diagonal()))
        )
        if last is not None and self._steady:
            return last
        read = np.flatnonzero(np.isfinite(variances))
        rows = prior[read]
        precision = np.asarray(np.linalg.inv(rows[:, read] + np.diag(variances[read] + _LEAST_VARIANCE)), float)
        gain = rows.T @ precision
        posterior = prior - gain @ rows
        # The same in exact arithmetic, but without the cancellation that precise readings cause.
        posterior[:, read] = gain * (variances[read] + _LEAST_VARIANCE)
        posterior[read] = posterior[:, read].T
        self._last = _Gain(variances, prior, read, precision, gain, (posterior + posterior.T) / 2)
        return self._last
