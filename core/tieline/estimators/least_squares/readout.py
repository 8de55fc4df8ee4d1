"""Kernels between a problem's arrays and those of frames and estimates.

On a small area, and on the cold caches that a live frame meets, NumPy's calls would cost more than the solve.
Those of every frame write into `out`, as Numba takes longer to hand an array back than to fill it.
"""

import math

import numpy as np

from tieline.arrays import Bools, Codes, Floats, Ints
from tieline.compiled import kernel, lean_kernel
from tieline.linalg.cholesky import FIXING_WEIGHT

# A residual with less than this share of its reading's variance is rounding noise.
_NO_REDUNDANCY = 1e-10


@kernel
def labelled(status: Codes, normalized: Floats, meters: Ints, label: int) -> tuple[Codes, Floats]:
    """Copies in which these meters have a label and no normalized residual."""
    status, normalized = status.copy(), normalized.copy()
    for meter in meters:
        status[meter], normalized[meter] = label, math.nan
    return status, normalized


@lean_kernel
def fitted_readings(readings: Floats, residual: Floats, row_of_meter: Ints, out: Floats) -> None:
    """Each reading less its residual, and NaN for a meter without a row."""
    residuals = residual.reshape(-1)
    for meter, row in enumerate(row_of_meter):
        out[meter] = math.nan if row < 0 else readings[meter] - residuals[np.uint64(row)]


def normalized_residuals(residual: Floats, weight: Floats, variance: Floats, row_of_meter: Ints) -> Floats:
    """Each meter's |residual| over its deviation, given the `variance` of what it reads in the estimate."""
    write_normalized(residual, weight, variance, row_of_meter, out := np.empty(len(row_of_meter)))
    return out


@lean_kernel
def write_normalized(residual: Floats, weight: Floats, variance: Floats, row_of_meter: Ints, out: Floats) -> None:
    """`normalized_residuals`, into `out`."""
    for meter, row in enumerate(row_of_meter):
        at = row >> 1, row & 1
        redundancy = 0.0 if row < 0 else 1 - variance[at] * weight[at]
        out[meter] = abs(residual[at]) * math.sqrt(weight[at] / redundancy) if redundancy > _NO_REDUNDANCY else math.nan


def deviations(covariances: Floats, seen: Bools) -> Floats:
    """Those of each bus's two variables. A fixed variable's is exactly 0."""
    write_deviations(covariances, seen, out := np.empty((len(seen), 2)))
    return out


@lean_kernel
def write_deviations(covariances: Floats, seen: Bools, out: Floats) -> None:
    """`deviations`, into `out`."""
    for bus in range(len(seen)):
        for part in range(2):
            variance = covariances[bus, part, part]
            out[bus, part] = (
                math.nan if not seen[bus] else 0.0 if variance * FIXING_WEIGHT < 1e10 else math.sqrt(variance)
            )


@lean_kernel
def shown_state(state: Floats, seen: Bools, synchronized: Bools, out: Floats) -> None:
    """A copy with NaN for the buses that are not seen, and `synchronized` angles between -pi and pi."""
    for bus in range(len(state)):
        turns = np.rint(state[bus, 1] / math.tau) if len(synchronized) and synchronized[bus] else 0.0
        out[bus, 0] = state[bus, 0] if seen[bus] else math.nan
        angle = 0.0 if abs(state[bus, 1]) * FIXING_WEIGHT < 1e50 else state[bus, 1]  # what fixing leaves of a step
        out[bus, 1] = angle - math.tau * turns if seen[bus] else math.nan
