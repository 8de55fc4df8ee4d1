"""The unscented transform: what a function does to a Gaussian, from two points along each of its axes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats

# n + kappa in Julier's notation. At 3 the points match a Gaussian's fourth moment, and stay near in any dimension.
_SPREAD = 3.0


class Transformed(NamedTuple):
    """f(mean + root u) is about `mean` + `slope` u + `bend` v, for independent standard normal u and v."""

    mean: Floats
    slope: Floats
    bend: Floats


def unscented(function: Callable[[Floats], Floats], mean: Floats, root: Floats) -> Transformed:
    """Carry N(mean, root root^T) through a function of many states, one per row.

    The covariance is kept as a sum of squares, which negative weights cannot make indefinite.
    """
    steps = math.sqrt(_SPREAD) * root.T
    values = function(np.concatenate([mean[None], mean + steps, mean - steps]))
    centre, up, down = values[0], values[1 : len(steps) + 1], values[len(steps) + 1 :]
    curvature = (up + down - 2 * centre).T / (2 * _SPREAD)
    slope = (up - down).T / (2 * math.sqrt(_SPREAD))
    return Transformed(centre + curvature.sum(axis=1), slope, math.sqrt(_SPREAD - 1) * curvature)


def square_root(covariance: Floats) -> Floats:
    """A matrix L with L L^T = covariance, even if rounding has left that slightly indefinite."""
    try:
        return np.asarray(np.linalg.cholesky(covariance), float)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 1e-14 * values.max(initial=0))))
