"""A window's newest state beside what the newest frame alone shows."""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.horizon.gaussians import FORGOTTEN, inverse, phasors
from tieline.estimators.horizon.rows import BlockRows, add_gain, add_pull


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
