"""Weighted particles, and their update by an unscented proposal. Nothing here knows of grids.

Before an update the belief is a mixture: each particle is the centre of a Gaussian with the covariance `kernel`,
which is the process noise that it has not yet been given. The proposal for a particle is its Gaussian, updated with
the readings as the unscented transform linearizes them. The weights then make up for that linearization.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats, Ints
from tieline.compiled import lean_kernel
from tieline.estimators.particle.triangular import divided, likelihood_gains, root_of, solved, triangle_of, whitened
from tieline.estimators.unscented import unscented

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
    return log_weights - _totals(log_weights)[0]


@lean_kernel
def _totals(log_weights: Floats) -> tuple[float, float]:
    """The logarithm of the weights' sum, and the square of that sum over the sum of their squares."""
    largest, total, squares = -math.inf, 0.0, 0.0
    for log_weight in log_weights:
        largest = max(largest, log_weight)
    for log_weight in log_weights:
        weight = math.exp(log_weight - largest)
        total += weight
        squares += weight * weight
    return largest + math.log(total), total * total / squares


def _plus_identity(square: Floats) -> Floats:
    """Add 1 to the diagonal of a matrix that was just made."""
    square.ravel()[:: len(square) + 1] += 1
    return square


def balanced_noise(random: np.random.Generator, count: int, root: Floats) -> Floats:
    """Normal rows whose mean is exactly 0 and whose covariance is root root^T, so that no chance error builds up."""
    size = len(root)
    noise = random.standard_normal((count, size))
    noise -= np.full(count, 1 / count) @ noise
    return noise @ (whitened(noise.T @ noise / count, np.eye(size)).T @ root.T)


def effective_size(log_weights: Floats) -> float:
    """How many particles of equal weight these are worth."""
    return _totals(log_weights)[1]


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
    def spread(self) -> Floats:
        """Each particle less the mean."""
        return self.particles - self.mean

    @cached_property
    def covariance(self) -> Floats:
        """The weighted covariance."""
        weighted = self.spread * np.sqrt(self.weights)[:, None]
        return weighted.T @ weighted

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
    rows = covariance.take(given, axis=0)
    block = rows.take(given, axis=1)
    diagonal = block.ravel()[:: len(block) + 1]
    diagonal += 1e-9 * diagonal + 1e-30
    slope = solved(block, rows).T
    return slope, covariance - slope @ rows


def linearized(misfit: Misfit, mean: Floats, covariance: Floats) -> Linear:
    """The readings as the unscented transform sees them, with what it finds nonlinear counted as noise.

    While that is not small beside the meters' own noise, it is tried again around the updated belief.
    """
    prior_root = root_of(covariance)
    centre, root = mean, prior_root
    for _ in range(_MOST_LINEARIZATIONS):
        seen = unscented(misfit, centre, root)
        bend = (seen.bend**2).sum(axis=1)
        matrix = divided(seen.slope, root)
        noise = np.sqrt(1 + bend)
        linear = Linear(matrix / noise[:, None], (matrix @ centre - seen.mean) / noise)
        if bend.sum() < 0.1:
            break
        root = _posterior_root(prior_root, linear)
        centre = mean - root @ (root.T @ (linear.matrix.T @ linear.misfit(mean)))
    return linear


def _posterior_root(root: Floats, linear: Linear) -> Floats:
    """A square root of a covariance after these readings, from one of the covariance before."""
    seen = linear.matrix @ root
    return whitened(_plus_identity(seen.T @ seen), root.T).T


def innovation_statistic(linear: Linear, mean: Floats, covariance: Floats) -> float:
    """The chi-square statistic of the readings against a prediction, with one degree of freedom for each."""
    misfit = linear.misfit(mean)
    explained = _posterior_root(root_of(covariance), linear).T @ (linear.matrix.T @ misfit)
    return max(float(misfit @ misfit - explained @ explained), 0.0)


def likeliest_change(linear: Linear, mean: Floats, covariance: Floats, roots: Sequence[Floats]) -> Floats:
    """The covariance of an unforeseen change that explains the readings best, or zero if none clearly helps.

    Each of the `roots` is the square root of one kind of change, and is tried at several sizes.
    """
    noise = _plus_identity(linear.matrix @ covariance @ linear.matrix.T)
    matrix = whitened(noise, _beside(linear.matrix, linear.misfit(mean)))
    best, change = _CLEAR_GAIN, np.zeros(covariance.shape)
    for root in roots if np.isfinite(matrix).all() else ():  # diverged particles start again
        seen = matrix[:, :-1] @ root
        gains = likelihood_gains(seen.T @ seen, matrix[:, -1] @ seen, _CHANGES)
        if gains[likeliest := gains.argmax()] > best:
            best, change = gains[likeliest], (_GENEROUS * _CHANGES[likeliest]) ** 2 * root @ root.T
    return change


def from_readings_alone(linear: Linear, near: Floats, states: Ints) -> tuple[Floats, Floats]:
    """How far the readings put some states from where they are `near`, and the variances. No others are read."""
    matrix = linear.matrix[:, states]
    identity = np.eye(len(states))
    covariance = solved(matrix.T @ matrix + identity / _LOOSE**2, identity)
    return -covariance @ (matrix.T @ linear.misfit(near)), covariance.diagonal()


def summarized(linear: Linear, mean: Floats, covariance: Floats, shared: Ints) -> Linear:
    """All that the readings say about some states, in no more rows than those, with the others as predicted."""
    slope, remaining = regression(covariance, shared)
    matrix = linear.matrix @ slope
    target = matrix @ mean[shared] - linear.misfit(mean)
    noise = _plus_identity(linear.matrix @ remaining @ linear.matrix.T)
    reduced = triangle_of(whitened(noise, _beside(matrix, target)))[: len(shared)]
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
    spread, gain, pull = cloud.spread, every.matrix.T @ every.matrix, every.matrix.T @ every.misfit(cloud.mean)
    for share in _SMOOTHINGS if smoothing is None else (smoothing,):
        root, kept = _posterior_root(root_of(kernel + share * cloud.covariance), every), math.sqrt(1 - share)
        if share == 1:
            log_weights = np.zeros(len(spread))
            break
        # A centre's likelihood is Gaussian in its offset from the mean. The update leaves it a part of that offset.
        seen = gain @ root
        slope, curvature = kept * (seen @ (pull @ root) - pull), kept**2 / 2 * (seen @ seen.T - gain)
        log_weights = cloud.log_weights + np.einsum("ij,ij->i", spread @ curvature + slope, spread)
        if effective_size(log_weights) >= _EVEN * len(spread):
            break
    particles = balanced_noise(random, len(spread), root)
    particles += cloud.mean - root @ (pull @ root)
    if share < 1:
        particles += spread @ (kept * _plus_identity(-seen @ root.T))
    log_weights += (_squares(linear.misfit(particles)) - _squares(misfit(particles))) / 2
    return Cloud(particles, _normalized(log_weights)), share


def _beside(matrix: Floats, column: Floats) -> Floats:
    return np.concatenate([matrix, column[:, None]], axis=1)


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))
