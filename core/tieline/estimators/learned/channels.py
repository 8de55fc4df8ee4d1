"""From meters to channels. A channel is one type of reading at one bus, whichever meters give it."""

import numpy as np

from tieline.arrays import Array, Bools, Floats, Ints, wrapped
from tieline.measurements.meters import Frame, Meters, MeterType

# An exact reading outweighs every other, without a division by zero.
_EXACT_STD = 1e-12


def channel_keys(bus: Ints, types: Array) -> Ints:
    """One number per bus and type."""
    return bus * len(MeterType) + types.astype(np.int64)


def is_angle(types: Array) -> Bools:
    """Which of these types wrap around."""
    return np.asarray((types == MeterType.VA) | (types == MeterType.IA))


class Channels:
    """Which meter feeds which channel. Switches and meters on branches feed none."""

    def __init__(self, keys: Ints, meters: Meters, bus_rows: Ints) -> None:
        place = {key: channel for channel, key in enumerate(keys.tolist())}
        found = [place.get(key, -1) for key in channel_keys(bus_rows[meters.bus], meters.types).tolist()]
        self.of_meter = np.where(meters.branch < 0, np.array(found, np.int64), -1)
        self._fed = np.flatnonzero(self.of_meter >= 0)
        self._channel, self._angles, self._size = self.of_meter[self._fed], is_angle(meters.types[self._fed]), len(keys)

    def read(self, frame: Frame) -> tuple[Floats, Floats]:
        """Each channel's weighted mean reading and its weight, 1 / variance. Both are 0 where there is none."""
        values, stds = frame.values[self._fed], frame.stds[self._fed]
        present = ~np.isnan(values + stds)
        channel, values, weights = self._channel[present], values[present], np.maximum(stds[present], _EXACT_STD) ** -2
        anchor = np.zeros(self._size)
        anchor[channel] = values
        offsets = values - anchor[channel]
        offsets = np.where(self._angles[present], wrapped(offsets), offsets)
        total = np.bincount(channel, weights, self._size).astype(float)
        return anchor + np.bincount(channel, weights * offsets, self._size) / np.where(total > 0, total, 1), total
