"""linear, dc and lav, each against its own dense reference."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, rundcpf
from pypower.case300 import case300
from scipy.optimize import linprog

import tieline
from support import textbook
from support.cases import load_case
from support.random_grids import make_grid, meters_at, random_problem
from tieline.formats.grids.case_tables import grid_from_tables
from tieline.formats.tables.areas import resolve_areas
from tieline.linalg.cholesky import BlockCholesky
from tieline.measurements.meters import Frame, Measurements
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate


@pytest.mark.parametrize("split", [False, True])
def test_linear_is_exact_and_refactors_only_when_weights_change(split, monkeypatch):
    grid, measurements, areas = load_case("ieee118-pmu")
    meters, [frame], random = measurements.meters, measurements.frames, np.random.default_rng(0)
    estimator = tieline.Estimator(grid, measurements, areas if split else 1, "linear")
    estimator.estimate()
    fills, clear = [], BlockCholesky.clear
    monkeypatch.setattr(BlockCholesky, "clear", lambda matrix: (fills.append(1), clear(matrix))[1])

    for turn, loading, refactors in [(0, 1, False), (1.7, 1, False), (3.4, 1, False), (3.4, 1.3, True)]:
        fills.clear()
        values = frame.values * np.where(meters.types == 4, loading, 1) + turn * meters.of_type(1, 5)
        values += 0.1 * frame.stds * random.standard_normal(len(values))
        result = estimator.estimate(values / meters.scale, warm=True)
        assert bool(fills) == refactors
        assert textbook.gap(result, textbook.phasor_estimate(grid, meters, replace(frame, values=values))[0]) < 1e-8


def test_linear_leaves_out_half_phasors_and_asks_which_halves_belong_together():
    grid, measurements, _ = load_case("ieee118-pmu")
    [frame] = measurements.frames
    result = tieline.estimate(grid, Measurements(measurements.meters, [frame.without([0])]), algorithm="linear")
    assert result.meter_status[:3] == ["unused", "unused", "critical"]
    ambiguous = meters_at(grid, [(0, 1, -1), (0, 1, -1), (1, 1, -1)])
    with pytest.raises(tieline.InputError, match=r"bus 2 .* Add a device column"):
        tieline.Estimator(grid, Measurements(ambiguous, []), algorithm="linear")


@pytest.mark.parametrize("areas", [1, 7])
def test_dc_reproduces_pypowers_dc_power_flow(areas):
    case = case300()
    case["branch"][[5, 100], 9] = 4, -7
    solved, _ = rundcpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    grid = grid_from_tables(100, *(case[name].astype(float) for name in ("bus", "gen", "branch")), str)
    injection = -solved["bus"][:, 2]
    np.add.at(injection, [grid.bus_index[int(bus)] for bus in solved["gen"][:, 0]], solved["gen"][:, 1])
    rows = [(2, bus, -1) for bus in range(300)] + [(2, bus, k) for k, bus in enumerate(grid.branches.to_bus)]
    frame = Frame(np.append(injection, solved["branch"][:, 15]) / 100, np.full(len(rows), 0.01))
    result = tieline.estimate(grid, Measurements(meters_at(grid, rows), [frame]), areas, "dc")
    np.testing.assert_allclose(result.va_deg, solved["bus"][:, 8], atol=1e-7)
    assert result.objective < 1e-10
    assert set(result.vm_pu) == {1}


@pytest.mark.parametrize("seed", range(20))
def test_no_linear_programme_improves_on_lav(seed):
    grid, measurements, partition, _ = random_problem(seed)
    model, [frame] = textbook.Model(grid, measurements.meters), measurements.frames
    result = tieline.estimate(grid, measurements, partition, "lav")
    state = np.column_stack([result.vm_pu, np.radians(result.va_deg)])
    residual, matrix = (
        model.difference(frame.values, model.values(state)) / frame.stds,
        model.jacobian(state) / frame.stds[:, None],
    )
    count = len(residual)
    bounds = [(-1e-4, 1e-4)] * state.size + [(0, None)] * 2 * count
    best = linprog(
        np.append(np.zeros(state.size), np.ones(2 * count)),
        A_eq=np.hstack([matrix, np.eye(count), -np.eye(count)]),
        b_eq=residual,
        bounds=bounds,
    )
    assert np.abs(residual).sum() == pytest.approx(best.fun, abs=1e-5)
    assert textbook.gap(result, tieline.estimate(grid, measurements, 1, "lav")) < 1e-8


def test_lav_shrugs_off_gross_errors_that_spoil_wls():
    grid = tieline.read_grid("case300")
    plan = meter_plan(grid, "scada")
    [sample] = simulate(grid, plan, Scenario(gross_errors=5, gross_size=200))
    lav, wls = (tieline.estimate(grid, Measurements(plan.meters, [sample.frame]), 4, name) for name in ("lav", "wls"))
    assert set(np.argsort(lav.normalized_residual)[-5:]) == set(sample.gross)
    assert textbook.gap(lav, sample.truth) < textbook.gap(wls, sample.truth) / 2
    assert not lav.warnings


def test_dc_flows_across_180_degrees():
    grid = make_grid([(1, 2), (2, 3)])
    frame = Frame(np.array([0.5, 0.5, np.radians(-178)]), np.full(3, 0.01))
    run = InlineRun(make_plan(grid, meters_at(grid, [(2, 0, 0), (2, 1, 1), (1, 0, -1)]), resolve_areas(grid, 1), "dc"))
    np.testing.assert_allclose(run.step([frame])[0].flows, [[0.5, -0.5]] * 2)


def test_a_refused_call_leaves_the_last_result_whole():
    grid, measurements, _ = load_case("textbook-3")
    estimator = tieline.Estimator(grid, measurements)
    result = estimator.estimate()
    with pytest.raises(tieline.InputError):
        estimator.estimate([1.0])
    assert result.vm_std_pu[0] == pytest.approx(0.00279409086375)
    with pytest.raises(tieline.InputError, match="no frame"):
        tieline.estimate(grid, Measurements(measurements.meters, []))
