"""Kernels that a least-squares run needs late, in lots that other processes can compile while it works on the first.

Each is called with arrays of the types that a run gives it.
"""

from collections.abc import Callable

import numpy as np

from tieline.estimators.least_squares import power_deviations, readout
from tieline.linalg import assembly, covariances, elimination, pattern
from tieline.measurements import functions

_INDICES, _ONE_START = np.zeros(0, np.uint32), np.zeros(1, np.uint32)
_INTS, _CODES, _BOOLS, _PHASORS = (np.zeros(0, kind) for kind in (np.int64, np.uint8, bool, complex))
_NUMBERS, _PAIRS, _BLOCKS = np.zeros(0), np.zeros((0, 2)), np.zeros((0, 2, 2))


def _pattern() -> None:
    pattern._fill(_INTS, _INTS, _INTS, _INTS)
    pattern._slots(_ONE_START, _INDICES, _INDICES, _ONE_START, _INDICES)


def _measurement_functions() -> None:
    runs, ports = np.zeros((0, 5), np.uint64), (_ONE_START, _INDICES, _CODES, _PHASORS)
    functions.gradient(runs, _INDICES, _PHASORS, _PAIRS, _PAIRS, _PAIRS, _PAIRS, _PAIRS, _PHASORS, _PAIRS)
    functions.jacobian(*ports, _PAIRS, _PAIRS, _PHASORS, _BLOCKS)
    functions.values(*ports, _PAIRS)


def _covariances() -> None:
    power_deviations._deviations(_BLOCKS, _PAIRS, _PAIRS, _INTS, _INTS, 0)
    covariances.group_covariances(
        _ONE_START, _INDICES, _BLOCKS, _BLOCKS, _INDICES, _ONE_START, _INDICES, _BLOCKS, _BLOCKS
    )


def _deviations() -> None:
    readout.normalized_residuals(_PAIRS, _PAIRS, _PAIRS, _INTS)
    assembly.row_variances(_ONE_START, _INDICES, _INDICES, _BLOCKS, _BLOCKS, _PAIRS)
    elimination.selected_inverse(_ONE_START, _INDICES, _ONE_START, _INDICES, _INDICES, _BOOLS, _BLOCKS, _BLOCKS, 0)


def _factorization() -> None:
    elimination.solve(_INDICES, _ONE_START, _INDICES, _BLOCKS, _PAIRS, _PAIRS, _PAIRS, _PAIRS)
    elimination.eliminate(_ONE_START, _INDICES, _ONE_START, _INDICES, _INDICES, _BOOLS, _BLOCKS, 0, 0, _PAIRS)


# In the order in which a run needs them, but for the last: a single helper would come to that too late.
LOTS: tuple[Callable[[], None], ...] = (_pattern, _measurement_functions, _deviations, _covariances, _factorization)


def rehearse(first: int, step: int) -> None:
    """Compile one process's share of the lots."""
    for lot in LOTS[first::step]:
        lot()
