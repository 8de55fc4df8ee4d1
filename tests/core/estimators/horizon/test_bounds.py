import numpy as np
import pytest
from scipy.optimize import nnls

import tieline
from support import kalman
from support.cases import public_grid
from tieline.errors import InputError, NotConvergedError
from tieline.estimators.horizon import multipliers
from tieline.estimators.horizon.bounds import Bounds
from tieline.measurements.meters import Measurements
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate


def parts(voltage, frame):
    """What the bounds limit. The first bus is the reference."""
    turned = voltage * (np.exp(-1j * np.angle(voltage[..., :1])) if frame == "reference" else 1)
    return {"vm": np.abs(voltage), "re": turned.real, "im": turned.imag}


def tight_bounds(truth, frame):
    """Bounds that cut a little into the true voltages, on all sides."""
    found = {}
    for name, values in parts(truth[0], frame).items():
        found |= {f"{name}_min": values.min() + 0.004, f"{name}_max": values.max() - 0.004}
    return found | (
        {"im_min": min(found["im_min"], 0), "im_max": max(found["im_max"], 0)} if frame == "reference" else {}
    )


def excess(states, bounds, frame):
    real, imaginary = np.split(states, 2, axis=-1)
    values = parts(real + 1j * imaginary, frame)
    return np.ravel([(values[key[:2]] - limit) * (1 if "max" in key else -1) for key, limit in bounds.items()])


@pytest.mark.parametrize("frame", ["meters", "reference"])
@pytest.mark.parametrize("algorithm", ["mhe", "mmhe"])
@pytest.mark.parametrize("seed", range(3))
def test_each_window_meets_the_optimality_conditions(seed, algorithm, frame, monkeypatch):
    grid, measurements, truth = kalman.stream(seed, size=6, frames=6)
    bounds, windows, enforce = tight_bounds(truth, frame), [], Bounds.enforce
    monkeypatch.setattr(Bounds, "enforce", lambda *given: windows.append(enforce(*given)) or windows[-1])
    result = tieline.estimate(grid, measurements, 1, algorithm, bounds_frame=frame, rotation="off", **bounds)
    found, riccati = kalman.rectangular(kalman.voltages(result)), kalman.kalman_filter(grid, measurements, 1e-3)
    for now, window in enumerate(windows):
        states = kalman.rectangular(window.view(complex))
        assert states[-1] == pytest.approx(found[now], abs=1e-12)
        arrival = (found[now - 3], riccati[now - 3][1] + 1e-6 * np.eye(12)) if now >= 3 else None
        frames = measurements.frames[max(now - 2, 0) : now + 1]
        hessian, vector = kalman.window_cost(
            grid, measurements.meters, frames, arrival, 1e-3, modified=algorithm == "mmhe"
        )
        over = excess(states, bounds, frame)
        assert over.max() < 1e-9
        shifts = 1e-5 * np.eye(states.size).reshape(-1, *states.shape)
        normals = (
            np.array([excess(states + s, bounds, frame) - excess(states - s, bounds, frame) for s in shifts]) / 2e-5
        )
        # The step to the free optimum is made up by forces, none negative, on the bounds that are touched.
        free_step = np.linalg.solve(hessian, vector) - states.ravel()
        touched = (over > -1e-9) & (np.abs(normals).max(axis=0) > 1e-6)
        assert np.linalg.norm(free_step) > 1e-3
        assert nnls(np.linalg.solve(hessian, normals[:, touched]), free_step)[1] < 1e-8


def test_the_solver_is_skipped_when_feasible_and_when_the_active_set_repeats(monkeypatch):
    grid, measurements, truth = kalman.stream(0, frames=20)
    calls, solver = [], multipliers._interior_point
    monkeypatch.setattr(multipliers, "_interior_point", lambda *given: calls.append(1) or solver(*given))
    loose = tieline.estimate(grid, measurements, algorithm="mhe", vm_min=0.5, vm_max=1.5)
    assert np.array_equal(loose.vm_pu, tieline.estimate(grid, measurements, algorithm="mhe").vm_pu)
    assert not calls
    tieline.estimate(grid, measurements, algorithm="mmhe", vm_max=np.median(np.abs(truth)))
    assert 1 <= len(calls) <= 3


def test_a_bound_from_a_table_holds_in_its_area_and_is_reported_when_it_stays(tmp_path):
    grid, measurements, truth = kalman.stream(1)
    label, limit = grid.buses.labels[7], abs(truth[0, 7]) - 0.01
    (tmp_path / "bounds.csv").write_text(f"bus,name,vm_min,vm_max\n{label},Mill,,{limit}\n")
    result = tieline.estimate(grid, measurements, 2, "pmhe", bounds=str(tmp_path / "bounds.csv"), vm_max=1.5)
    assert [frame.vm_pu[7] for frame in result.frames] == pytest.approx([limit] * 10, abs=1e-9)
    assert not result.frames[3].warnings
    assert f"vm_max has held the estimate of bus {label} back" in result.frames[4].warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus,vm_max\n0,1.1\n", "line 2: the grid has no bus '0'"),
        ("bus,vm_max\n{bus},1.1\n{bus},1.2\n", "line 3: .* already has bounds in line 2"),
        ("bus,vm_min,vm_max\n{bus},1.1,0.9\n", "line 2: no voltage"),
        ("bus,vm_max,re_min,im_min\n{bus},1,0.9,0.9\n", "line 2: no voltage"),
        ("bus,vm_min\n{bus},105\n", "line 2: .* per unit"),
        ("bus,vm_min,vmax\n{bus},0.9,1.1\n", "the header has bus, vm_min and vmax"),
        ("bus,im_max\n{bus},-0.1\n", "lies on the real axis"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, text, message):
    grid, measurements, _ = kalman.stream(0, size=3, frames=1)
    (tmp_path / "bounds.csv").write_text(text.format(bus=grid.buses.labels[0]))
    with pytest.raises(InputError, match=message):
        tieline.estimate(grid, measurements, algorithm="mhe", bounds=str(tmp_path / "bounds.csv"))


@pytest.mark.parametrize("turn", [0.004, -0.1])
@pytest.mark.parametrize(("algorithm", "areas"), [("mhe", 1), ("mmhe", 1), ("pmhe", 3), ("mpmhe", 3)])
def test_bounds_turn_with_the_phasors(algorithm, areas, turn):
    grid, measurements, truth = kalman.stream(2, frames=50, turn=turn, start=3.0)
    true = parts(truth, "reference")
    bounds = {"re_min": true["re"].min() - 0.01, "im_min": true["im"].min() - 0.01, "im_max": true["im"].max() + 0.01}
    result = tieline.estimate(grid, measurements, areas, algorithm, **bounds)
    assert np.abs(kalman.voltages(result) - truth)[35:].max() < 4e-3
    assert not any("bound" in warning for frame in result.frames for warning in frame.warnings)

    # The bus farthest from the axis is in another area than the reference.
    worst = np.abs(true["im"][0]).argmax()
    value = true["im"][0, worst]
    limit = {"im_max" if value > 0 else "im_min": value - 0.01 * np.sign(value)}
    areas = 1 if areas == 1 else {label: int(bus == worst) for bus, label in enumerate(grid.buses.labels)}
    held = parts(kalman.voltages(tieline.estimate(grid, measurements, areas, algorithm, **limit)), "reference")
    assert np.abs(held["im"][35:, worst]).mean() < abs(value) - 0.002


def far_from_its_bounds(name, **bounds):
    """Five areas of a public grid with a PMU at every bus."""
    grid = public_grid(name)
    plan = meter_plan(grid, "pmu", list(range(len(grid.buses))))
    frames = [sample.frame for sample in simulate(grid, plan, Scenario(frames=8))]
    return tieline.estimate(grid, Measurements(plan.meters, frames), 5, "pmhe", **bounds)


def test_a_narrow_band_far_from_the_truth_is_met():
    """The true magnitudes reach from 0.92 to 1.21 pu, and undamped steps swing between two states."""
    magnitudes = np.array([frame.vm_pu for frame in far_from_its_bounds("case145", vm_min=0.98, vm_max=1.0).frames])
    assert (magnitudes.min(), magnitudes.max()) == pytest.approx((0.98, 1.0), abs=1e-9)


@pytest.mark.parametrize("name", ["case60nordic", "case145"])
def test_bounds_that_would_make_a_bus_look_dead_are_named(name):
    with pytest.raises(NotConvergedError, match=r"pull the voltage of bus \d+.* below 0.2 pu.* im_min at bus \d+"):
        far_from_its_bounds(name, im_min=-0.05)


def test_the_second_solver_finds_the_multipliers_of_dependent_bounds():
    # x >= 1, x <= 3, x + y >= 4 and y <= 1.5: the point nearest to zero is (2.5, 1.5).
    normals, violation = np.array([[1.0, 0], [-1, 0], [1, 1], [0, -1]]), np.array([1, -3, 4, -1.5])
    assert multipliers._least_distance(normals @ normals.T, violation) == pytest.approx([0, 0, 2.5, 1])
    with pytest.raises(NotConvergedError, match="No state"):
        multipliers._least_distance(normals @ normals.T, np.array([1, -2, 4, -1.5]))
