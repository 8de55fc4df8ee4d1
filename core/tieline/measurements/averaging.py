"""Pacing: fast readings averaged over a slower period."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from tieline.arrays import Bools, Floats, wrapped
from tieline.errors import InputError
from tieline.measurements.meters import Frame, Meters, MeterType


class Pacer:
    """Turns the frames that arrive into those to estimate. This one passes all."""

    def push(self, frame: Frame) -> list[Frame]:
        """The frames to estimate, now that this one has come."""
        return [frame]

    def flush(self) -> list[Frame]:
        """The frames to estimate, now that no more will come."""
        return []

    def paced(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        """The frames to estimate from a whole series."""
        for frame in frames:
            yield from self.push(frame)
        yield from self.flush()


class Averager(Pacer):
    """One frame per period, with each meter's mean reading and the deviation of that mean.

    Periods end at whole multiples of `seconds` since 1970, so all areas cut them alike, and each result has
    the time of its last frame. A meter that reported once in the period is unchanged.
    """

    def __init__(self, meters: Meters, seconds: float) -> None:
        self._meters = meters
        self._period = timedelta(seconds=seconds)
        self._window: list[Frame] = []
        self._number = 0  # of the window's period

    def push(self, frame: Frame) -> list[Frame]:
        if frame.time is None:
            raise InputError("Averaging over a SCADA period needs a time column in the measurements.")
        number, remainder = divmod(datetime(1970, 1, 1, tzinfo=frame.time.tzinfo) - frame.time, self._period)
        done = [] if number == self._number else self.flush()
        self._window.append(frame)
        self._number = number
        return done if remainder else done + self.flush()

    def flush(self) -> list[Frame]:
        window = self._window
        self._window = []
        return [_mean(window, self._meters)] if window else []


def _mean(window: list[Frame], meters: Meters) -> Frame:
    values, stds = np.array([frame.values for frame in window]), np.array([frame.stds for frame in window])
    present = ~np.isnan(values)
    newest = len(window) - 1 - present[::-1].argmax(axis=0)
    latest = values[newest, np.arange(len(meters))]
    offsets = np.where(present, values - latest, 0)
    angles = meters.of_type(MeterType.VA, MeterType.IA)
    offsets[:, angles] = _unwrapped(offsets[:, angles], present[:, angles])
    offsets[:, meters.are_settings()] = 0
    count = np.maximum(present.sum(axis=0), 1)
    deviation = np.sqrt((np.where(present, stds, 0) ** 2).sum(axis=0)) / count
    mean = latest + offsets.sum(axis=0) / count
    if len(gapped := np.flatnonzero(angles & (count > 1) & (count < len(window)))):
        times = np.array([frame.seconds for frame in window])
        shift, spread = _to_the_middle(times, offsets[:, gapped], present[:, gapped], deviation[gapped])
        mean[gapped], deviation[gapped] = mean[gapped] + shift, np.hypot(deviation[gapped], spread)
    return replace(window[-1], values=mean, stds=deviation)


def _unwrapped(offsets: Floats, present: Bools) -> Floats:
    """Angles that end at zero, without jumps of a whole turn between two readings."""
    out, later = np.zeros_like(offsets), np.zeros(offsets.shape[1])
    for row in reversed(range(len(offsets))):
        later = np.where(present[row], later + wrapped(offsets[row] - later), later)
        out[row] = later * present[row]
    return out


def _to_the_middle(times: Floats, angles: Floats, present: Bools, deviation: Floats) -> tuple[Floats, Floats]:
    """The mean of a turning angle with gaps belongs to another instant. Returns the correction, and its deviation."""
    times, count = (times - times.mean())[:, None], present.sum(axis=0)
    centre = (times * present).sum(axis=0) / count
    apart = (times - centre) * present
    squares = np.maximum((apart**2).sum(axis=0), 1e-30)
    slope, slope_std = (apart * angles).sum(axis=0) / squares, deviation * np.sqrt(count / squares)
    return -centre * slope, centre * slope_std
