"""Estimates by frames, against the direct estimators and the textbook."""

from dataclasses import replace

import numpy as np
import pytest

import tieline
from support import textbook
from support.cases import load_case, public_grid
from support.random_grids import make_grid, meters_at, random_problem
from tieline.area import whole_area
from tieline.errors import NotConvergedError
from tieline.estimates import largest_gap, merge
from tieline.estimators.registry import find_algorithm
from tieline.exchange.inline import Conditions, InlineNetwork
from tieline.formats.tables.areas import resolve_areas
from tieline.measurements.meters import Frame, Measurements
from tieline.runs import InlineRun, make_plan
from tieline.warm_up import warm_up
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate

PAIRS = [("dc-bp", "dc"), ("gn-bp", "wls")]
both = pytest.mark.parametrize(("name", "direct"), PAIRS)
VM, VA, P, Q = range(4)


def simulated(case, plan="scada", precision=1.0, **scenario):
    grid = public_grid(case)
    meters = meter_plan(grid, plan)
    meters = meters._replace(stds=meters.stds * precision)
    return grid, Measurements(meters.meters, [sample.frame for sample in simulate(grid, meters, Scenario(**scenario))])


def run(grid, measurements, areas, name, conditions=None, **settings):
    plan = make_plan(grid, measurements.meters, resolve_areas(grid, areas), name, settings)
    [reports] = InlineRun(plan, conditions).reports(measurements.frames)
    return merge(plan.areas, [report.estimate for report in reports])


def assert_same(ours, theirs):
    assert textbook.gap(ours, theirs) < 1e-7
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-5, abs=1e-6)
    assert (ours.degrees_of_freedom, ours.status) == (theirs.degrees_of_freedom, theirs.status)


@both
@pytest.mark.parametrize(
    ("case", "plan"), [("case14", "scada"), ("case_ieee30", "scada"), ("case118", "scada"), ("case300", "mixed")]
)
def test_ieee_grids_give_the_direct_estimate(name, direct, case, plan):
    problem = simulated(case, plan)
    assert_same(tieline.estimate(*problem, algorithm=name), tieline.estimate(*problem, algorithm=direct))


@both
@pytest.mark.parametrize("case", ["awkward-9", "ieee118-dark", "ieee118-pmu"])
def test_awkward_cases_give_the_direct_estimate(name, direct, case):
    problem = load_case(case)[:2]
    assert_same(tieline.estimate(*problem, algorithm=name), tieline.estimate(*problem, algorithm=direct))


@both
def test_the_thesis_schedule_needs_no_extrapolation(name, direct):
    problem = simulated("case14")
    ours = tieline.estimate(*problem, algorithm=name, extrapolate=False)
    assert_same(ours, tieline.estimate(*problem, algorithm=direct))
    assert ours.iterations > tieline.estimate(*problem, algorithm=name).iterations


@pytest.mark.parametrize("seed", range(6))
def test_any_split_gives_the_textbook_optimum(seed):
    grid, measurements, partition, truth = random_problem(seed, largest=10)
    model, [frame] = textbook.Model(grid, measurements.meters), measurements.frames
    state, _, objective = textbook.least_squares(model, frame, truth, held_angles=() if seed % 2 else [0])
    result = tieline.estimate(grid, measurements, areas=partition, algorithm="gn-bp")
    assert textbook.gap(result, state) < 1e-7
    assert result.objective == pytest.approx(objective, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", ["dc-bp", "ac-bp"])
def test_the_split_changes_nothing_but_rounding(name):
    grid, measurements, partition, _ = random_problem(4, largest=8)
    one, many = (tieline.estimate(grid, measurements, areas, name, extrapolate=False) for areas in (1, partition))
    assert one.iterations == many.iterations
    assert textbook.gap(one, many) < 1e-12
    np.testing.assert_allclose(many.normalized_residual, one.normalized_residual, rtol=1e-6)


@both
def test_asynchronous_areas_lose_a_fifth_of_their_messages(name, direct):
    grid, measurements, areas = load_case("ieee14-ring")
    lossy = Conditions(loss=0.2, delay=1e-3, jitter=2e-3)
    estimate = run(grid, measurements, areas, name, lossy, asynchronous=True)
    assert estimate.converged
    assert largest_gap(estimate, run(grid, measurements, 1, direct)) < 1e-7


@both
@pytest.mark.parametrize("areas", [1, 2])
def test_variances_of_1e_minus_60_and_1e60_in_one_run(name, direct, areas):
    """Bus 2 is fixed by the sharp readings, bus 3 by ordinary ones, and bus 4 by two vague ones that disagree."""
    grid = make_grid([(1, 2), (2, 3), (1, 3), (3, 4)])
    places = [(0, 0, 1e-30), (1, 0, 1e30), (1, 1, 0.01), (0, 2, 0.01), (2, 2, 1e30), (2, 3, 1e30), (3, 3, 1e30)]
    meters = meters_at(grid, [(VM, 0, -1)] + [(kind, bus, k) for bus, k, _ in places for kind in (P, Q)])
    stds = np.append(1e-30, np.repeat([std for *_, std in places], 2))
    truth = np.array([[1, 0], [0.99, -0.03], [0.98, -0.05], [0.97, -0.08]])
    values = textbook.Model(grid, meters).values(truth) + np.random.default_rng(0).normal(0, 0.01, len(stds))
    ours = tieline.estimate(grid, Measurements(meters, [Frame(values, stds)]), areas, name)
    # The direct estimators get the same ranks of trust on a scale that a gain matrix can hold.
    moderate = np.select([stds < 1e-20, stds > 1e20], [0, 100], stds)
    theirs = tieline.estimate(grid, Measurements(meters, [Frame(values, moderate)]), algorithm=direct)
    assert textbook.gap(ours, theirs) < 1e-7
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-4)


def test_a_loop_of_sharp_readings_is_not_mistaken_for_convergence():
    """The messages inside the loop freeze at the first thing that they hear, which is not the optimum."""
    lines = [(1, 2), (2, 3), (2, 4), (2, 5), (3, 4), (3, 5), (4, 5), (1, 6), (6, 7), (7, 5)]
    grid = make_grid(lines)
    meters = meters_at(grid, [(P, line[0] - 1, k) for k, line in enumerate(lines)])
    frame = Frame(np.append(0.5, np.zeros(9)), np.array([0.01, *[1e-30] * 6, 0.01, 0.01, 0.01]))
    with pytest.raises(NotConvergedError, match="far more precise"):
        tieline.estimate(grid, Measurements(meters, [frame]), algorithm="dc-bp", max_iterations=5000)


def test_a_metered_loop_that_floats_is_unobservable():
    lines = [(1, 2), (2, 3), (3, 4), (3, 5), (3, 6), (4, 5), (4, 6), (5, 6)]
    grid = make_grid(lines)
    meters = meters_at(grid, [(P, line[0] - 1, k) for k, line in enumerate(lines) if k != 1])
    result = tieline.estimate(grid, Measurements(meters, [Frame(np.full(7, 0.1), np.full(7, 0.01))]), 2, "dc-bp")
    assert result.unobservable_buses == [3, 4, 5, 6]
    assert np.isnan(result.va_deg[2:]).all()


def test_on_a_tree_deviations_are_exact():
    problem = load_case("dc-3")[:2]
    ours, theirs = (tieline.estimate(*problem, algorithm=name, reference="fixed") for name in PAIRS[0])
    np.testing.assert_allclose(ours.va_std_deg, theirs.va_std_deg)
    np.testing.assert_allclose(ours.normalized_residual, theirs.normalized_residual)
    assert ours.meter_status == theirs.meter_status == ["ok", "critical", "ok"]
    assert not ours.warnings


@pytest.mark.parametrize("name", ["dc-bp", "gn-bp", "ac-bp"])
@pytest.mark.parametrize("areas", [1, 2])
def test_around_loops_the_deviations_are_left_empty(name, areas):
    result = tieline.estimate(*load_case("ieee14-ring")[:2], areas, name)
    assert np.isnan([result.vm_std_pu, result.va_std_deg]).all()
    assert "left empty" in result.warnings[0]


@pytest.mark.parametrize("areas", [1, 3])
def test_divergence_is_foreseen_and_gives_no_estimate(areas):
    grid, measurements = simulated("case118")
    estimate = run(grid, measurements, areas, "dc-bp", schedule="synchronous")
    assert not estimate.converged
    assert np.isnan(estimate.state).all()
    assert estimate.warnings[0].startswith("Diverged")
    assert "schedule=damped" in estimate.warnings[0]
    algorithm = find_algorithm("dc-bp")
    lines = algorithm.estimator.diagnose(whole_area(grid, measurements.meters), estimate.frame, algorithm.settings({}))
    assert lines["spectral radius, damped"] < 1 < lines["spectral radius, synchronous"]


@pytest.mark.parametrize("name", ["dc-bp", "ac-bp", "gn-bp"])
@pytest.mark.parametrize("most", [1, 40])
def test_too_few_iterations_give_no_estimate(name, most):
    with pytest.raises(NotConvergedError, match="max_iterations"):
        tieline.estimate(*simulated("case14"), algorithm=name, max_iterations=most)


@pytest.mark.parametrize("areas", [1, 2])
def test_the_bad_data_test_drops_the_spoiled_readings(areas):
    grid, measurements = simulated("case14", "flows")
    [frame], spoiled = measurements.frames, [20, 61]
    assert tieline.estimate(grid, measurements, algorithm="gn-bp", bad_data=True).bad_data == []
    values = frame.values.copy()
    values[spoiled] += frame.stds[spoiled] * (40, -20)
    result = tieline.estimate(
        grid, replace(measurements, frames=[Frame(values, frame.stds)]), areas, "gn-bp", bad_data=True
    )
    assert result.bad_data == ["m21", "m62"]
    assert_same(result, tieline.estimate(grid, replace(measurements, frames=[frame.without(spoiled)])))


@both
def test_frames_follow_missing_readings_and_turning_phasors(name, direct):
    grid, measurements = simulated("case14", "mixed", frames=4, drift=0.02)
    frames = list(measurements.frames)
    frames[1] = frames[1].without(np.arange(20, 30))
    frames[3].values[np.isin(measurements.meters.types, (1, 5))] += 3.3
    problem = grid, replace(measurements, frames=frames)
    ours, theirs = (tieline.estimate(*problem, algorithm=algorithm).frames for algorithm in (name, direct))
    for pair in zip(ours, theirs, strict=True):
        assert_same(*pair)


@pytest.mark.parametrize(("precision", "least", "most"), [(1e-3, 1 - 1e-6, 1 + 1e-4), (1, 1 + 1e-5, 1.05)])
def test_ac_bp_nears_the_optimum_as_the_noise_falls(precision, least, most):
    problem = simulated("case14", precision=precision)
    assert least < tieline.estimate(*problem, algorithm="ac-bp").objective / tieline.estimate(*problem).objective < most


def test_ac_bp_settles_where_a_flow_is_nearly_zero():
    """The flow to bus 8 puts that bus's voltage at a root far from any real state."""
    problem = load_case("ieee14-ring")[:2]
    assert textbook.gap(tieline.estimate(*problem, algorithm="ac-bp"), tieline.estimate(*problem)) < 1e-3


def test_only_live_neighbours_are_waited_for():
    grid, measurements, areas = load_case("ieee14-ring")
    plan, [frame] = make_plan(grid, measurements.meters, resolve_areas(grid, areas), "dc-bp"), measurements.frames
    gone = plan.areas[-1]
    links = {frozenset((area.name, other)) for area in plan.areas for other in area.neighbours}
    links -= {frozenset((gone.name, other)) for other in gone.neighbours}
    live = [area.over(links) for area in plan.areas if area is not gone]
    parts = InlineNetwork().run({area.name: plan.estimator(area).step(frame.take(area.meters.rows)) for area in live})
    whole = run(grid, measurements, 1, "dc").state
    for area in live:
        assert parts[area.name].converged
        assert np.nanmax(np.abs(parts[area.name].state - whole[area.grid.buses.rows])[: area.own]) < 0.02


def test_warming_up_compiles_every_kernel():
    from tieline.estimators.bp import kernels, native

    warm_up("ac-bp")
    for kernel in (
        kernels.from_factors,
        kernels.from_variables,
        kernels.iterate,
        kernels.movement,
        native.from_factors,
    ):
        assert len(kernel.signatures) == 1
