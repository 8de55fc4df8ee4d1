from dataclasses import replace

import numpy as np
import pytest

import tieline
from support import kalman, textbook
from support.random_grids import full_rows, make_grid, meters_at, readings
from tieline.errors import InputError
from tieline.measurements.meters import Frame, Measurements, Meters


def with_gaps(measurements, seed):
    """After the first frame a fifth of the readings are missing, and one whole frame."""
    random, (first, *rest) = np.random.default_rng(seed), measurements.frames
    rest = [frame.without(random.random(len(frame.values)) < (1 if k == 3 else 0.2)) for k, frame in enumerate(rest)]
    return replace(measurements, frames=[first, *rest])


@pytest.mark.parametrize(("seed", "horizon", "process_std"), [(0, 1, 1e-3), (1, 3, 1e-3), (2, 5, 1e-4), (3, 30, 1e-2)])
def test_mhe_is_the_kalman_filter(seed, horizon, process_std):
    grid, measurements, _ = kalman.stream(seed)
    measurements = with_gaps(measurements, seed)
    result = tieline.estimate(grid, measurements, algorithm="mhe", horizon=horizon, process_std=process_std)
    expected = kalman.kalman_filter(grid, measurements, process_std)
    assert np.abs(kalman.rectangular(kalman.voltages(result)) - [mean for mean, _ in expected]).max() < 1e-8

    angle = np.radians(result.va_deg)
    along = np.hstack([np.diag(np.cos(angle)), np.diag(np.sin(angle))])
    across = np.hstack([np.diag(-np.sin(angle)), np.diag(np.cos(angle))]) / result.vm_pu[:, None]
    for rows, std in ((along, result.vm_std_pu), (across, np.radians(result.va_std_deg))):
        assert std == pytest.approx(np.sqrt(np.diag(rows @ expected[-1][1] @ rows.T)), rel=1e-6)


def test_mmhe_minimizes_the_papers_cost():
    grid, measurements, _ = kalman.stream(4)
    measurements = with_gaps(measurements, 4)
    found = kalman.rectangular(kalman.voltages(tieline.estimate(grid, measurements, algorithm="mmhe")))
    riccati = kalman.kalman_filter(grid, measurements, 1e-3)
    for now, state in enumerate(found):
        arrival = (found[now - 3], riccati[now - 3][1] + 1e-6 * np.eye(len(state))) if now >= 3 else None
        frames = measurements.frames[max(now - 2, 0) : now + 1]
        cost = kalman.window_cost(grid, measurements.meters, frames, arrival, 1e-3, modified=True)
        assert np.abs(state - np.linalg.solve(*cost)).max() < 1e-8


def test_a_bus_is_empty_until_it_is_seen_and_then_remembered():
    grid = make_grid([(1, 2), (2, 3), (3, 4)])
    meters, random = kalman.pmu_meters(grid, [0, 2]), np.random.default_rng(0)
    state = np.column_stack([np.ones(4), -0.02 * np.arange(4)])
    frames = [readings(random, grid, meters, state) for _ in range(5)]
    # Without its voltage, the second PMU still reaches the first through bus 2. Without bus 2 it floats.
    floating = (meters.bus == 2) & (meters.branch != 2)
    frames = [frames[0].without(floating), frames[1], *(frame.without(meters.bus == 2) for frame in frames[2:])]
    result = tieline.estimate(grid, Measurements(meters, frames), algorithm="mhe")
    assert result.frames[0].status == ["ok", "ok", "unobservable", "unobservable"]
    assert result.status == ["ok"] * 4
    assert textbook.gap(result, state) < 0.01
    assert np.all(np.diff([frame.vm_std_pu[3] for frame in result.frames[2:]]) > 0)


@pytest.mark.parametrize(("algorithm", "areas"), [("mhe", 1), ("mpmhe", {1: "a", 2: "b", 3: "b"})])
def test_a_line_that_opens_leaves_the_model(algorithm, areas):
    grid, random = make_grid([(1, 2), (2, 3), (1, 3)]), np.random.default_rng(0)
    phasors = kalman.pmu_meters(grid, range(3))
    meters = replace(Meters.joined([phasors, meters_at(grid, [(6, 0, 2)])]), rows=np.arange(len(phasors) + 1))
    frames, states = [], []
    for closed in [True] * 3 + [False] * 3:
        states.append(np.column_stack([np.ones(3), np.arange(3) * (-0.02 if closed else -0.06)]))
        frame = readings(random, grid, phasors, states[-1], noise=0, closed=np.array([True, True, closed]))
        frames.append(Frame(np.append(frame.values, closed), np.append(frame.stds, 0)))
    result = tieline.estimate(grid, Measurements(meters, frames), areas, algorithm)
    assert max(map(textbook.gap, result.frames, states)) < 1e-8


def test_exact_readings_hold_and_a_gross_error_shows_in_its_residual():
    grid, measurements, _ = kalman.stream(5)
    last = measurements.frames[-1]
    last.stds[:2] = 0
    spoiled = np.flatnonzero(measurements.meters.types == textbook.VM)[3]
    last.values[spoiled] += 0.1
    result = tieline.estimate(grid, measurements, algorithm="mhe")
    assert result.vm_pu[0] == pytest.approx(last.values[0], abs=1e-7)
    assert np.nanargmax(result.normalized_residual) == spoiled
    assert "chi-square" in result.warnings[0]


@pytest.mark.parametrize(("algorithm", "cure"), [("mhe", "--algorithm pmhe"), ("mmhe", "--algorithm mpmhe")])
def test_several_areas_are_pointed_to_the_partitioned_form(algorithm, cure):
    grid, measurements, _ = kalman.stream(0, frames=1)
    with pytest.raises(InputError, match=cure):
        tieline.estimate(grid, measurements, 2, algorithm)


def test_scada_alone_is_refused():
    grid = make_grid([(1, 2)])
    with pytest.raises(InputError, match="needs phasors"):
        tieline.estimate(grid, Measurements(meters_at(grid, full_rows(grid)), []), algorithm="mhe")
