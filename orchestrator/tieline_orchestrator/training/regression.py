"""One region's sparse models: the LASSO path orders the candidates, and least squares fits those that earn a place."""

import warnings
from dataclasses import replace
from functools import reduce
from itertools import combinations_with_replacement
from operator import mul

import numpy as np
from sklearn import config_context
from sklearn.linear_model import lars_path_gram

from tieline.arrays import Bools, Floats, Ints
from tieline.estimators.learned.transition import Transition, by_lag, regressors
from tieline.formats.trained_model import Predictor
from tieline_orchestrator.training.options import Options

# A channel's polynomial terms are products of this many of its regressors.
_FACTORS = 4
# Keeps the Gram matrix of regressors that move exactly alike, as simulated ones do, invertible.
_RIDGE = 1e-10
# The LASSO chooses among this many candidates for each of its steps.
_SCREENED = 10
# A channel's regressors and their coefficients, and its products: the factors, coefficient and mean of each.
_Fit = tuple[Ints, Floats, list[tuple[tuple[int, ...], float, float]]]


def lasso_order(gram: Floats, products: Floats, steps: int) -> Ints:
    """Columns in the order in which the LASSO takes them up as its penalty falls, from X^T X and X^T y."""
    if not steps or not products.any():
        return np.zeros(0, np.int64)
    with warnings.catch_warnings(), config_context(skip_parameter_validation=True, assume_finite=True):
        warnings.simplefilter("ignore")
        path = lars_path_gram(products / np.abs(products).max(), gram, n_samples=1, max_iter=steps, method="lasso")[2]
    entered = np.flatnonzero(path.any(axis=1))
    return entered[np.argsort((path[entered] != 0).argmax(axis=1), kind="stable")]


def leading_fit(gram: Floats, products: Floats, total: float, samples: int, least: int, candidates: int) -> Floats:
    """Least squares on as many leading columns as the extended Bayesian information criterion favours.

    X^T X, X^T y and y^T y are over standardized columns, and divided by `samples`.
    """
    root = np.linalg.cholesky(gram + _RIDGE * np.eye(len(gram)))
    explained = np.linalg.solve(root, products)
    left = np.maximum(total - np.append(0, np.cumsum(explained**2)), 1e-9 * abs(total) + 1e-300)
    criterion = samples * np.log(left) + np.arange(len(left)) * np.log(samples * candidates)
    count = least + int(criterion[least:].argmin())
    return np.asarray(np.linalg.solve(root[:count, :count].T, explained[:count]), float)


def _beyond(sampled: Floats, known: Floats, samples: int) -> Floats:
    """What a covariance has besides a `known` part, without what a finite sample only seems to show.

    Whitened by that part, chance alone spreads the eigenvalues up to Marchenko and Pastur's edge. Those above it are
    shrunk as a spiked model says. Those below it tell nothing one by one, so they share their mean excess.
    """
    root, ratio = np.linalg.cholesky(known), len(known) / samples
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, sampled).T))
    is_chance = values <= (1 + np.sqrt(ratio)) ** 2
    middle = (values + 1 - ratio) / 2
    excess = middle + np.sqrt(np.maximum(middle**2 - values, 0)) - 1
    if count := np.count_nonzero(is_chance):
        excess[is_chance] = max(values[is_chance].mean() - 1, np.sqrt(2 / (samples * count)))
    spread = root @ vectors * np.sqrt(excess)
    return np.asarray(spread @ spread.T)


def _standardized(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Series, one per row, with mean 0 and deviation 1; their means; and their deviations."""
    mean = rows.mean(axis=1)
    centred = rows - mean[:, None]
    scale = np.sqrt(np.einsum("ij,ij->i", centred, centred) / rows.shape[1])
    scale[scale < 1e-9] = np.inf
    return centred / scale[:, None], mean, scale


class Regression:
    """Each channel's change is fitted, so that what the LASSO leaves out falls back on the last value."""

    def __init__(self, inputs: Floats, noise: Floats, windows: Ints, options: Options, allowed: Bools | None) -> None:
        """`noise` has the variance of each channel's readings. `allowed` says which inputs each channel may use."""
        self._options, lags = options, options.lags
        self._noise, self._size, self._allowed = noise, len(noise), allowed
        self._lagged = inputs[windows[:, None] - 1 - np.arange(lags)]
        self._next, self._samples = inputs[windows, : self._size], len(windows)
        self._raw = np.ascontiguousarray(regressors(self._lagged).T)
        self._rows, self._mean, self._scale = _standardized(self._raw)
        changes = np.ascontiguousarray((self._next - self._lagged[:, 0, : self._size]).T)
        self._drift = changes.mean(axis=1)
        self._changes = changes - self._drift[:, None]
        self._totals = (self._changes**2).mean(axis=1)
        self._gram = self._rows @ self._rows.T / self._samples
        self._products = self._changes @ self._rows.T / self._samples
        # A ridge of 1 is as if each input had more noise, as much as its own change from frame to frame.
        self._ridge = np.tile(np.diff(inputs, axis=0).var(axis=0), lags) / self._scale**2
        squares = _standardized(self._raw[: inputs.shape[1]] ** 2)[0].T / self._samples
        self._square_products, self._square_gram = self._changes @ squares, self._rows @ squares
        self._orders = [self._order(channel) for channel in range(self._size)]

    def linear(self, ridge: float) -> Predictor:
        """The linear model, with its error not yet measured. A ridge weakens all terms but a channel's own past."""
        return self._predictor([(*self._linear(channel, ridge)[:2], []) for channel in range(self._size)])

    def polynomial(self, ridge: float) -> Predictor:
        """Likewise, with products added."""
        if self._options.degree == 1:
            return self.linear(ridge)
        return self._predictor([self._polynomial(channel, ridge) for channel in range(self._size)])

    def measured(self, predictor: Predictor) -> Predictor:
        """The predictor with the covariance of its error: that of its residuals, less what the meters' noise causes."""
        transition, size = Transition(predictor), self._size
        flat = self._lagged.reshape(self._samples, -1)
        errors = self._next - predictor.intercept - flat @ predictor.linear.reshape(size, -1).T
        held = np.vstack([self._raw, np.ones(self._samples)]) if len(predictor.term_weight) else self._raw
        terms = zip(predictor.term_channel, predictor.term_factors, predictor.term_weight, strict=True)
        for channel, factors, weight in terms:
            errors[:, channel] -= weight * held[factors].prod(axis=0)
        slope = transition.jacobian(np.zeros(size * transition.lags), np.zeros_like(self._lagged[0, :, size:]))
        residual = errors.T @ errors / self._samples
        meters = np.diag(self._noise) + (slope * np.tile(self._noise, transition.lags)) @ slope.T
        meters += np.diag(1e-6 * residual.diagonal() + 1e-12)
        groups = [np.arange(size)] if self._allowed is None else np.unique(self._allowed[:, :size], axis=0)
        noise = np.zeros((size, size))
        for group in groups:
            block = np.ix_(group, group)
            noise[block] = _beyond(residual[block], meters[block], self._samples)
        return replace(predictor, noise=noise)

    def _order(self, channel: int) -> Ints:
        """The channel's own past, which bears no penalty, and then the other regressors as the LASSO ranks them."""
        _, lags, inputs = self._lagged.shape
        own = channel + inputs * np.arange(lags)
        usable = np.ones(lags * inputs, bool) if self._allowed is None else np.tile(self._allowed[channel], lags)
        usable[own] = False
        others, cross = np.flatnonzero(usable), self._gram[own][:, usable]
        through = np.linalg.solve(self._gram[np.ix_(own, own)] + _RIDGE * np.eye(lags), cross)
        products = self._products[channel, others] - self._products[channel, own] @ through
        # Screening, so that the path's cost does not grow with the region.
        near = np.argsort(-np.abs(products), kind="stable")[: _SCREENED * self._options.terms]
        gram = self._gram[np.ix_(others[near], others[near])] - cross[:, near].T @ through[:, near]
        return np.append(own, others[near[lasso_order(gram, products[near], self._options.terms)]])

    def _linear(self, channel: int, ridge: float) -> tuple[Ints, Floats, Floats]:
        """The regressors that are kept, their coefficients, and their Gram matrix with the ridge."""
        lags, columns = self._options.lags, self._orders[channel]
        columns = columns if ridge < np.inf else columns[:lags]
        gram = self._gram[np.ix_(columns, columns)] + np.diag(
            np.append(np.zeros(lags), ridge * self._ridge[columns[lags:]])
        )
        products, total = self._products[channel, columns], self._totals[channel]
        weights = leading_fit(gram, products, total, self._samples, lags, len(self._gram))
        return columns[: len(weights)], weights, gram[: len(weights), : len(weights)]

    def _polynomial(self, channel: int, ridge: float) -> _Fit:
        columns, weights, linear_gram = self._linear(channel, ridge)
        strongest = 1 + np.argsort(-np.abs(weights[1:]), kind="stable")[: _FACTORS - 1]
        factors, powers = columns[[0, *strongest]].tolist(), range(2, self._options.degree + 1)
        # An input that acts only through its square has no linear term to point to it.
        unexplained = (self._square_products[channel] - weights @ self._square_gram[columns]) ** 2
        unexplained *= 1 if self._allowed is None else self._allowed[channel]
        total = self._totals[channel] - self._products[channel, columns] @ weights
        if unexplained.max() * self._samples > total * np.log(self._samples * len(unexplained)):
            factors = list(dict.fromkeys([*factors, int(unexplained.argmax())]))
        terms = [term for power in powers for term in combinations_with_replacement(factors, power)]
        # Factors are measured from their means, so a product also needs each of them alone.
        terms += [(factor,) for factor in factors if factor not in columns]
        rows, mean, scale = _standardized(np.array([reduce(mul, (self._raw[at] for at in term)) for term in terms]))
        # The products compete for what the linear terms leave unexplained.
        cross = self._rows[columns] @ rows.T / self._samples
        through = np.linalg.solve(linear_gram + _RIDGE * np.eye(len(columns)), cross)
        gram = rows @ rows.T / self._samples - cross.T @ through
        products = rows @ self._changes[channel] / self._samples - cross.T @ weights
        # If not even the best one pays for itself, the path need not be walked.
        best = np.max(products**2 / np.maximum(gram.diagonal(), 1e-6))
        if ridge == np.inf or best * self._samples <= total * np.log(self._samples * len(terms)):
            return columns, weights, []
        order = lasso_order(gram, products, self._options.terms // 2)
        values = leading_fit(gram[np.ix_(order, order)], products[order], total, self._samples, 0, len(terms))
        found = [(terms[at], value / scale[at], mean[at]) for at, value in zip(order, values, strict=False)]
        return columns, weights - through[:, order[: len(values)]] @ values, found

    def _predictor(self, fits: list[_Fit]) -> Predictor:
        degree = self._options.degree
        coefficients, intercept = np.zeros((self._size, len(self._raw))), self._drift.copy()
        channels, factors, weights = [], [], []
        for channel, (columns, values, terms) in enumerate(fits):
            coefficients[channel, columns] = values / self._scale[columns]
            for term, weight, mean in terms:
                intercept[channel] -= weight * mean
                channels.append(channel)
                factors.append([*term, *[-1] * (degree - len(term))])
                weights.append(weight)
        intercept -= coefficients @ self._mean
        # A channel that never moved is a constant, not a random walk.
        coefficients[np.diag_indices(self._size)] += np.isfinite(self._scale[: self._size])
        return Predictor(
            intercept=intercept,
            linear=by_lag(coefficients.reshape(self._size, *self._lagged.shape[1:])),
            noise=np.zeros((self._size, self._size)),
            term_channel=np.array(channels, np.int64),
            term_factors=np.array(factors, np.int64).reshape(-1, degree),
            term_weight=np.array(weights, float),
            low=self._raw.min(axis=1),
            high=self._raw.max(axis=1),
        )
