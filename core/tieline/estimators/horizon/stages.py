"""The information on the state, carried from one frame to the next by a random walk."""

from collections.abc import Sequence

import numpy as np

from tieline.arrays import Floats
from tieline.compiled import lean_kernel
from tieline.estimators.horizon.rows import BlockRows, add_gain
from tieline.linalg.dense import dense_inverse

# A difference may be this share of its terms: it then loses three digits.
_LEAST_DIFFERENCE = 1e-3


class Walk:
    """An area's random walk, with the stages of its last window. A window that slides needs all but one again."""

    def __init__(self, buses: int, variance: float) -> None:
        self.variance = variance
        self.inverse = dense_inverse(buses)
        self._tied = np.empty((2 * buses, 2 * buses))
        self._last: dict[tuple[int, int], Stage] = {}

    def stages(self, prior: Floats, frames: Sequence[BlockRows]) -> list["Stage"]:
        """One for each frame, from the information before the first."""
        stages: list[Stage] = []
        for rows in frames:
            prior = stages[-1].later if stages else prior
            stages.append(self._last.get((id(prior), id(rows))) or Stage(self, prior, rows))
        # A stage holds on to both, so no other object can have their ids.
        self._last = {(id(stage.prior), id(stage.rows)): stage for stage in stages}
        return stages

    def link(self, information: Floats, frames: int = 1) -> Floats:
        """T = (information + I / q)^-1, for the variance q of so many frames."""
        _scale_and_shift(information, 1.0, 1 / (frames * self.variance), self._tied)
        return self.inverse(self._tied)

    def carried(self, information: Floats, link: Floats, frames: int = 1) -> Floats:
        """The information so many frames later: (information^-1 + q I)^-1 = T information / q = (I - T / q) / q.

        That is the Riccati equation (11) of the paper. Its last form needs no product, but of a state that is hardly
        known it would leave only rounding.
        """
        variance = frames * self.variance
        if _least_diagonal(information) * variance > _LEAST_DIFFERENCE:
            _scale_and_shift(link, -1 / variance**2, 1 / variance, later := np.empty(link.shape))
            return later
        product = link @ information
        return np.asarray((product + product.T) * (0.5 / variance))


class Stage:
    """What is known of one frame's state: the `prior` before its rows, and the `information` with them."""

    def __init__(self, walk: Walk, prior: Floats, rows: BlockRows) -> None:
        self.prior, self.rows = prior, rows
        self.information = prior.copy()
        add_gain(*rows, self.information)
        self._walk = walk
        self._link: Floats | None = None
        self._later: Floats | None = None

    @property
    def link(self) -> Floats:
        """See `Walk.link`."""
        if self._link is None:
            self._link = self._walk.link(self.information)
        return self._link

    @property
    def later(self) -> Floats:
        """The next frame's prior."""
        if self._later is None:
            self._later = self._walk.carried(self.information, self.link)
        return self._later


@lean_kernel
def _scale_and_shift(matrix: Floats, scale: float, shift: float, out: Floats) -> None:
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            out[row, column] = scale * matrix[row, column]
        out[row, row] += shift


@lean_kernel
def _least_diagonal(matrix: Floats) -> float:
    least = np.inf
    for row in range(len(matrix)):
        least = min(least, matrix[row, row])
    return least
