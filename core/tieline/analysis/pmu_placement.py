"""The fewest PMUs that make a grid observable, by integer programming."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from tieline.arrays import Ints
from tieline.errors import TielineError
from tieline.grid.model import Grid


def place_pmus(grid: Grid, existing: Sequence[int] = ()) -> Ints:
    """The buses, existing ones included. A PMU reads its bus's voltage and the current in each of its branches."""
    size, ends = len(grid.buses), grid.branches.ends()[grid.branches.closed]
    adjacent = sparse.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(size, size))
    sees = ((adjacent + adjacent.T + sparse.eye_array(size)) > 0).astype(float)
    lower = np.zeros(size)
    lower[list(existing)] = 1
    needed = np.isin(np.arange(size), ends).astype(float)
    result = milp(np.ones(size), constraints=LinearConstraint(sees, needed), integrality=1, bounds=Bounds(lower, 1))
    if result.x is None:
        raise TielineError(f"No PMU placement was found: {result.message}")
    return np.flatnonzero(result.x > 0.5)
