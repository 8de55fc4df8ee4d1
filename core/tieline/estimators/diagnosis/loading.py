"""The kernels that only a frame with errors needs, and that a run on a small clean grid therefore does not reach."""

import numpy as np

from tieline.analysis import bad_data
from tieline.estimators.diagnosis import history, screening
from tieline.estimators.least_squares import forecast
from tieline.linalg import sparse_columns


def load_kernels() -> None:
    """Compile them, or load them from disk, before a frame waits for that."""
    numbers, pairs, blocks = np.zeros(0), np.zeros((0, 2)), np.zeros((0, 2, 2))
    ints, indices, flags = (np.zeros(0, kind) for kind in (np.int64, np.uint32, bool))
    bad_data._worst(numbers, ints)
    forecast._rescore(ints, numbers, numbers, numbers, numbers, numbers)
    history._held(numbers, numbers, numbers, flags, True)
    history._add_pulls(pairs, pairs, pairs)
    history._has_noise(numbers, numbers)
    screening._probe_pulls(ints, 0, pairs.astype(np.int64), pairs.astype(complex), pairs)
    sparse_columns._mark_paths(indices, indices, flags)
    sparse_columns._forward(indices, indices, blocks, ints, ints, blocks, pairs)
