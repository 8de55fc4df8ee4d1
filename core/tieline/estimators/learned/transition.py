"""A learned predictor as a function, with its derivative and its effect on a Gaussian."""

from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.unscented import square_root, unscented
from tieline.formats.trained_model import Predictor


def regressors(lagged: Floats) -> Floats:
    """From (..., lags, inputs): the latest values, then the changes from lag to lag, in one row."""
    changes = lagged[..., :-1, :] - lagged[..., 1:, :]
    return np.concatenate([lagged[..., :1, :], changes], axis=-2).reshape(*lagged.shape[:-2], -1)


def by_lag(coefficients: Floats) -> Floats:
    """Coefficients of the `regressors`, shaped (rows, lags, inputs), as coefficients of the lagged values."""
    result = -coefficients
    result[:, 0] *= -1
    result[:, :-1] += coefficients[:, 1:]
    return result


class Moments(NamedTuple):
    """The next values' mean, their covariance without the model's error, and their covariance with the state."""

    mean: Floats
    covariance: Floats
    cross: Floats


class Transition:
    """A state is the channels' last values, lag after lag. `features` are the received ones, as (lags, features)."""

    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor
        self.size, self.lags, _ = predictor.linear.shape
        self.matrix = predictor.linear[:, :, : self.size].reshape(self.size, -1)
        self.feature_matrix = predictor.linear[:, :, self.size :].reshape(self.size, -1)
        self.is_linear = not len(predictor.term_weight)
        self._weights = np.zeros((len(predictor.term_weight), self.size))
        self._weights[np.arange(len(self._weights)), predictor.term_channel] = predictor.term_weight
        # The factors that occur, each as a row of weights on the lagged inputs. "No factor" is held at 1.
        used, places = np.unique(predictor.term_factors, return_inverse=True)
        self._places = places.reshape(predictor.term_factors.shape).T
        self._low, self._high = np.append(predictor.low, 1)[used], np.append(predictor.high, 1)[used]
        picks = np.equal.outer(used, np.arange(len(predictor.low))).astype(float)
        rows = by_lag(picks.reshape(len(used), *predictor.linear.shape[1:]))
        self._of_state = rows[:, :, : self.size].reshape(len(used), self.matrix.shape[1])
        self._of_features = rows[:, :, self.size :].reshape(len(used), self.feature_matrix.shape[1])

    def values(self, states: Floats, features: Floats) -> Floats:
        """The next values after each of these states."""
        result: Floats = states @ self.matrix.T + (self.predictor.intercept + self.feature_matrix @ features.ravel())
        return result if self.is_linear else result + self.bent(states, features)

    def bent(self, states: Floats, features: Floats) -> Floats:
        """The polynomial terms' part of `values`."""
        held = np.minimum(np.maximum(self._factors(states, features), self._low), self._high)
        return np.asarray(reduce(mul, (held[:, place] for place in self._places)) @ self._weights)

    def jacobian(self, state: Floats, features: Floats) -> Floats:
        """The derivative of `values` by the state."""
        if self.is_linear:
            return self.matrix
        raw = self._factors(state, features)
        held = np.minimum(np.maximum(raw, self._low), self._high)
        factors, terms = held[self._places], np.arange(len(self._weights))
        slopes = np.zeros((len(terms), len(raw)))
        for index, place in enumerate(self._places):
            slopes[terms, place] += factors[:index].prod(axis=0) * factors[index + 1 :].prod(axis=0)
        return np.asarray(self.matrix + self._weights.T @ (slopes * (held == raw)) @ self._of_state)

    def linearized(self, mean: Floats, covariance: Floats, features: Floats) -> Moments:
        """The prediction by the derivative at the mean, which is exact for a linear model."""
        jacobian = self.jacobian(mean, features)
        cross = jacobian @ covariance
        return Moments(self.values(mean[None], features)[0], cross @ jacobian.T, cross)

    def unscented(self, mean: Floats, covariance: Floats, features: Floats) -> Moments:
        """The prediction by sigma points. The linear part needs none."""
        root = square_root(covariance)
        bent = unscented(lambda states: self.bent(states, features), mean, root)
        slope = self.matrix @ root + bent.slope
        straight = self.matrix @ mean + self.predictor.intercept + self.feature_matrix @ features.ravel()
        return Moments(straight + bent.mean, slope @ slope.T + bent.bend @ bent.bend.T, slope @ root.T)

    def _factors(self, states: Floats, features: Floats) -> Floats:
        return states @ self._of_state.T + self._of_features @ features.ravel()
