"""Rotor speeds of light machines, under loads that the filter is not told of."""

from datetime import timedelta

import numpy as np
import pytest

import tieline
from support import machines
from support.random_grids import readings
from support.simulated import START
from tieline.measurements.meters import Measurements
from tieline_orchestrator.simulation.meter_plans import meter_plan

PERIOD = 0.02
TIMES = PERIOD * np.arange(75)
MOVING = machines.GENERATORS[1:]


def scores(folder, seconds, areas, seed=0, settings=(), **events):
    """The speeds' error, that of differencing the angles of `wls`, and the share inside the 95% interval."""
    grid, random = tieline.read_grid("case14"), np.random.default_rng(seed)
    meters, truths = meter_plan(grid, "scada").meters, machines.swing(seconds, TIMES, **events)
    frames = [
        readings(random, grid, meters, truth[:, :2], time=START + timedelta(seconds=time))
        for time, truth in zip(TIMES, truths, strict=True)
    ]
    (table := folder / "machines.csv").write_text(machines.table(seconds))
    found = tieline.estimate(grid, Measurements(meters, frames), areas, "upf", dynamics=table, **dict(settings)).frames
    speeds, stds = (np.array([one.columns[f"rotor_speed{part}_rad_s"] for one in found]) for part in ("", "_std"))
    angles = np.radians([one.va_deg for one in tieline.estimate(grid, Measurements(meters, frames)).frames])
    errors = (speeds - truths[..., 2])[1:, MOVING]
    differenced = (np.diff(angles, axis=0) / PERIOD - truths[1:, :, 2])[:, MOVING]
    assert not speeds[:, 0].any()
    return (
        np.sqrt(np.mean(errors**2)),
        np.sqrt(np.mean(differenced**2)),
        np.mean(np.abs(errors) < 1.96 * stds[1:, MOVING]),
    )


@pytest.mark.parametrize(
    ("seconds", "areas", "events"),
    [
        (5, 1, {"step": 1.1}),
        (5, 4, {"step": 1.1, "infinite_bus": False}),
        (2, 1, {"step": 1.3, "infinite_bus": False}),
        (10, 4, {"level": 0.8, "step": 0.9, "infinite_bus": False}),
        (5, 1, {"level": 0.8}),
    ],
    ids=str,
)
def test_speeds_beat_differenced_angles_and_their_deviations_hold(seconds, areas, events, tmp_path):
    error, differenced, cover = scores(tmp_path, seconds, areas, **events)
    assert error < differenced
    assert cover >= 0.85
