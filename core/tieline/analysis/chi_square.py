"""The chi-square distribution's upper quantiles. Importing SciPy's would be a tenth of a short run."""

import math
from functools import lru_cache
from statistics import NormalDist

_CONVERGED = 1e-15


def _log_tail(shape: float, half: float) -> tuple[float, float]:
    """The logarithm of the gamma distribution's tail beyond `half`, and the tail over the density there."""
    log_density = (shape - 1) * math.log(half) - half - math.lgamma(shape)
    if half < shape + 1:
        term = total = half / shape
        count = 0
        while term > _CONVERGED * total:
            count += 1
            term *= half / (shape + count)
            total += term
        tail = 1 - total * math.exp(log_density)
        return math.log(tail), tail / math.exp(log_density)
    # Legendre's continued fraction, by Lentz's method.
    term, count, factor = half + 1 - shape, 0, 0.0
    above, below, fraction = math.inf, 1 / term, 1 / term
    while abs(factor - 1) > _CONVERGED:
        count += 1
        term += 2
        above = term - count * (count - shape) / above
        below = 1 / (term - count * (count - shape) * below)
        fraction *= (factor := above * below)
    return log_density + math.log(half * fraction), half * fraction


@lru_cache(maxsize=256)
def exceeded(freedom: float, probability: float) -> float:
    """What is exceeded with a probability of at most a half, by Newton's method from Wilson and Hilferty's guess."""
    spread = 2 / (9 * freedom)
    half = freedom / 2 * (1 - spread - NormalDist().inv_cdf(probability) * math.sqrt(spread)) ** 3
    for _ in range(50):
        log_tail, reach = _log_tail(freedom / 2, half)
        step = max((log_tail - math.log(probability)) * reach, -half / 2)
        half += step
        if abs(step) < 1e-10 * half:
            break
    return 2 * half
