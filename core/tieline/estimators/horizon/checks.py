"""A window's newest state beside what the newest frame alone shows."""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Floats
from tieline.estimates import Fit
from tieline.estimators.consistency import is_unlikely
from tieline.estimators.horizon.gaussians import FORGOTTEN, bus_variances, inverse, phasors
from tieline.estimators.horizon.rows import BlockRows, add_gain, add_pull, fit

# Squared deviations, by which half the buses must have moved.
_MOVED = 16.0


class Alone(NamedTuple):
    """The estimate from one frame's rows. A bus that they do not determine stays near where it was."""

    state: Floats
    covariance: Floats

    @classmethod
    def of(cls, rows: BlockRows, near: Floats) -> "Alone":
        """From a state `near` it."""
        gain, pull = np.eye(len(near)) / FORGOTTEN, np.zeros(len(near))
        add_gain(*rows, gain)
        add_pull(*rows, near, pull)
        covariance = inverse(gain)
        return cls(near + covariance @ pull, covariance)

    def gaps(self, state: Floats) -> Floats:
        """From another state, along and across each voltage."""
        turned = phasors(self.state - state) * np.exp(-1j * np.angle(phasors(state)))
        return np.column_stack([turned.real, turned.imag])


def has_jumped(rows: BlockRows, used: Bools, state: Floats, covariance: Floats, last: Floats) -> bool:
    """Whether an area's own phasors agree with each other, and put most of its buses far from the window's state.

    The phasor that fits the window worst has no say, as it may be an outlier that no other one checks. Such
    an outlier also pulls the window away, so the buses must be as far from the `last` frame's state.
    """
    residual, _, objective, _ = fit(*rows, state, covariance, used)
    squares = (residual**2).sum(axis=1)
    if not is_unlikely(Fit(objective - squares.max(initial=0), 2 * int(used.sum()))):
        return False
    kept, starts = used & (np.arange(len(used)) != squares.argmax()), rows.starts[: len(used) + 1]
    blocks = rows.blocks[: starts[-1]] * np.repeat(kept, np.diff(starts))[:, None, None]
    own = BlockRows(starts, rows.buses[: starts[-1]], blocks, rows.target[: len(used)] * kept[:, None])
    alone = Alone.of(own, state)
    _, _, objective, freedom = fit(*own, *alone, kept)
    variances = bus_variances(alone.covariance)
    distances = np.minimum(*((alone.gaps(other) ** 2).sum(axis=1) for other in (state, last)))
    scores = (distances / variances)[variances < FORGOTTEN / 100]
    return len(scores) > 0 and bool(np.median(scores) > _MOVED) and not is_unlikely(Fit(objective, round(freedom)))
