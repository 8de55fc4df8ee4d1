"""Weighted particles, and their update by an unscented proposal. Nothing here knows of grids.

Before an update the belief is a mixture: each particle is the centre of a Gaussian with the covariance `kernel`,
which is the process noise that it has not yet been given. The proposal for a particle is its Gaussian, updated with
the readings as the unscented transform linearizes them. The weights then make up for that linearization.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats, Ints
from tieline.estimators.unscented import square_root, unscented

# What each of many states would read, minus the readings, in deviations.
Misfit = Callable[[Floats], Floats]
_SMOOTHINGS = (0.0, 0.8, 1.0)
# Smoothing rises until this share of the particles stays effective. Below `_RESAMPLE`, they are resampled.
_EVEN, _RESAMPLE = 0.8, 0.7
_MOST_LINEARIZATIONS = 6
_LOOSE = 0.3  # the deviation of a state that no reading shows
# The sizes of a change that are tried, the factor for safety, and twice the log-likelihood that one must gain.
_CHANGES, _GENEROUS, _CLEAR_GAIN = 0.005 * 2.0 ** np.arange(9), 1.5, 4.0


def _normalized(log_weights: Floats) -> Floats:
    shifted = log_weights - log_weights.max()
    return np.asarray(shifted - np.log(np.exp(shifted).sum()))


def balanced_noise(random: np.random.Generator, count: int, size: int) -> Floats:
    """Standard normal rows with exactly that mean and covariance, so that no chance error builds up."""
    noise = random.standard_normal((count, size))
    noise -= noise.sum(axis=0) / count
    return np.asarray(noise @ np.linalg.inv(np.linalg.cholesky(noise.T @ noise / count)).T)


def effective_size(log_weights: Floats) -> float:
    """How many particles of equal weight these are worth."""
    return float(1 / np.exp(2 * _normalized(log_weights)).sum())


@dataclass(frozen=True, eq=False)
class Cloud:
    """Particles, one per row, and the logarithms of their weights."""

    particles: Floats
    log_weights: Floats

    @cached_property
    def weights(self) -> Floats:
        """They sum to 1."""
        return np.exp(_normalized(self.log_weights))

    @cached_property
    def mean(self) -> Floats:
        """The weighted mean."""
        return self.weights @ self.particles

    @cached_property
    def covariance(self) -> Floats:
        """The weighted covariance."""
        spread = (self.particles - self.mean) * np.sqrt(self.weights)[:, None]
        return spread.T @ spread

    def resampled(self, random: np.random.Generator) -> "Cloud":
        """By systematic resampling, if the weights have grown uneven."""
        count = len(self.particles)
        if effective_size(self.log_weights) >= _RESAMPLE * count:
            return self
        chosen = np.searchsorted(np.cumsum(self.weights), (random.random() + np.arange(count)) / count)
        return Cloud(self.particles[np.minimum(chosen, count - 1)], np.zeros(count))


class Linear(NamedTuple):
    """Readings as `matrix` x = `target` + noise of variance 1."""

    matrix: Floats
    target: Floats

    def misfit(self, states: Floats) -> Floats:
        """As for any readings."""
        return states @ self.matrix.T - self.target


def regression(covariance: Floats, given: Ints) -> tuple[Floats, Floats]:
    """How a Gaussian's variables follow the given ones, and the covariance that then remains."""
    block = covariance[np.ix_(given, given)]
    block = block + np.diag(1e-9 * block.diagonal() + 1e-30)
    slope = np.asarray(np.linalg.solve(block, covariance[given]), float).T
    return slope, covariance - slope @ covariance[given]


def linearized(misfit: Misfit, mean: Floats, covariance: Floats) -> Linear:
    """The readings as the unscented transform sees them, with what it finds nonlinear counted as noise.

    While that is not small beside the meters' own noise, it is tried again around the updated belief.
    """
    prior_root = square_root(covariance)
    centre, root = mean, prior_root
    for _ in range(_MOST_LINEARIZATIONS):
        seen = unscented(misfit, centre, root)
        bend = (seen.bend**2).sum(axis=1)
        matrix = np.asarray(np.linalg.solve(root.T, seen.slope.T), float).T
        linear = Linear(matrix / np.sqrt(1 + bend)[:, None], (matrix @ centre - seen.mean) / np.sqrt(1 + bend))
        if bend.sum() < 0.1:
            break
        root = _posterior_root(prior_root, linear)
        centre = mean - root @ (root.T @ (linear.matrix.T @ linear.misfit(mean)))
    return linear


def _posterior_root(root: Floats, linear: Linear) -> Floats:
    """A square root of a covariance after these readings, from one of the covariance before."""
    seen = linear.matrix @ root
    return np.asarray(np.linalg.solve(np.linalg.cholesky(np.eye(len(root)) + seen.T @ seen), root.T), float).T


def innovation_statistic(linear: Linear, mean: Floats, covariance: Floats) -> float:
    """The chi-square statistic of the readings against a prediction, with one degree of freedom for each."""
    misfit = linear.misfit(mean)
    explained = _posterior_root(square_root(covariance), linear).T @ (linear.matrix.T @ misfit)
    return max(float(misfit @ misfit - explained @ explained), 0.0)


def likeliest_change(linear: Linear, mean: Floats, covariance: Floats, roots: Sequence[Floats]) -> Floats:
    """The covariance of an unforeseen change that explains the readings best, or zero if none clearly helps.

    Each of the `roots` is the square root of one kind of change, and is tried at several sizes.
    """
    whitening = square_root(np.eye(len(linear.target)) + linear.matrix @ covariance @ linear.matrix.T)
    matrix = np.linalg.solve(whitening, np.column_stack([linear.matrix, linear.misfit(mean)]))
    best, change = _CLEAR_GAIN, np.zeros_like(covariance)
    for root in roots if np.isfinite(matrix).all() else ():  # diverged particles start again
        seen = matrix[:, :-1] @ root
        values, vectors = np.linalg.eigh(seen.T @ seen)
        pulls, spread = (matrix[:, -1] @ seen @ vectors) ** 2, 1 + np.outer(_CHANGES**2, np.maximum(values, 0))
        gains = (_CHANGES[:, None] ** 2 * pulls / spread - np.log(spread)).sum(axis=1)
        if gains.max() > best:
            best, change = gains.max(), (_GENEROUS * _CHANGES[gains.argmax()]) ** 2 * root @ root.T
    return change


def from_readings_alone(linear: Linear, near: Floats, states: Ints) -> tuple[Floats, Floats]:
    """How far the readings put some states from where they are `near`, and the variances. No others are read."""
    matrix = linear.matrix[:, states]
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(len(states)) / _LOOSE**2)
    return np.asarray(-covariance @ (matrix.T @ linear.misfit(near)), float), np.asarray(covariance.diagonal(), float)


def summarized(linear: Linear, mean: Floats, covariance: Floats, shared: Ints) -> Linear:
    """All that the readings say about some states, in no more rows than those, with the others as predicted."""
    slope, remaining = regression(covariance, shared)
    matrix = linear.matrix @ slope
    target = matrix @ mean[shared] - linear.misfit(mean)
    noise = np.eye(len(target)) + linear.matrix @ remaining @ linear.matrix.T
    whitened = np.linalg.solve(square_root(noise), np.column_stack([matrix, target]))
    reduced = np.asarray(np.linalg.qr(whitened, mode="r"), float)[: len(shared)]
    return Linear(reduced[:, :-1].copy(), reduced[:, -1].copy())


def updated(
    cloud: Cloud,
    kernel: Floats,
    misfit: Misfit,
    linear: Linear,
    others: Sequence[Linear],
    smoothing: float | None,
    random: np.random.Generator,
) -> tuple[Cloud, float]:
    """The cloud after the readings, and the smoothing that it took.

    They are those of `misfit`, which `linear` approximates, and the neighbours' `others`.
    Smoothing draws the centres in and widens their Gaussians by as much, which keeps the mean and the covariance.
    """
    every = Linear(*(np.concatenate(parts) for parts in zip(linear, *others, strict=True)))
    spread = cloud.particles - cloud.mean
    at_mean, by_particle = every.misfit(cloud.mean), spread @ every.matrix.T
    for share in _SMOOTHINGS if smoothing is None else (smoothing,):
        root = _posterior_root(square_root(kernel + share * cloud.covariance), every)
        misfits = at_mean + np.sqrt(1 - share) * by_particle
        pull = misfits @ (every.matrix @ root)
        log_weights = (cloud.log_weights if share < 1 else 0) + (_squares(pull) - _squares(misfits)) / 2
        if effective_size(log_weights) >= _EVEN * len(spread):
            break
    particles = cloud.mean + np.sqrt(1 - share) * spread + (balanced_noise(random, *pull.shape) - pull) @ root.T
    log_weights += (_squares(linear.misfit(particles)) - _squares(misfit(particles))) / 2
    return Cloud(particles, _normalized(log_weights)), share


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))
