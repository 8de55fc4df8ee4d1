"""What a settled factor graph says about each reading."""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.bp.graph import FactorGraph

EXACT_VARIANCE = 1e-60
_VARIANCES = 1e-80, 1e80
# With less variance than this, a reading minus its estimate is mostly the error of the iteration.
_PRECISE = 1e-12


def variances_of(stds: Floats) -> Floats:
    """The variances that factors get. An exact reading has a tiny one."""
    return np.where(stds == 0, EXACT_VARIANCE, np.clip(stds, *np.sqrt(_VARIANCES)) ** 2)


class Verdicts(NamedTuple):
    """Per port and row, with NaN where there is no factor."""

    squares: Floats  # the squared weighted residual
    normalized: Floats  # the normalized residual, with the graph's approximate variances
    suspicion: Floats  # the root of the bad-data test's statistic
    doubt: Floats  # the variance of what the rest of the graph expects the reading to be


def verdicts(graph: FactorGraph, residual: Floats) -> Verdicts:
    """Judge the readings, given their residuals at the estimate.

    A reading of variance v differs by d from what its incoming messages expect, with variance S. Its residual
    is then d v / (v + S), which stays accurate however small v is. The test's statistic is the largest
    (mean - estimate)^2 / variance of its outgoing messages, which is (d / (v + S))^2 times C^2 variance.
    """
    factors, edges = graph.factors, len(graph.factor)
    incoming, precision = graph.messages.to_factor[:edges], graph.messages.to_variable[:edges, 0]
    squared, variance = factors.coefficient**2, factors.variance
    doubt = graph.per_factor(np.add, squared * incoming[:, 0])
    pull = np.abs(factors.target - graph.per_factor(np.add, factors.coefficient * incoming[:, 1])) / (variance + doubt)
    widest = graph.per_factor(np.maximum, squared / np.where(precision > 0, precision, np.inf))
    squares = np.where(variance < _PRECISE, pull**2 * variance, residual.flat[graph.row] ** 2 / variance)
    return Verdicts(*map(graph.by_port, (squares, pull * np.sqrt(variance + doubt), pull * np.sqrt(widest), doubt)))
