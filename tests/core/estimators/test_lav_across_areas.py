"""lav on grids with very short lines or a nearly flat optimum, where rounding could decide the result."""

import numpy as np
import pytest
from scipy.optimize import linprog

import tieline
from support import textbook
from support.cases import public_grid
from tieline.measurements.meters import Measurements
from tieline_orchestrator.simulation.meter_plans import Accuracy, meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate


def two_frames(grid, meters, seed):
    """With an odd seed, the second has a gross error."""
    plan = meter_plan(grid, meters)
    frames = [sample.frame for sample in simulate(grid, plan, Scenario(frames=2, seed=seed))]
    wrong = np.random.default_rng(seed).integers(len(plan.meters))
    frames[1].values[wrong] += seed % 2 * 20 * plan.stds[wrong]
    return Measurements(plan.meters, frames)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("case", "meters", "zero_injections"),
    [
        ("case141", "pmu", False),
        ("case141", "mixed", False),
        ("case141", "scada", True),
        ("case89pegase", "pmu", False),
        ("case1354pegase", "pmu", False),
        ("case118", "scada", True),
        ("case300", "scada", False),
    ],
)
def test_four_areas_equal_one(case, meters, zero_injections, seed):
    grid = public_grid(case)
    measurements = two_frames(grid, meters, seed)
    central, spread = (
        tieline.estimate(grid, measurements, areas, "lav", zero_injections=zero_injections).frames for areas in (1, 4)
    )
    assert max(map(textbook.gap, central, spread)) < 1e-8


@pytest.mark.parametrize(("case", "meters"), [("case141", "mixed"), ("case89pegase", "pmu")])
def test_no_linear_programme_improves_on_it(case, meters):
    grid = public_grid(case)
    measurements = two_frames(grid, meters, 1)
    result, frame = tieline.estimate(grid, measurements, 4, "lav"), measurements.frames[1]
    model, state = textbook.Model(grid, measurements.meters), np.column_stack([result.vm_pu, np.radians(result.va_deg)])
    # A current that is lost in its noise has no polar form, so its rows are projected on its reading.
    angles = np.flatnonzero(measurements.meters.types == textbook.IA)
    faint = angles[frame.values[angles - 1] < 3 * frame.stds[angles - 1]]
    fitted, matrix = model.values(state), model.jacobian(state)
    residual = model.difference(frame.values, fitted)
    turn, size = np.exp(-1j * residual[faint]), fitted[faint - 1]
    radius = np.maximum(np.abs(frame.values[faint - 1]), frame.stds[faint - 1])
    slope = turn[:, None] * (matrix[faint - 1] + 1j * size[:, None] * matrix[faint])
    residual[faint - 1], residual[faint] = frame.values[faint - 1] - size * turn.real, -size * turn.imag / radius
    matrix[faint - 1], matrix[faint] = slope.real, slope.imag / radius[:, None]
    residual, matrix, count = residual / frame.stds, 1e-4 * matrix / frame.stds[:, None], len(residual)
    best = linprog(
        np.append(np.zeros(state.size), np.ones(2 * count)),
        A_eq=np.hstack([matrix, np.eye(count), -np.eye(count)]),
        b_eq=residual,
        bounds=[(-1, 1)] * state.size + [(0, None)] * 2 * count,
    )
    # Beside the shortest line, one last bit of a voltage costs more than the gap, and which way it falls is chance.
    for bit in (matrix * np.spacing(state).ravel() / 1e-4).T:
        residual = min(residual, residual + bit, residual - bit, key=lambda moved: np.abs(moved).sum())
    # The iteration stops at a gap of 1e-8 for each of a row's two bounds.
    assert np.abs(residual).sum() == pytest.approx(best.fun, abs=2e-8 * count)


def test_the_objective_has_the_true_weights_of_very_fine_meters():
    grid = public_grid("case14")
    plan = meter_plan(grid, "scada", accuracy=Accuracy(power_mw=1e-4))
    [sample] = simulate(grid, plan, Scenario())
    result = tieline.estimate(grid, Measurements(plan.meters, [sample.frame]), 2, "lav")
    assert result.objective == pytest.approx(np.sum(result.normalized_residual**2))
