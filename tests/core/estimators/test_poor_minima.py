"""A start that leads astray is replaced before any reading is blamed, and an impossible state is never ok."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import tieline
from support import textbook
from support.random_grids import full_rows, make_grid, meters_at, readings
from support.rescaling import random_case
from tieline.measurements.meters import Frame, Measurements

AREAS = pytest.mark.parametrize("areas", [1, 2])


def with_stored(grid, state):
    return replace(grid, buses=replace(grid.buses, vm=state[:, 0], va=state[:, 1]))


@pytest.mark.parametrize("seed", range(6))
def test_lines_whose_shunts_undo_a_large_ratio(seed):
    """That is how a line between two base voltages comes out of pypowsybl. The admittances are those of before."""
    case = random_case(seed)
    branches = case.grid.branches
    factor = np.random.default_rng(seed).choice([1 / 138, 1, 138], len(branches))
    series = 1 / branches.impedance
    disguised = replace(
        branches,
        ratio=branches.ratio * factor,
        impedance=branches.impedance / factor,
        from_shunt=(series + branches.from_shunt) * factor**2 - series * factor,
        to_shunt=series + branches.to_shunt - series * factor,
    )
    plain = tieline.estimate(case.grid, case.measurements)
    result = tieline.estimate(replace(case.grid, branches=disguised), case.measurements, case.partition, bad_data=True)
    assert textbook.gap(result, case.optimum()) < 1e-7
    assert result.bad_data == []
    assert abs(result.iterations - plain.iterations) <= 1


@AREAS
@pytest.mark.parametrize("settings", [{}, {"bad_data": True}, {"algorithm": "lav"}, {"algorithm": "map"}], ids=str)
def test_the_low_voltage_solution_of_a_load_is_replaced_though_it_fits(areas, settings):
    grid = make_grid([(1, 2, 0, 0.1, 0), (2, 3, 0, 0.1, 0)])
    meters = meters_at(grid, [(0, 0, -1)] + [(kind, bus, -1) for bus in (1, 2) for kind in (2, 3)])
    frame, model = Frame(np.array([1, 0, 0, -0.3, -0.1]), np.full(5, 0.01)), textbook.Model(grid, meters)
    high, low = (
        textbook.least_squares(model, frame, np.array(start), [0])
        for start in ([[1.0, 0], [1, 0], [1, 0]], [[1, 0], [0.5, -0.05], [0.06, -1.2]])
    )
    assert low[0][2, 0] < 0.1
    assert low[2] < 1e-12
    result = tieline.estimate(with_stored(grid, low[0]), Measurements(meters, [frame]), areas, start="grid", **settings)
    assert textbook.gap(result, high[0]) < 1e-7
    assert result.status == ["ok"] * 3


@AREAS
@pytest.mark.parametrize("bad_data", [False, True])
def test_a_whole_turn_around_a_ring_is_replaced_and_no_reading_blamed(areas, bad_data):
    grid = make_grid([(bus, bus % 24 + 1) for bus in range(1, 25)])
    meters = meters_at(grid, [*(row for row in full_rows(grid) if row[2] < 0), (2, 0, 0)])
    truth = np.tile([1.0, 0], (24, 1))
    frame = readings(np.random.default_rng(0), grid, meters, truth)
    wound, model = np.column_stack([truth[:, 0], np.arange(24) * np.pi / 12]), textbook.Model(grid, meters)
    poor, _, objective = textbook.least_squares(model, frame, wound, [0])
    assert objective > 1e4
    assert poor[:, 0].min() > 0.5
    result = tieline.estimate(
        with_stored(grid, wound), Measurements(meters, [frame]), areas, start="grid", bad_data=bad_data
    )
    assert textbook.gap(result, textbook.least_squares(model, frame, truth, [0])[0]) < 1e-8
    assert result.bad_data == []


@AREAS
def test_a_lasting_fault_is_looked_into_once(areas):
    case = random_case(0)
    values = case.frame.values.copy()
    values[np.flatnonzero(case.meters.types == 2)[0]] += 3
    spoiled = Frame(values, case.frame.stds)
    frames = [case.frame, spoiled, spoiled, case.frame]
    results = tieline.estimate(case.grid, Measurements(case.meters, frames), areas).frames
    assert [result.objective > 1e4 for result in results] == [False, True, True, False]
    assert results[2].iterations == 1
    assert textbook.gap(results[2], case._replace(frame=spoiled).optimum()) < 1e-7
    assert textbook.gap(results[3], results[0]) < 1e-8


@pytest.mark.parametrize(
    ("algorithm", "areas", "tap"),
    [("wls", 1, 125), ("mhe", 1, 1 / 3), *product(["wls", "lav", "linear", "map"], [2], [1 / 3, 125])],
)
def test_an_impossible_voltage_that_fits_its_readings_is_not_ok(algorithm, areas, tap):
    grid = make_grid([(1, 2), (2, 3, 0, 0.1 / tap**2, 0, tap)])
    state = np.array([[1.0, 0], [0.99, -0.02], [0.98 / tap, -0.04]])
    rows = [(kind, bus, -1) for bus in (0, 1) for kind in (0, 1)] + [(kind, k, k) for k in (0, 1) for kind in (4, 5)]
    meters = meters_at(grid, rows)
    frames = [readings(np.random.default_rng(0), grid, meters, state, noise=0)]
    settings = {"vm_min": 0.001, "vm_max": 5} if algorithm == "mhe" else {}
    result = tieline.estimate(grid, Measurements(meters, frames), areas, algorithm, **settings)
    assert textbook.gap(result, state) < 1e-4
    assert result.status == ["ok", "ok", "implausible"]
    assert any("The voltage at bus 3 is outside 0.5 to 1.5 pu" in warning for warning in result.warnings)
