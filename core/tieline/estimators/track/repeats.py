"""Telling a held reading from a new one. A feed or a historian repeats a slow meter's value to the last digit."""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Floats
from tieline.measurements.meters import Frame, Meters, MeterType

# A value that stands for longer than both, as a forecast's or a dead band's does, is taken to be confirmed.
_SECONDS, _FRAMES = 30.0, 30


class Repeats(NamedTuple):
    """Each meter's last reading that counted, and its age. The arrays are never changed."""

    readings: Floats
    seconds: Floats
    frames: Floats

    @classmethod
    def none(cls, meters: Meters) -> "Repeats":
        """Before any reading."""
        return cls(np.full(len(meters), np.nan), *np.zeros((2, len(meters))))

    def held(self, meters: Meters, frame: Frame, seconds: float) -> Bools:
        """The readings that have been counted already. A switch, an exact reading and a zero are standing facts."""
        is_young = (self.seconds + seconds < _SECONDS) | (self.frames < _FRAMES)
        is_measured = (meters.types != MeterType.STATUS) & (frame.stds > 0) & (frame.values != 0)
        held: Bools = (frame.values == self.readings) & is_young & is_measured
        return held

    def after(self, frame: Frame, held: Bools, seconds: float) -> "Repeats":
        """With one more frame."""
        return Repeats(frame.values.copy(), (self.seconds + seconds) * held, (self.frames + 1) * held)
