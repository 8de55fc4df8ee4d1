"""Normalized residuals, and dropping by them."""

import numpy as np
import pytest

import tieline
from support import textbook
from support.random_grids import make_grid, meters_at, random_problem
from tieline.analysis.bad_data import default_threshold
from tieline.measurements.meters import Frame, Measurements, MeterType
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate


@pytest.mark.parametrize("seed", range(20))
def test_normalized_residuals_equal_the_dense_ones(seed):
    grid, measurements, partition, truth = random_problem(seed)
    model, [frame] = textbook.Model(grid, measurements.meters), measurements.frames
    state, covariance, _ = textbook.least_squares(model, frame, truth, () if seed % 2 else [0])
    jacobian = model.jacobian(state)
    variance = frame.stds**2 - np.diag(jacobian @ covariance @ jacobian.T)
    result = tieline.estimate(grid, measurements, partition)
    tested = (np.array(result.meter_status) == "ok") & (variance > 1e-4 * frame.stds**2)
    expected = np.abs(model.difference(frame.values, model.values(state)))[tested] / np.sqrt(variance[tested])
    np.testing.assert_allclose(result.normalized_residual[tested], expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_critical_meters_are_those_whose_loss_blinds_a_bus(seed):
    grid, measurements, partition, _ = random_problem(2 * seed, largest=9)
    estimator, [frame] = tieline.Estimator(grid, measurements, partition), measurements.frames
    statuses = estimator.estimate().meter_status
    for meter, status in enumerate(statuses):
        without = estimator.estimate(frame.without([meter]).values / measurements.meters.scale)
        assert (status == "critical") == (set(without.status) != {"ok"})


@pytest.mark.parametrize("seed", range(20))
def test_areas_drop_what_one_area_drops(seed):
    grid, measurements, partition, _ = random_problem(seed)
    [frame] = measurements.frames
    chosen = np.random.default_rng(seed).choice(len(frame.values), 2, replace=False)
    frame.values[chosen] += 25 * frame.stds[chosen]
    central, spread = (tieline.estimate(grid, measurements, areas, bad_data=True) for areas in (1, partition))
    assert spread.bad_data == central.bad_data
    assert spread.meter_status == central.meter_status
    assert textbook.gap(spread, central) < 1e-8


def test_one_error_of_twenty_deviations_is_identified_on_ieee_118():
    grid = tieline.read_grid("case118")
    plan = meter_plan(grid, "scada")
    samples = list(simulate(grid, plan, Scenario(frames=100, gross_errors=1, gross_size=20)))
    results = tieline.estimate(
        grid, Measurements(plan.meters, [sample.frame for sample in samples]), bad_data=True
    ).frames
    found = [
        result.bad_data[:1] == list(plan.meters.ids[sample.gross])
        for result, sample in zip(results, samples, strict=True)
    ]
    assert np.mean(found) >= 0.95


@pytest.mark.parametrize("algorithm", ["wls", "dc", "map"])
@pytest.mark.parametrize(("copies", "doubted"), [(1, ["m2"]), (2, [])])
def test_a_meter_that_only_the_dropped_one_checked_is_named(algorithm, copies, doubted):
    """m2 is wrong, and reads the far end of m1's line. The other line's only meter was critical all along."""
    grid = make_grid([(1, 2, 0, 0.1, 0), (2, 3, 0, 0.1, 0)])
    rows = [(2, 0, 0)] + [(2, 1, 0)] * copies + [(2, 1, 1), (3, 0, 0), (3, 1, 1)] + [(0, bus, -1) for bus in range(3)]
    meters = meters_at(grid, rows)
    values = (meters.types == MeterType.VM).astype(float)
    values[1] = 0.2
    measurements = Measurements(meters, [Frame(values, np.full(len(rows), 0.01))])
    central, spread = (
        tieline.estimate(grid, measurements, areas, algorithm, bad_data=True) for areas in (1, {1: "a", 2: "b", 3: "c"})
    )
    assert central.bad_data == (["m1"] if doubted else ["m2"])
    assert [text.split()[1] for text in central.warnings if "as suspect as" in text] == doubted
    assert spread.warnings == central.warnings


def wild_frame(grid, plan, seed):
    """A frame with 30% of its readings missing and three wild ones, and the same frame without those."""
    random, [sample] = np.random.default_rng(seed), simulate(grid, plan, Scenario(seed=seed))
    frame = sample.frame.without(random.random(len(plan.stds)) < 0.3)
    sizeable = (np.abs(frame.values) > 5 * frame.stds) & ~plan.meters.of_type(MeterType.VA, MeterType.IA)
    wild = random.choice(np.flatnonzero(sizeable), 3, replace=False)
    frame.values[wild] *= random.choice([100, 1000, -1000, 1e6], 3)
    return frame, frame.without(wild), set(plan.meters.ids[wild])


@pytest.mark.parametrize(("case", "meters"), [("case14", "scada"), ("case57", "mixed"), ("case118", "scada")])
def test_wild_readings_are_dropped_in_one_area_and_in_three(case, meters):
    grid = tieline.read_grid(case)
    plan = meter_plan(grid, meters)
    for seed in range(4):
        frame, clean, wild = wild_frame(grid, plan, seed)
        expected = tieline.estimate(grid, Measurements(plan.meters, [clean]), bad_data=True)
        for areas in (1, 3):
            result = tieline.estimate(grid, Measurements(plan.meters, [frame]), areas, bad_data=True)
            assert set(result.bad_data) == wild | set(expected.bad_data)
            assert textbook.gap(result, expected) < 1e-7


@pytest.mark.parametrize(("algorithm", "kind"), [("map", MeterType.P), ("dc", MeterType.P), ("linear", MeterType.VM)])
def test_the_other_least_squares_estimators_drop_a_wild_reading(algorithm, kind):
    grid = tieline.read_grid("case14")
    plan = meter_plan(grid, "pmu" if algorithm == "linear" else "scada", range(14) if algorithm == "linear" else None)
    frames = [sample.frame for sample in simulate(grid, plan, Scenario(frames=3))]
    wild = np.flatnonzero(plan.meters.types == kind)[2]
    frames[1].values[wild] *= 1e6
    results = tieline.estimate(
        grid, Measurements(plan.meters, frames), 2, algorithm, bad_data=True, threshold=20
    ).frames
    assert [result.bad_data for result in results] == [[], [plan.meters.ids[wild]], []]


def test_a_wrong_unit_in_all_powers_is_not_taken_for_a_few_wild_readings():
    grid = tieline.read_grid("case30")
    plan = meter_plan(grid, "scada")
    [sample] = simulate(grid, plan, Scenario())
    sample.frame.values[plan.meters.of_type(MeterType.P, MeterType.Q)] *= 1000
    with pytest.raises(tieline.NotConvergedError, match="No reading was dropped"):
        tieline.estimate(grid, Measurements(plan.meters, [sample.frame]), bad_data=True)


@pytest.mark.parametrize("algorithm", ["wls", "dc"])
@pytest.mark.parametrize(("score", "dropped"), [(3.3, []), (4.1, ["m1"])])
def test_a_group_without_tie_lines_takes_the_whole_grids_threshold(algorithm, score, dropped):
    """Two readings of one flow differ. Their own count gives a threshold of 3, and the grid's 102 give 3.9."""
    grid = make_grid([(1, 2, 0, 0.1, 0), (3, 4, 0, 0.1, 0)])
    rows = [(2, 0, 0)] * 2 + [(2, 2, 1)] * 100 + [(0, bus, -1) for bus in range(4)] + [(3, 0, 0), (3, 2, 1)]
    meters = meters_at(grid, rows)
    values = (meters.types == MeterType.VM).astype(float)
    values[0] = score * 0.01 * np.sqrt(2)
    measurements = Measurements(meters, [Frame(values, np.full(len(rows), 0.01))])
    for areas in (1, {1: "a", 2: "b", 3: "c", 4: "c"}):
        assert tieline.estimate(grid, measurements, areas, algorithm, bad_data=True).bad_data == dropped


def test_the_default_threshold_grows_with_the_number_of_meters():
    largest = np.abs(np.random.default_rng(0).standard_normal((100, 60_000))).max(axis=1)
    assert np.count_nonzero(largest > default_threshold(60_000)) <= 4
    assert default_threshold(1) == 3 < default_threshold(700) < default_threshold(60_000) < 5.5
