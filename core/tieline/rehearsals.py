"""Kernels that a least-squares run needs late, which other processes can compile while it works on the first.

Each stands with arguments of the types that a run gives it.
"""

from typing import Any

import numpy as np
from numba import typeof

from tieline.analysis import violations
from tieline.estimators.least_squares import power_deviations, readout
from tieline.formats.tables import number_kernels
from tieline.linalg import assembly, covariances, elimination
from tieline.measurements import functions

_INDICES, _INTS, _CODES, _BOOLS = (np.zeros(0, kind) for kind in (np.uint32, np.int64, np.uint8, bool))
_NUMBERS, _PAIRS, _BLOCKS, _PHASORS = np.zeros(0), np.zeros((0, 2)), np.zeros((0, 2, 2)), np.zeros(0, complex)
_TEXT, _RUNS = np.frombuffer(b"", np.uint8), np.zeros((0, 5), np.uint64)
_THREE, _PORTS = [_INDICES] * 3, (_INDICES, _INDICES, _CODES, _PHASORS)
_PATTERN = *[_INDICES] * 5, _BOOLS
_LIMITS = _PAIRS.astype(int), _BLOCKS + 0j, _BLOCKS, _PAIRS
Call = tuple[Any, ...]

# The longest come first. The others are in the reverse of a run's order, so that the two meet with nothing left to do.
_SOLVING: list[Call] = [
    (functions.gradient, _RUNS, _INDICES, _PHASORS, *[_PAIRS] * 5, _PHASORS, _PAIRS),
    (functions.jacobian, *_PORTS, _PAIRS, _PAIRS, _PHASORS, _BLOCKS),
    (covariances._fill, *_THREE, _INDICES, _INDICES, *[_BLOCKS] * 5, _INTS, _BOOLS, _INTS, _BLOCKS),
    (violations._check, _PAIRS, _BOOLS, _PAIRS.astype(complex), *_LIMITS, _NUMBERS, _INTS, _PHASORS, _BOOLS),
    (power_deviations._deviations, _BLOCKS, _PAIRS, _PAIRS, _INTS, _INTS, _BLOCKS, _PAIRS),
    (functions._read_ports, *_PORTS, _PAIRS, _PHASORS, _PAIRS),
    (readout.labelled, _CODES, _NUMBERS, _INTS, 0),
    (readout.write_deviations, _BLOCKS, _BOOLS, _PAIRS),
    (readout.write_normalized, _PAIRS, _PAIRS, _PAIRS, _INTS, _NUMBERS),
    (assembly.row_variances, *_THREE, _BLOCKS, _BLOCKS, _PAIRS),
    (elimination.selected_inverse, *_PATTERN, _BLOCKS, _BLOCKS, 0),
    (readout.fitted_readings, _NUMBERS, _PAIRS, _INTS, _NUMBERS),
    (readout.shown_state, _PAIRS, _BOOLS, _BOOLS, _PAIRS),
    (elimination.solve, *_THREE, _BLOCKS, *[_PAIRS] * 4),
    (elimination.eliminate, *_PATTERN, _BLOCKS, 0, 0, _PAIRS),
    (assembly.add_rows, *_THREE, _BLOCKS, _PAIRS, _BLOCKS),
]
_WRITING: list[Call] = [
    (number_kernels.write_rows, _TEXT, _INTS, _CODES, _INTS, _PAIRS, _PAIRS, _CODES, _CODES),
    (number_kernels.join_rows, _TEXT, _INTS, _BOOLS, 0, _CODES, _INTS),
]


def rehearse(first: int, step: int, *, long_tables: bool) -> None:
    """Compile one process's share."""
    for kernel, *arguments in (_WRITING * long_tables + _SOLVING)[first::step]:
        kernel.compile(tuple(map(typeof, arguments)))
