"""What areas pass on from their other neighbours."""

from pathlib import Path

import numpy as np
import pytest

import tieline
from support import kalman
from support.random_grids import make_grid, readings
from tieline.estimates import merge
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements
from tieline.runs import InlineRun, make_plan

CHAIN = [(1, 2), (2, 3)]
RING = [(1, 2), (2, 3), (3, 4), (4, 1)]
COMPLETE = [(one, other) for one in range(1, 6) for other in range(1, one)]
TWO_SIDES = [(one, other) for one in range(1, 4) for other in range(4, 7)]


def still(lines, frames, turn=0.0):
    """A PMU at every bus of a grid whose voltages only turn."""
    grid, random = make_grid(lines), np.random.default_rng(0)
    size = len(grid.buses)
    meters, angles = kalman.pmu_meters(grid, range(size)), -0.02 * np.arange(size)
    states = [np.column_stack([np.ones(size), angles + turn * frame]) for frame in range(frames)]
    found = [readings(random, grid, meters, state) for state in states]
    return grid, Measurements(meters, found), Partition.from_names(range(size))


@pytest.mark.parametrize("algorithm", ["pmhe", "mpmhe"])
def test_the_end_of_a_chain_has_the_other_ends_readings_a_frame_late(algorithm):
    grid, measurements, areas = still(CHAIN, 2)
    meters, (first, second) = measurements.meters, measurements.frames
    first = first.without(meters.bus < 2)
    settings = {"process_std": 1e-8, "rotation": "off"}
    result = tieline.estimate(grid, Measurements(meters, [first, second]), areas, algorithm, **settings)
    heard = [first, second.without(meters.bus == 2)]
    expected = np.linalg.solve(*kalman.window_cost(grid, meters, heard, None, 1, modified=True))
    assert kalman.rectangular(kalman.voltages(result)[1])[::3] == pytest.approx(expected[::3], abs=1e-6)


@pytest.mark.parametrize("lines", [CHAIN, RING, COMPLETE, TWO_SIDES])
def test_no_loop_makes_an_area_surer_than_one_that_has_all_readings(lines):
    grid, measurements, areas = still(lines, 30)
    central = tieline.estimate(grid, measurements, 1, "mhe", process_std=1e-7).vm_std_pu
    relay, frame = (
        tieline.estimate(grid, measurements, areas, "pmhe", process_std=1e-7, coupling=rule).vm_std_pu
        for rule in ("relay", "frame")
    )
    assert np.all(relay > 0.999 * central)
    # Every area is within two links of all others.
    assert np.all(relay < 1.03 * central)
    assert np.all(relay < 1.001 * frame)


@pytest.mark.parametrize(("turn", "rotation"), [(0.3, "auto"), (0.02, "auto"), (0.002, "follow")])
def test_old_estimates_do_not_hold_turning_phasors_back(turn, rotation):
    grid, measurements, areas = still(RING, 40, turn)
    truth = np.exp(1j * (turn * np.arange(40)[:, None] - 0.02 * np.arange(4)))
    relay, frame = (
        kalman.voltages(tieline.estimate(grid, measurements, areas, "pmhe", rotation=rotation, coupling=rule)) - truth
        for rule in ("relay", "frame")
    )
    assert np.linalg.norm(relay) < np.linalg.norm(frame)
    assert abs((relay / truth).imag.mean()) < 3e-4


@pytest.mark.parametrize(
    ("algorithm", "stored", "coupling"),
    [("pmhe", "frame", "frame"), ("mpmhe", "frame", "frame"), ("mpmhe", "paper", "paper"), ("pmhe", "frame", "relay")],
)
def test_snapshots_of_the_first_release_go_on(algorithm, stored, coupling):
    """The file has that release's snapshots after frame 4, and its estimates of the later frames."""
    grid, measurements, areas = still(RING, 8, 0.05)
    run = InlineRun(make_plan(grid, measurements.meters, areas, algorithm, {"coupling": coupling, "vm_max": 1.0}))
    with np.load(Path(__file__).parent / "stored" / f"{algorithm}-{stored}.npz") as file:
        for number, estimator in enumerate(run.estimators):
            estimator.restore({key[2:]: file[key] for key in file if key.startswith(f"{number}.")})
        expected = file["voltages"]
    reports = run.reports(measurements.frames[5:])
    found = np.array([merge(run.plan.areas, [report.estimate for report in parts]).voltage for parts in reports])
    # The relay rule has nothing to pass on in its first frame, and differs from then on.
    same = slice(None if coupling == stored else 1)
    assert found[same] == pytest.approx(expected[same], abs=1e-8)
