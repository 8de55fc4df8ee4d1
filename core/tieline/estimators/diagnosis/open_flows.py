"""Readings of flows on branches that the model has open. No estimate uses them, but they are evidence."""

import numpy as np

from tieline.arrays import Bools, Floats, Ints
from tieline.measurements.meters import Frame, Meters, MeterType


def open_flows(meters: Meters, frame: Frame, closed: Bools) -> tuple[Ints, Floats]:
    """Those meters, and the squares of their readings in deviations."""
    if closed.all():
        return np.zeros(0, np.int64), np.zeros(0)
    rows = np.flatnonzero(np.append(~closed, False)[meters.branch])
    is_flow = np.isin(meters.types[rows], (MeterType.P, MeterType.Q, MeterType.IM))
    rows = rows[is_flow & (frame.stds[rows] > 0) & ~np.isnan(frame.values[rows])]
    return rows, np.square(np.minimum(np.abs(frame.values[rows]) / frame.stds[rows], 1e30))
