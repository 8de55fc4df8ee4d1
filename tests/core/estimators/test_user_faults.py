"""The faults that users meet in state estimators. Each test runs with one area, and with every branch on a border."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import tieline
from support import textbook
from support.cases import public_grid
from support.random_grids import full_rows, make_grid, meters_at, readings
from tieline.formats.tables.measurement_table import MeasurementOutput
from tieline.measurements.meters import Frame, Measurements, Meters
from tieline.measurements.zero_injections import with_zero_injections
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Instruments, Scenario, simulate

MESH = [(1, 2), (2, 3), (3, 4), (4, 1), (2, 4), (4, 5)]
STATE = np.array([[1.02, 0], [1.0, -0.04], [0.98, -0.07], [0.99, -0.05], [0.97, -0.09]])
PMU_AT_1 = [(0, 0, -1), (1, 0, -1), (4, 0, 0), (5, 0, 0)]


@pytest.fixture(params=["one area", "on a border"])
def run(request):
    def estimate(grid, meters, *frames, **settings):
        labels = grid.buses.labels.tolist()
        areas = 1 if request.param == "one area" else dict(zip(labels, labels, strict=True)) if len(labels) < 20 else 4
        return tieline.estimate(grid, Measurements(meters, frames), areas, **settings)

    return estimate


def problem(lines=MESH, state=STATE, rows=None, noise=1.0, **options):
    grid = make_grid(lines, **options)
    meters = meters_at(grid, full_rows(grid) if rows is None else rows(grid))
    return grid, meters, readings(np.random.default_rng(0), grid, meters, state, noise)


def optimum(grid, meters, frame, state=STATE, held=(0,)):
    return textbook.least_squares(textbook.Model(grid, meters), frame, state, held)[0]


def through_file(tmp_path, grid, meters, frame, other_grid=None):
    with (tmp_path / "m.csv").open("w", newline="") as file:
        MeasurementOutput(file, grid, meters).append(frame)
    measurements = tieline.read_measurements(tmp_path / "m.csv", other_grid or grid)
    return measurements.meters, *measurements.frames


def state_of(result):
    return np.column_stack([result.vm_pu, np.radians(result.va_deg)])


def test_flows_at_both_ends_sum_to_the_loss(run):
    grid, meters, frame = problem([(1, 2, 0.05, 0.1, 0)], STATE[:2])
    voltage = textbook.voltages(state_of(run(grid, meters, frame)))
    loss = abs(voltage[0] - voltage[1]) ** 2 / np.conj(0.05 + 0.1j)
    assert grid.branches.flows(voltage).sum() == pytest.approx(loss)
    assert loss.real > 0.005


def test_negated_injections_fail_the_chi_square_test_with_a_hint(run):
    grid, meters, frame = problem()
    assert run(grid, meters, frame).warnings == []
    negated = replace(frame, values=np.where((meters.branch < 0) & (meters.types > 1), -1, 1) * frame.values)
    text = " ".join(run(grid, meters, negated).warnings)
    assert "fails the chi-square test" in text
    assert "wrong sign" in text


def test_the_base_power_changes_nothing(run, tmp_path):
    grid, meters, frame = problem()
    expected = run(grid, meters, frame)
    for base in (1, 10):
        rebased = make_grid(
            [(*ends, 0.01 * base / 100, 0.1 * base / 100, 0.02 * 100 / base) for ends in MESH], base_mva=base
        )
        result = run(rebased, *through_file(tmp_path, grid, meters, frame, rebased))
        megawatts = [
            g.branches.flows(textbook.voltages(state_of(r))) * g.base_mva
            for g, r in ((grid, expected), (rebased, result))
        ]
        np.testing.assert_allclose(*megawatts, atol=1e-6)


def test_amperes_given_as_kiloamperes_are_flagged(run):
    grid, meters, frame = problem(rows=lambda grid: [*full_rows(grid), (4, 0, 0), (4, 1, 1)])
    scale = np.where(meters.types == 4, 1000, 1)
    assert "If it is in A" in " ".join(run(grid, meters, Frame(frame.values * scale, frame.stds * scale)).warnings)


def test_kiloamperes_need_a_base_voltage(tmp_path):
    (tmp_path / "m.csv").write_text("type,bus,branch,value,std\nim,2,1,0.3,0.01\n")
    with pytest.raises(tieline.InputError, match=r"line 2: .*base kV of bus 2"):
        tieline.read_measurements(tmp_path / "m.csv", public_grid("case14"))


def test_renumbering_and_reordering_change_nothing(run):
    grid, meters, frame = problem()
    label, order = {1: 900, 2: 7, 3: 41000, 4: 12, 5: 3}, np.array([0, 3, 4, 1, 2])
    other = make_grid([(label[a], label[b]) for a, b in MESH[::-1]], labels=[label[bus + 1] for bus in order])
    moved = replace(
        meters, bus=np.argsort(order)[meters.bus], branch=np.where(meters.branch < 0, -1, 5 - meters.branch)
    )
    shuffle = np.random.default_rng(0).permutation(len(meters))
    result = run(other, replace(moved.take(shuffle), rows=meters.rows), frame.take(shuffle))
    assert textbook.gap(result, optimum(grid, meters, frame)[order]) < 1e-9


def test_only_the_angle_of_the_reference_is_held(run):
    state = STATE + np.array([-0.05, np.radians(10)])
    result = run(*problem(state=state, noise=0, reference_angle=10))
    assert (result.vm_pu[0], result.va_deg[0]) == (pytest.approx(0.97), pytest.approx(10))
    assert result.vm_std_pu[0] > 1e-4
    assert result.va_std_deg[0] == 0


@pytest.mark.parametrize("start", ["measured", "flat"])
@pytest.mark.parametrize("flows", [True, False])
@pytest.mark.parametrize("shift", [0, 30, 150, -150])
def test_transformers(run, shift, flows, start):
    lines = [
        (1, 2, 0.001, 0.06, 0, 0.97, shift),
        (2, 1, 0.001, 0.07, 0, 1.04, -shift),
        (2, 3, 0.01, 0.1, 0, 0),
        (4, 3, 0, 0.05, 0, 1.05),
    ]
    state = STATE[:4] - np.outer([0, 1, 1, 1], [0, np.radians(shift)])
    grid, meters, frame = problem(lines, state, lambda grid: [row for row in full_rows(grid) if flows or row[2] < 0])
    assert textbook.gap(run(grid, meters, frame, start=start), optimum(grid, meters, frame, state)) < 1e-8


def test_an_open_branch_equals_a_deleted_one_and_dead_buses_are_named(run):
    grid, meters, frame = problem()
    larger = make_grid(
        [*MESH, (1, 3, 0.01, 0.1, 0, 0, 0, 0), (5, 6, 0.01, 0.1, 0, 0, 0, 0), (6, 7), (1, 8, 0.01, 0.1, 0, 0, 0, 0)]
    )
    more = Meters.joined([meters, meters_at(larger, [(2, 0, 6), (0, 5, -1), (2, 5, 8), (0, 7, -1)])])
    more = replace(more, rows=np.arange(len(more)))
    result = run(larger, more, Frame(np.append(frame.values, [0.5, 0.001, 0, 0]), np.append(frame.stds, [0.01] * 4)))
    assert textbook.gap(state_of(result)[:5], optimum(grid, meters, frame)) < 1e-9
    assert result.status == ["ok"] * 5 + ["dead", "dead", "isolated"]
    assert result.meter_status[-4:] == ["unused"] * 4
    assert np.isnan(result.vm_pu[5:]).all()
    assert "no voltage at bus 6 and 7" in " ".join(result.warnings)


@pytest.mark.parametrize("reactance", [1e-6, 1e-8])
def test_a_tiny_impedance_solves(run, reactance):
    state = np.vstack([STATE, STATE[2] - [0, 0.3 * reactance]])
    grid, meters, frame = problem([*MESH, (3, 6, 0, reactance, 0), (6, 5)], state)
    expected, covariance, _ = textbook.least_squares(textbook.Model(grid, meters), frame, state, [0])
    result = run(grid, meters, frame)
    assert textbook.gap(result, expected) < 1e-8
    np.testing.assert_allclose(result.vm_std_pu, np.sqrt(np.diag(covariance))[::2], rtol=1e-3)


@pytest.mark.parametrize("name", ["case118", "case300", "case1354pegase"])
def test_zero_injections_hold_exactly_and_only_at_passive_buses(run, name):
    grid = public_grid(name)
    plan = meter_plan(grid, "flows")
    [sample] = simulate(grid, plan, Scenario())
    both = with_zero_injections(grid, Measurements(plan.meters, [sample.frame]))
    added = both.meters.take(np.arange(len(plan.meters), len(both.meters)))
    model = textbook.Model(grid, added)
    assert len(added) >= 20
    assert np.abs(model.values(sample.truth)).max() < 1e-7
    assert np.abs(model.values(state_of(run(grid, both.meters, *both.frames)))).max() < 1e-9


def test_a_grid_without_passive_buses_needs_no_constraints(run):
    grid, meters, frame = problem()
    loaded = replace(grid, buses=replace(grid.buses, load=np.full(5, 0.1j)))
    both = with_zero_injections(loaded, Measurements(meters, [frame]))
    assert textbook.gap(run(loaded, both.meters, *both.frames), optimum(grid, meters, frame)) < 1e-9


def test_contradictory_constraints_are_an_error(run):
    grid, meters, frame = problem(rows=lambda grid: [(2, 2, -1), *full_rows(grid)])
    with pytest.raises(tieline.NotConvergedError, match="contradict"):
        run(
            grid,
            meters,
            replace(frame, stds=np.where((meters.types == 2) & (meters.bus == 2) & (meters.branch < 0), 0, frame.stds)),
        )


@pytest.mark.parametrize("std", ["-1", ""])
def test_a_negative_or_missing_deviation_is_refused_with_its_line(tmp_path, std):
    (tmp_path / "m.csv").write_text(f"type,bus,value,std\nvm,1,1,0.01\nvm,2,1,{std}\n")
    with pytest.raises(tieline.InputError, match="line 3: std"):
        tieline.read_measurements(tmp_path / "m.csv", make_grid(MESH))


@pytest.mark.parametrize("seed", range(10))
def test_deviations_from_a_millionth_to_a_thousand(run, seed):
    grid, meters, exact = problem(noise=0)
    random = np.random.default_rng(seed)
    stds = np.where(meters.types == 0, 0.004, 10 ** random.uniform(-6, 3, len(meters)) * meters.scale)
    stds[[1, 2]] = 1e-8, 10
    frame = Frame(exact.values + stds * random.standard_normal(len(stds)), stds)
    expected, covariance, objective = textbook.least_squares(textbook.Model(grid, meters), frame, STATE, [0])
    result = run(grid, meters, frame)
    assert textbook.gap(result, expected) < 1e-8
    assert result.objective == pytest.approx(objective, rel=1e-3)
    np.testing.assert_allclose(result.vm_std_pu, np.sqrt(np.diag(covariance))[::2], rtol=1e-3)


@pytest.mark.parametrize("start", ["measured", "flat"])
@pytest.mark.parametrize("reading", [0.0, 0.002, -0.002])
def test_an_ammeter_on_an_unloaded_line(run, start, reading):
    state = np.vstack([STATE[:4], STATE[3]])
    grid, meters, frame = problem([*MESH[:5], (4, 5, 0.01, 0.1, 0)], state, lambda grid: [(4, 3, 5), *full_rows(grid)])
    frame.values[0] = reading
    result, model = run(grid, meters, frame, start=start), textbook.Model(grid, meters)
    assert np.isfinite([result.vm_pu, result.va_deg, result.vm_std_pu, result.va_std_deg]).all()
    nearby = state_of(result) + np.random.default_rng(0).normal(0, 1e-5, (200, 5, 2)) * (np.arange(10) != 1).reshape(
        5, 2
    )
    assert result.objective <= min((((frame.values - model.values(state)) / frame.stds) ** 2).sum() for state in nearby)


@pytest.mark.parametrize("algorithm", ["wls", "linear", "lav", "map"])
def test_phasors_that_turn_through_180_degrees(run, algorithm):
    def rows(grid):
        ends = grid.branches.ends()
        currents = [(kind, bus, k) for k in range(len(ends)) for bus in ends[k] if bus in (1, 3) for kind in (4, 5)]
        return [(kind, bus, -1) for bus in (1, 3) for kind in (0, 1)] + currents

    states = [STATE + np.array([0, np.radians(angle)]) for angle in (150, 166, 182.5, 199, 379, 500)]
    grid, meters, _ = problem(rows=rows)
    result = run(grid, meters, *(problem(state=state, rows=rows, noise=0)[2] for state in states), algorithm=algorithm)
    for frame, state in zip(result.frames, states, strict=True):
        assert textbook.gap(frame, state) < 1e-7
        assert np.abs(frame.va_deg).max() <= 180


def test_an_untouched_bus_is_named_however_many_rows_there_are(run):
    grid, meters, frame = problem(
        rows=lambda grid: [row for row in full_rows(grid) if row[1] != 4 and row[2] != 5 and row[1:] != (3, -1)]
    )
    result = run(grid, meters, frame)
    smaller = make_grid(MESH[:5])
    assert result.unobservable_buses == [5]
    assert textbook.gap(state_of(result)[:4], optimum(smaller, meters, frame, STATE[:4])) < 1e-9


@pytest.mark.parametrize(("pmus", "dark"), [((0, 3), []), ((0, 1), [3, 4])])
def test_two_measurement_islands_need_a_pmu_each(run, pmus, dark):
    rows = (
        [(kind, bus, bus) for bus in (0, 2) for kind in (2, 3)]
        + [(0, 2, -1)]
        + [(kind, bus, -1) for bus in pmus for kind in (0, 1)]
    )
    result = run(*problem([(1, 2), (2, 3), (3, 4)], STATE[:4], lambda _: rows, noise=0))
    assert result.unobservable_buses == dark
    assert textbook.gap(state_of(result)[: 4 - len(dark)], STATE[: 4 - len(dark)]) < 1e-9


def test_a_critical_meter_is_labelled_and_never_dropped(run):
    def rows(grid):
        return [(2, 3, 5), (3, 3, 5), (0, 4, -1)] + [
            row for row in full_rows(grid) if row[1] != 4 and row[2] != 5 and row[1:] != (3, -1)
        ]

    grid, meters, frame = problem(rows=rows)
    frame.values[[0, 10]] += [2.0, 0.3]
    result = run(grid, meters, frame, bad_data=True)
    assert [index for index, status in enumerate(result.meter_status) if status == "critical"] == [0]
    assert "m11" in result.bad_data
    assert "m1" not in result.bad_data


def test_a_run_that_does_not_converge_drops_nothing(run):
    grid, meters, frame = problem()
    frame.values[10] += 0.5
    with pytest.raises(tieline.NotConvergedError, match="No reading was dropped"):
        run(grid, meters, frame, bad_data=True, max_iterations=1)


def test_the_objective_and_the_error_bars_are_credible(run):
    grid, meters, _ = problem(rows=lambda grid: full_rows(grid) + PMU_AT_1)
    random = np.random.default_rng(0)
    results = run(grid, meters, *(readings(random, grid, meters, STATE) for _ in range(400))).frames
    freedom = results[0].degrees_of_freedom
    assert np.mean([result.objective for result in results]) == pytest.approx(
        freedom, abs=4 * (2 * freedom / 400) ** 0.5
    )
    std = np.column_stack([results[-1].vm_std_pu, np.radians(results[-1].va_std_deg)])
    covered = np.mean([np.abs(state_of(result) - STATE) < 1.96 * std for result in results])
    assert covered == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize("algorithm", ["wls", "map"])
def test_an_empty_frame_and_a_repeated_one(run, algorithm):
    grid, meters, frame = problem()
    empty, full, again = run(grid, meters, frame.without(slice(None)), frame, frame, algorithm=algorithm).frames
    assert empty.unobservable_buses == [1, 2, 3, 4, 5]
    assert textbook.gap(full, optimum(grid, meters, frame)) < 1e-9
    assert again.iterations == 1


def test_bad_data_analysis_on_ten_thousand_buses_stays_sparse(run):
    grid = public_grid("case_ACTIVSg10k")
    plan = meter_plan(grid, "scada")
    sample = Instruments(grid, plan, Scenario(gross_errors=1, gross_size=50)).read(
        np.column_stack([grid.buses.vm, grid.buses.va])
    )
    tracemalloc.start()
    result = run(grid, plan.meters, sample.frame, bad_data=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.bad_data == list(plan.meters.ids[sample.gross])
    assert peak < 8 * len(grid.buses) ** 2 / 5


def test_a_wild_frame_does_not_mislead_the_next(run):
    grid, meters, frame = problem()
    wild = problem(state=STATE * [0.3, 35], noise=0)[2]
    assert (
        textbook.gap(run(grid, meters, wild, frame, start="flat", max_iterations=300), optimum(grid, meters, frame))
        < 1e-9
    )


def test_an_ammeter_does_not_expose_a_critical_meter(run):
    def rows(grid):
        inner = [row for row in full_rows(grid) if row[1] != 4 and row[2] != 5 and row[1:] != (3, -1)]
        return [(2, 3, 5), (3, 3, 5), (4, 3, 5), *inner]

    grid, meters, frame = problem(rows=rows)
    frame.values[2] += 0.1
    result = run(grid, meters, frame, bad_data=True)
    assert result.bad_data == ["m3"]
    assert result.meter_status[:2] == ["critical", "critical"]


@pytest.mark.parametrize("megawatts", [5000, 9999])
def test_a_huge_error_is_dropped(run, megawatts):
    grid, meters, frame = problem()
    frame.values[15] = megawatts / 100
    result = run(grid, meters, frame, bad_data=True)
    assert result.bad_data == ["m16"]
    assert textbook.gap(result, optimum(grid, meters, frame.without([15]))) < 1e-8


@pytest.mark.parametrize("algorithm", ["wls", "dc", "lav", "map"])
def test_the_reference_angle_is_exactly_that_of_the_file(run, algorithm):
    grid = tieline.read_grid("case9")
    plan = meter_plan(grid, "scada")
    frames = [one.frame for one in simulate(grid, plan, Scenario(frames=2))]
    assert run(grid, plan.meters, *frames, algorithm=algorithm).va_deg[0] == 0
