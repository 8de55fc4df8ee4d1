"""The MAP filter against a dense iterated Kalman filter."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import tieline
from support import textbook
from support.cases import load_case
from support.random_grids import full_rows, make_grid, meters_at, random_problem, readings
from tieline.formats.tables.areas import resolve_areas
from tieline.measurements.meters import Frame, Measurements
from tieline.runs import InlineRun, make_plan

START = datetime(2026, 3, 2, tzinfo=UTC)


def series(seed, count=5, pmus=True):
    grid, measurements, partition, truth = random_problem(seed, pmus=pmus, largest=14)
    random, meters = np.random.default_rng(seed), measurements.meters
    states = truth + np.cumsum(random.normal(0, 5e-4, (count, *truth.shape)), axis=0)
    states[:, 0, 1] = truth[0, 1]
    frames = [
        readings(random, grid, meters, state, time=START + timedelta(seconds=k)) for k, state in enumerate(states)
    ]
    return grid, Measurements(meters, frames), partition, states


def dense_filter(model, frames, start, blocks, held, alpha, beta, process_std=1e-3):
    same_block, prior, level, trend = np.repeat(blocks, 2)[:, None] == np.repeat(blocks, 2), None, None, 0
    for frame in frames:
        state, covariance, objective = textbook.least_squares(model, frame, start, held, prior)
        yield state, np.sqrt(np.diag(covariance)).reshape(-1, 2), objective
        new_level = state if prior is None else alpha * state + (1 - alpha) * prior[0]
        trend, level = 0 if prior is None else beta * (new_level - level) + (1 - beta) * trend, new_level
        prior = level + trend, (alpha * (1 + beta)) ** 2 * covariance * same_block + process_std**2 * np.eye(state.size)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("prior", ["area", "bus"])
@pytest.mark.parametrize(("transition", "alpha", "beta"), [("holt", 0.8, 0.5), ("random-walk", 1, 0)])
def test_equals_the_dense_filter(seed, prior, transition, alpha, beta):
    grid, measurements, partition, states = series(seed, pmus=seed % 2)
    blocks, held = partition.of_bus if prior == "area" else np.arange(len(grid.buses)), () if seed % 2 else [0]
    expected = dense_filter(
        textbook.Model(grid, measurements.meters), measurements.frames, states[0], blocks, held, alpha, beta
    )
    result = tieline.estimate(grid, measurements, partition, "map", prior=prior, transition=transition)
    for frame, (state, std, objective) in zip(result.frames, expected, strict=True):
        assert textbook.gap(frame, state) < 1e-8
        np.testing.assert_allclose(np.column_stack([frame.vm_std_pu, np.radians(frame.va_std_deg)]), std, rtol=1e-6)
        assert frame.objective == pytest.approx(objective, rel=1e-5, abs=1e-8)


def test_local_filter_is_the_filter_of_the_meters_inside_each_area():
    grid, measurements, areas = load_case("ieee118-stream")
    zone, meters, frames = resolve_areas(grid, areas).of_bus, measurements.meters, list(measurements.frames)[:3]
    reaches = textbook.current_matrix(grid, meters) != 0
    inside = np.flatnonzero((meters.types < 2) | ~(reaches & (zone != zone[meters.bus, None])).any(axis=1))
    result = tieline.estimate(grid, Measurements(meters, frames), areas, "local", transition="random-walk")
    start = np.column_stack([result.vm_pu, np.radians(result.va_deg)])
    *_, (state, _, _) = dense_filter(
        textbook.Model(grid, meters.take(inside)), [frame.take(inside) for frame in frames], start, zone, (), 1, 0
    )
    assert len(inside) < len(meters)
    assert textbook.gap(result, state) < 1e-8
    assert result.rounds == 0


def test_fast_readings_are_averaged_over_the_scada_period():
    grid, measurements, partition, _ = series(1, count=5)
    meters, frames = measurements.meters, list(measurements.frames)[1:]
    slow = meters.of_type(2, 3)
    stream = [frame if k % 2 else frame.without(slow) for k, frame in enumerate(frames)]
    by_hand = [
        Frame(
            np.where(slow, last.values, (first.values + last.values) / 2),
            np.where(slow, 1, 0.5**0.5) * last.stds,
            last.time,
        )
        for first, last in (frames[:2], frames[2:])
    ]
    result = tieline.estimate(grid, Measurements(meters, stream), partition, "map", scada_period=2)
    assert [frame.time for frame in result.frames] == [frame.time for frame in by_hand]
    assert textbook.gap(result, tieline.estimate(grid, Measurements(meters, by_hand), partition, "map")) < 1e-10


def test_a_frame_without_readings_gives_the_prediction():
    grid, measurements, partition, _ = series(3, count=2)
    first, second = measurements.frames
    frames = Measurements(measurements.meters, [first, second.without(slice(None))])
    before, after = tieline.estimate(grid, frames, partition, "map", transition="random-walk").frames
    assert textbook.gap(before, after) < 1e-9
    np.testing.assert_allclose(after.vm_std_pu, np.hypot(before.vm_std_pu, 1e-3))


def test_a_snapshot_carries_the_filter_over():
    grid, measurements, partition, _ = series(2)
    plan = make_plan(grid, measurements.meters, partition, "map")
    first, second = InlineRun(plan), InlineRun(plan)
    list(first.reports(measurements.frames[:3]))
    for old, new in zip(first.estimators, second.estimators, strict=True):
        new.restore(old.snapshot())
    for ours, theirs in zip(*(list(run.reports(measurements.frames[3:]))[-1] for run in (first, second)), strict=True):
        np.testing.assert_allclose(ours.estimate.state, theirs.estimate.state, rtol=0, atol=1e-8)


def test_flood_names_a_loop_and_a_meter_of_three_areas():
    grid, measurements, areas = load_case("ieee14-ring")
    with pytest.raises(tieline.InputError, match=r"form one: (\d) - \d( - \d)+ - \1\. Use --set exchange=tree"):
        tieline.estimate(grid, measurements, areas, "map", exchange="flood")
    chain = make_grid([(1, 2), (2, 3)])
    with pytest.raises(tieline.InputError, match=r"m5 at bus 2 involves areas 2, 1 and 3.*exchange=tree"):
        tieline.Estimator(
            chain, Measurements(meters_at(chain, full_rows(chain)), []), {1: 1, 2: 2, 3: 3}, "map", exchange="flood"
        )


@pytest.mark.parametrize("prior", ["area", "bus"])
def test_flood_equals_tree_with_injections_and_areas_that_lack_an_angle(prior):
    grid, random = make_grid([(k, k + 1) for k in range(1, 8)] + [(2, 3)]), np.random.default_rng(0)
    meters, areas = meters_at(grid, full_rows(grid)), {bus: (bus + 1) // 2 for bus in range(1, 9)}
    state = np.column_stack([np.ones(8), -0.02 * np.arange(8)])
    frames = Measurements(meters, [readings(random, grid, meters, state) for _ in range(3)])
    flood, tree = (
        tieline.estimate(grid, frames, areas, "map", prior=prior, exchange=rule) for rule in ("flood", "tree")
    )
    assert textbook.gap(flood, tree) < 1e-8
    np.testing.assert_allclose(flood.va_std_deg, tree.va_std_deg, rtol=1e-6)
    assert flood.rounds == 3


@pytest.mark.parametrize("areas", [1, 6])
def test_a_bad_meter_is_rejected_and_a_load_change_is_followed(areas):
    from tieline_orchestrator.simulation.meter_plans import meter_plan
    from tieline_orchestrator.simulation.scenario import LoadStep, Scenario, simulate

    grid = tieline.read_grid("case118")
    plan = meter_plan(grid, "scada")
    samples = list(simulate(grid, plan, Scenario(frames=7, load_steps=[LoadStep(5, 1.2, range(10, 60))])))
    frames = [sample.frame for sample in samples]
    frames[3] = replace(frames[3], values=frames[3].values + 0.3 * (np.arange(len(plan.stds)) == 200))
    settings = {"transition": "random-walk", "process_std": 1e-4}
    tested, blind = (
        tieline.estimate(grid, Measurements(plan.meters, frames), areas, "map", bad_data=flag, **settings).frames
        for flag in (True, False)
    )

    assert [frame.bad_data for frame in tested] == [[], [], [], ["m201"], [], [], []]
    assert [any("sudden change" in text for text in frame.warnings) for frame in tested] == [k == 5 for k in range(7)]
    for found in (tested, blind):
        assert textbook.gap(found[5], samples[5].truth) < 5e-3
