"""dc-bp as a continuous process."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import tieline
from support import textbook
from support.cases import load_case
from support.random_grids import make_grid, meters_at
from tieline.errors import InputError
from tieline.estimates import merge
from tieline.exchange.inline import Conditions, InlineNetwork
from tieline.formats.tables.areas import resolve_areas
from tieline.measurements.meters import Frame, Measurements
from tieline.runs import InlineRun, make_plan

VA, P, STATUS = 1, 2, 6
NAN = np.nan


def at(seconds, values, std=0.01):
    time = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)
    return Frame(np.array(values, float), np.full(len(values), std), time)


def follow(grid, rows, frames, areas=1, **settings):
    measurements = Measurements(meters_at(grid, rows), frames)
    return tieline.estimate(grid, measurements, areas, "dc-bp", real_time=True, **settings).frames


def angles(result):
    return np.radians(result.va_deg)


@pytest.mark.parametrize("areas", [1, {1: "a", 2: "b", 3: "c"}])
def test_a_reading_takes_effect_when_it_arrives_and_stays(areas):
    grid = make_grid([(1, 2), (2, 3)], reference_angle=np.degrees(0.1))
    first, second = follow(grid, [(P, 0, 0), (P, 1, 1)], [at(0, [0.5, NAN]), at(1, [NAN, 0.2])], areas)
    np.testing.assert_allclose(angles(first), [0.1, 0.05, NAN])
    np.testing.assert_allclose(angles(second), [0.1, 0.05, 0.03])
    assert first.unobservable_buses == [3]
    assert first.meter_status == ["ok", "unused"]


@pytest.mark.parametrize(
    ("seconds", "variance"), [(0, 1e-4), (25, 1e-4 + 0.25 * (0.01 - 1e-4)), (100, 0.01), (999, 0.01)]
)
def test_a_variance_grows_linearly_to_the_pseudo_measurements(seconds, variance):
    frames = [at(0, [1, NAN]), at(seconds + 1e-6, [NAN, 0])]
    _, result = follow(make_grid([(1, 2)]), [(P, 0, 0), (P, 0, -1)], frames, pseudo_std=0.1, ageing=100)
    assert angles(result)[1] == pytest.approx(-0.1 * 1e-4 / (1e-4 + variance), rel=1e-5)


def test_a_sharp_reading_overrides_pseudo_measurements_of_variance_1e60():
    frames = [at(0, [0.3, 0.3, 0.9], 1e30), at(1, [0.5, NAN, NAN], 1e-30)]
    rows = [(P, 0, 0), (P, 1, 1), (P, 0, 2)]
    before, after = follow(make_grid([(1, 2), (2, 3), (1, 3)]), rows, frames, pseudo_std=1e30, ageing=1e300)
    np.testing.assert_allclose(angles(before), [0, -0.04, -0.08], atol=1e-8)
    np.testing.assert_allclose(angles(after), [0, -0.05, -0.085], atol=1e-8)


def test_lossy_areas_reach_the_direct_estimate_and_never_wait():
    grid, measurements, areas = load_case("ieee14-ring")
    plan = make_plan(grid, measurements.meters, resolve_areas(grid, areas), "dc-bp", {"real_time": True})
    run = InlineRun(plan, Conditions(loss=0.2, jitter=2e-3))
    send = run.network.send

    def best_effort_only(*arguments, best_effort):
        assert best_effort
        send(*arguments, best_effort=True)

    run.network.send = best_effort_only
    [reports] = run.reports(measurements.frames)
    estimate = merge(plan.areas, [report.estimate for report in reports])
    assert textbook.gap(estimate.state, tieline.estimate(grid, measurements, algorithm="dc")) < 1e-7


def test_an_area_goes_on_beside_a_silent_one_and_from_a_snapshot():
    grid = make_grid([(1, 2), (2, 3)])
    meters, partition = meters_at(grid, [(P, 0, 0)]), resolve_areas(grid, {1: "a", 2: "a", 3: "b"})
    plan = make_plan(grid, meters, partition, "dc-bp", {"real_time": True, "patience": 5})
    program, again = plan.estimator(plan.areas[0]), plan.estimator(plan.areas[0])
    InlineNetwork().run({"a": program.step(at(0, [0.5]))})
    again.restore(program.snapshot())
    estimate = InlineNetwork().run({"a": again.step(at(1, [NAN]))})["a"]
    assert estimate.converged
    assert estimate.state[1, 1] == pytest.approx(-0.05)
    assert "last heard from area b" in estimate.warnings[-1]


def test_a_switch_acts_inside_an_area_and_is_refused_on_a_tie_line():
    grid, rows = make_grid([(1, 2), (1, 2)]), [(P, 0, -1), (STATUS, 0, 1)]
    frames = [at(0, [1, 1]), at(1, [NAN, 0])]
    assert [angles(result)[1] for result in follow(grid, rows, frames)] == pytest.approx([-0.05, -0.1])
    with pytest.raises(InputError, match="m2 reads the switch of a tie line"):
        follow(grid, rows, frames, {1: "a", 2: "b"})


@pytest.mark.parametrize("areas", [1, {1: "a", 2: "b", 3: "c", 4: "a"}])
def test_the_reference_bus_is_held_until_the_first_angle_reading(areas):
    grid = make_grid([(1, 2), (2, 3), (3, 4)], reference_angle=10)
    ends = grid.branches.ends()
    rows = [(P, bus, k) for k, pair in enumerate(ends) for bus in pair] + [(P, bus, -1) for bus in range(4)]
    flows = np.random.default_rng(0).normal(0, 0.2, len(rows))
    frames = [at(0, [*flows, NAN]), at(1, [*flows, 0.3])]
    rows.append((VA, 3, -1))
    frames[1].stds[-1] = 1e-4
    for result, frame in zip(follow(grid, rows, frames, areas, max_iterations=5000), frames, strict=True):
        expected = tieline.estimate(grid, Measurements(meters_at(grid, rows), [frame]), algorithm="dc")
        assert textbook.gap(result, expected) < 1e-6


def test_an_angle_reading_frees_only_its_own_island():
    grid = make_grid([(1, 2), (3, 4)])
    grid.buses.types[2] = grid.buses.types[0]
    rows = [(P, 0, 0), (P, 1, 0), (P, 2, 1), (P, 3, 1), (VA, 1, -1), (VA, 3, -1)]
    [result] = follow(grid, rows, [at(0, [0.6, -0.4, 0.6, -0.4, 0.2, NAN])], {1: "a", 2: "b", 3: "a", 4: "b"})
    np.testing.assert_allclose(angles(result), [0.25, 0.2, 0, -0.05], atol=1e-7)


def test_bad_data_is_refused():
    grid, measurements, _ = load_case("dc-3")
    with pytest.raises(InputError, match="real_time"):
        tieline.estimate(grid, measurements, algorithm="dc-bp", real_time=True, bad_data=True)


def test_a_line_metered_at_both_ends_waits_for_the_reading_that_ties_it_to_the_reference():
    grid, rows = make_grid([(1, 2), (2, 3)]), [(P, 0, 0), (P, 1, 1), (P, 2, 1)]
    before, after = follow(grid, rows, [at(0, [NAN, 0.21, -0.19]), at(1, [0.5, 0.21, -0.19])])
    assert before.unobservable_buses == [2, 3]
    np.testing.assert_allclose(angles(after), [0, -0.05, -0.07], atol=1e-8)
