"""Histories of small systems whose laws are known."""

from datetime import UTC, datetime, timedelta

import numpy as np

from tieline.formats.tables.measurement_table import MeasurementOutput
from tieline.formats.trained_model import branchless_grid
from tieline.measurements.meters import Frame, Measurements
from tieline.measurements.units import standard_meters

# Three buses: vm and va of the first, then of the second and the third. The second lag acts on one channel only.
FIRST_LAG = np.diag([0.9, 0.6, 0.8, 0.7, 0.5, 1.2])
FIRST_LAG[1, 3], FIRST_LAG[2, 0], FIRST_LAG[3, 5], FIRST_LAG[4, 2] = 0.3, -0.2, 0.25, 0.4
SECOND_LAG = np.diag([0, 0, 0, 0, 0, -0.4])
STEP_STD = 0.002


def linear_system(frames, seed=0):
    random, states = np.random.default_rng(seed), np.zeros((frames + 2, 6))
    for frame in range(2, len(states)):
        states[frame] = FIRST_LAG @ states[frame - 1] + SECOND_LAG @ states[frame - 2] + random.normal(0, STEP_STD, 6)
    return states[2:] + np.tile([1.0, -0.2], 3)


def measured(truth, std, seed=1):
    """A grid without branches, and readings of vm and va at each of its buses, a minute apart."""
    places = np.arange(truth.shape[1])
    grid = branchless_grid(list(range(1, len(places) // 2 + 1)))
    meters = standard_meters(grid, places % 2, places // 2, np.full(len(places), -1))
    readings = truth + std * np.random.default_rng(seed).standard_normal(truth.shape)
    start, stds = datetime(2026, 1, 1, tzinfo=UTC), np.full(len(places), float(std))
    frames = [Frame(values, stds, start + timedelta(minutes=frame)) for frame, values in enumerate(readings)]
    return grid, Measurements(meters, frames)


def write_table(path, grid, measurements):
    with path.open("w", newline="", encoding="utf-8") as file:
        output = MeasurementOutput(file, grid, measurements.meters)
        for frame in measurements.frames:
            output.append(frame)
    return path
