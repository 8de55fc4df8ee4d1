"""The message loops of Gaussian belief propagation on a linear model.

A factor says that the sum of C x over its edges is z, with variance v. Each message leaves out what came in on
its own edge. Variances span 120 orders of magnitude, so that is never done by subtraction from a total: a pass
forwards keeps the sum before each edge, and a pass backwards the sum after it.
"""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats, Indices
from tieline.compiled import kernel


class Factors(NamedTuple):
    """Factor f has the edges `starts[f]` to `starts[f + 1]`."""

    starts: Indices
    target: Floats  # z
    variance: Floats  # v
    coefficient: Floats  # C, per edge
    damping: Floats  # per edge: the share of its last mean that a message keeps


class Variables(NamedTuple):
    """Variable x has the edges `edges[starts[x]:starts[x + 1]]`."""

    starts: Indices
    edges: Indices
    local: Floats  # (precision, mean) of its slack or virtual factor


class Messages(NamedTuple):
    """All that changes during an iteration."""

    to_variable: Floats  # (precision, mean) per edge
    to_factor: Floats  # (variance, mean) per edge
    marginal: Floats  # (variance, mean) per variable


@kernel
def _count(starts: Indices, item: int) -> int:
    return int(np.int64(starts[item + 1]) - np.int64(starts[item]))


@kernel
def from_factors(factors: Factors, messages: Messages, damped: bool) -> None:
    """mean = (z - sum of C_b mean_b) / C, and variance = (v + sum of C_b^2 variance_b) / C^2."""
    starts, target, variance, coefficient, damping = factors
    out, incoming = messages.to_variable, messages.to_factor
    widest = 0
    for factor in range(len(target)):
        widest = max(widest, _count(starts, factor))
    before = np.empty((widest, 2))
    for factor in range(len(target)):
        first, count = starts[factor], _count(starts, factor)
        spread, rest = variance[factor], target[factor]
        for place in range(count):
            edge = np.uint32(first + place)
            before[place, 0], before[place, 1] = spread, rest
            spread += coefficient[edge] * coefficient[edge] * incoming[edge, 0]
            rest -= coefficient[edge] * incoming[edge, 1]
        spread = rest = 0.0
        for step in range(count):
            back = np.uint32(count - 1 - step)
            edge = np.uint32(first + back)
            slope = coefficient[edge]
            mean = (before[back, 1] + rest) / slope if slope != 0 else 0.0
            out[edge, 0] = slope * slope / (before[back, 0] + spread)
            out[edge, 1] = mean + damping[edge] * (out[edge, 1] - mean) if damped else mean
            spread += slope * slope * incoming[edge, 0]
            rest -= slope * incoming[edge, 1]


@kernel
def from_variables(variables: Variables, messages: Messages, chosen: Indices) -> None:
    """Each message, and the marginal, is a product of Gaussians: precisions add, and weigh the means."""
    starts, edges, local = variables
    incoming, out, marginal = messages
    for variable in chosen:
        first, last = starts[variable], starts[variable + 1]
        precision, pull = local[variable, 0], local[variable, 0] * local[variable, 1]
        for place in range(first, last):
            edge = edges[place]
            out[edge, 0], out[edge, 1] = precision, pull
            precision += incoming[edge, 0]
            pull += incoming[edge, 0] * incoming[edge, 1]
        marginal[variable, 0], marginal[variable, 1] = 1 / precision, pull / precision
        precision = pull = 0.0
        for step in range(_count(starts, variable)):
            edge = edges[np.uint32(last - 1 - step)]
            variance = 1 / (out[edge, 0] + precision)
            out[edge, 0], out[edge, 1] = variance, (out[edge, 1] + pull) * variance
            precision += incoming[edge, 0]
            pull += incoming[edge, 0] * incoming[edge, 1]


@kernel
def iterate(factors: Factors, variables: Variables, messages: Messages, everything: Indices, count: int) -> None:
    """Whole iterations that need nothing from another area."""
    for _ in range(count):
        from_factors(factors, messages, True)
        from_variables(variables, messages, everything)


@kernel
def movement(factors: Factors, earlier: Floats, now: Floats) -> tuple[float, float]:
    """The largest change of a mean from a factor, and the largest relative change of a precision.

    Dividing by a coefficient far below its factor's largest magnifies rounding, as does a mean far above 1, so
    those changes are scaled back. A message that is not a number has moved without bound.
    """
    starts, coefficient = factors.starts, factors.coefficient
    means = precisions = 0.0
    for factor in range(len(factors.target)):
        largest = 1e-300
        for edge in range(starts[factor], starts[factor + 1]):
            largest = max(largest, abs(coefficient[edge]))
        for edge in range(starts[factor], starts[factor + 1]):
            scale = min(1.0, 1e3 * abs(coefficient[edge]) / largest)
            change = abs(now[edge, 1] - earlier[edge, 1]) * scale / max(1.0, abs(now[edge, 1]) * scale)
            if not change < 1e300:
                return 1e300, 1.0
            means = max(means, change)
            if scale > 1e-3 and now[edge, 0] != earlier[edge, 0]:
                precisions = max(precisions, abs(now[edge, 0] - earlier[edge, 0]) / (now[edge, 0] + earlier[edge, 0]))
    return means, precisions
