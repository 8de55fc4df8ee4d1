"""Means over a SCADA period of phasors that turn."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from support.random_grids import make_grid, meters_at
from tieline.arrays import wrapped
from tieline.measurements.averaging import Averager
from tieline.measurements.meters import Frame

VA, FRAMES, STD = 1, 50, 1e-3


def mean_of(turn, present, noise):
    """One period of an angle that is 3 radians in its middle."""
    start, meters = datetime(2026, 1, 1, tzinfo=UTC), meters_at(make_grid([(1, 2)]), [(VA, 0, -1)] * noise.shape[1])
    angles = wrapped(3 + turn * (np.arange(FRAMES) - (FRAMES - 1) / 2)[:, None] + noise)
    frames = [
        Frame(
            row if k in present else row * np.nan, np.full(len(row), STD), start + timedelta(seconds=(k + 1) / FRAMES)
        )
        for k, row in enumerate(angles)
    ]
    [mean] = Averager(meters, 1).paced(frames)
    return mean


@pytest.mark.parametrize("turn", [0, 0.0005, 0.01, -0.1], ids="{} a frame".format)
@pytest.mark.parametrize("present", [range(FRAMES), range(2), range(10), range(30, FRAMES), [0, 1, 2, 20, 40]], ids=str)
def test_the_mean_is_the_angle_in_the_middle_and_as_good_as_it_says(turn, present):
    mean = mean_of(turn, present, STD * np.random.default_rng(0).standard_normal((FRAMES, 2000)))
    errors = wrapped(mean.values - 3) / mean.stds
    assert abs(errors.mean()) < 0.1
    assert errors.std() == pytest.approx(1, abs=0.07)
    # That of a line's fit, at the middle.
    design = np.column_stack([np.ones(len(present)), np.array(present) - (FRAMES - 1) / 2])
    np.testing.assert_allclose(mean.stds, STD * np.linalg.inv(design.T @ design)[0, 0] ** 0.5, rtol=1e-4)
