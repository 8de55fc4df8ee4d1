"""Bases, tiny impedances and extreme deviations change neither the answer nor, by much, the number of iterations."""

import numpy as np
import pytest

import tieline
from support import textbook
from support.cases import public_grid
from support.random_grids import make_grid, meters_at
from support.rescaling import Case, random_case
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, Measurements
from tieline.measurements.zero_injections import zero_injection_meters
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate


def solved(case, **settings):
    """In one area, after checking that several take the same way."""
    one, many = (tieline.estimate(case.grid, case.measurements, areas, **settings) for areas in (1, case.partition))
    assert textbook.gap(one, many) < 5e-8
    assert abs(one.iterations - many.iterations) <= 1
    return one


def kilovolts(case, result):
    return result.vm_pu * case.grid.buses.base_kv * np.exp(1j * np.radians(result.va_deg))


def some_injections(case):
    return (case.meters.branch < 0) & np.isin(case.meters.types, (2, 3)) & (case.meters.bus % 3 == 1)


@pytest.mark.parametrize("seed", range(30))
def test_other_bases_give_the_same_kilovolts_in_about_as_many_iterations(seed):
    case, random = random_case(seed), np.random.default_rng(seed)
    case = [case, case.with_stds(some_injections(case), 0), case.with_stds(some_injections(case), 1e-12)][seed // 10]
    expected, same = solved(case), np.ones(len(case.truth))
    assert textbook.gap(expected, case.optimum()) < 1e-7
    for base, factors in ((1, same), (1000, same), (10 ** random.uniform(0, 3), random.uniform(0.8, 1.25, len(same)))):
        other = case.rescaled(base, factors)
        result = solved(other)
        np.testing.assert_allclose(kilovolts(other, result), kilovolts(case, expected), rtol=5e-8)
        assert abs(result.iterations - expected.iterations) <= (1 if factors is same else 2)
        assert result.objective == pytest.approx(expected.objective, rel=1e-4, abs=1e-6)
        np.testing.assert_allclose(result.vm_std_pu * factors, expected.vm_std_pu, rtol=1e-3)


@pytest.mark.parametrize("settings", [{"algorithm": "lav"}, {"algorithm": "map"}, {"bad_data": True}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_the_base_changes_nothing_about_a_wild_reading_or_in_the_other_estimators(seed, settings):
    case = random_case(seed)
    if "bad_data" in settings:
        case.frame.values[np.flatnonzero(case.meters.types == 2)[1]] = -999
    results = [
        tieline.estimate(other.grid, other.measurements, **settings)
        for other in (case.rescaled(base, np.ones(len(case.truth))) for base in (100, 1, 1000))
    ]
    for result in results[1:]:
        assert textbook.gap(result, results[0]) < 1e-7
        assert result.bad_data == results[0].bad_data
        assert abs(result.iterations - results[0].iterations) <= 2
    assert bool(results[0].bad_data) == ("bad_data" in settings)


@pytest.mark.parametrize("seed", range(12))
def test_deviations_from_a_trillionth_up(seed):
    case = random_case(seed)
    ordinary = solved(case).iterations
    kinds = [(some_injections(case), std) for std in (1e-14, 1e-10, 1e-7, 1e-4, 0, 1e-14 * (case.meters.types == 2))]
    for chosen, std in [*kinds, (case.meters.types == 0, 1e-12), (case.meters.types > 1, 1e-12)]:
        result = solved(fine := case.with_stds(chosen, std))
        assert textbook.gap(result, fine.optimum()) < 1e-7
        assert result.iterations <= ordinary + 2
        assert result.verdict != "misfit"


@pytest.mark.parametrize("seed", range(12))
def test_tiny_impedances(seed):
    ordinary = solved(random_case(seed)).iterations
    for reactance in (1e-6, 1e-8):
        result = solved(case := random_case(seed, tiny=reactance))
        assert textbook.gap(result, case.optimum()) < 1e-7
        # Steps on an old factor are cheap, and more of them are taken before a new one is made.
        assert result.iterations <= ordinary + (2 if reactance == 1e-8 else 5)


def feeder(lines, rows, loads, **options):
    """Rows are (type, bus, std), which read a power flow with these loads from the second bus on."""
    grid, size = make_grid(lines, **options), len(loads) + 1
    scheduled = meters_at(grid, [(0, 0, -1)] + [(kind, bus, -1) for bus in range(1, size) for kind in (2, 3)])
    values = np.append(1.02, -np.ravel(loads))
    flat = np.column_stack([np.ones(size), -np.angle(grid.branches.ratio[0]) * (np.arange(size) > 0)])
    truth = textbook.least_squares(textbook.Model(grid, scheduled), Frame(values, np.ones(len(values))), flat, [0])[0]
    meters = meters_at(grid, [(kind, bus, -1) for kind, bus, _ in rows])
    frame = Frame(textbook.Model(grid, meters).values(truth), np.array([std for *_, std in rows], float))
    return Case(grid, meters, frame, truth, Partition.from_names([0] + [1] * (size - 1)))


@pytest.mark.parametrize("std", [0, 1e-14])
def test_exact_injections_beside_a_tiny_impedance(std):
    rows = [(0, 0, 0.004), (2, 3, 0.01), (3, 3, 0.01)] + [(kind, bus, std) for bus in (1, 2) for kind in (2, 3)]
    case = feeder([(1, 2, 0, 2e-8, 0), (2, 3), (2, 4), (3, 4)], rows, [(0, 0), (0, 0), (0.3, 0.1)])
    result = solved(case)
    assert textbook.gap(result, case.truth) < 1e-7
    assert result.iterations <= 5


def test_fine_q_and_coarse_p_on_a_small_base():
    rows = [(0, 0, 0.01), (1, 0, 0.01)] + [(kind, bus, std) for bus in (1, 2) for kind, std in ((2, 0.02), (3, 5e-5))]
    case = feeder([(1, 2, 0.001, 0.004, 3), (2, 3, 0.002, 0.005, 3)], rows, [(1.2, 0.3), (0.8, 0.1)], base_mva=1)
    result = solved(case)
    assert textbook.gap(result, case.truth) < 1e-8
    assert result.iterations <= 6


def test_a_stiff_feeder_behind_a_shifting_transformer_with_voltmeters_that_disagree():
    lines = [(1, 2, 1e-4, 0.005, 0, 1, 150), (2, 3, 1e-4, 2e-4, 0), (2, 4, 2e-4, 5e-4, 0), (3, 4, 2e-4, 6e-4, 0)]
    rows = [(0, bus, 0.004) for bus in range(3)]
    rows += [(kind, bus, 0.001 if bus == 1 else 0.01) for bus in (1, 2, 3) for kind in (2, 3)]
    case = feeder(lines, rows, [(0, 0), (0.6, 0.2), (0.4, 0.2)], base_mva=1)
    case.frame.values[:3] += [0.002, -0.004, 0.003]
    result = solved(case)
    assert textbook.gap(result, case.optimum()) < 1e-8
    assert result.iterations <= 6


@pytest.mark.parametrize("std", [1e-14, 1e-9, 1e-7, 1e-5])
def test_a_wrong_reading_with_a_tiny_deviation_fails_the_test_and_is_dropped(std):
    case = random_case(0)
    wrong = np.flatnonzero(some_injections(case))[0]
    case = case.with_stds(np.arange(len(case.meters)) == wrong, std)
    case.frame.values[wrong] += 0.3
    assert solved(case).verdict == "misfit"
    assert solved(case, bad_data=True).bad_data == [case.meters.ids[wrong]]


@pytest.mark.parametrize("areas", [1, 4])
def test_zero_injections_among_the_small_currents_of_pmus(areas):
    grid = public_grid("case1354pegase")
    plan = meter_plan(grid, "mixed")
    [sample] = simulate(grid, plan, Scenario())
    result = tieline.estimate(grid, Measurements(plan.meters, [sample.frame] * 2), areas, zero_injections=True)
    state = np.column_stack([result.vm_pu, np.radians(result.va_deg)])
    assert np.abs(textbook.Model(grid, zero_injection_meters(grid)).values(state)).max() < 1e-9
    assert textbook.gap(result, sample.truth) < 2e-3
    assert max(frame.iterations for frame in result.frames) <= 10


def test_the_normalized_residual_of_an_exact_reading_is_right_or_left_empty():
    given = 0
    for seed in range(20):
        case = random_case(seed)
        chosen = some_injections(case)
        exact, near = case.with_stds(chosen, 0), case.with_stds(chosen, 1e-6)
        # The residual's variance by QR, in which nothing cancels.
        model, state = textbook.Model(case.grid, case.meters), near.optimum()
        matrix = np.delete(model.jacobian(state) / near.frame.stds[:, None], [] if seed % 3 == 1 else [1], axis=1)
        rest = np.linalg.qr(matrix, mode="complete")[0][:, matrix.shape[1] :]
        residual = rest @ (rest.T @ (model.difference(near.frame.values, model.values(state)) / near.frame.stds))
        expected = np.abs(residual[chosen]) / np.linalg.norm(rest[chosen], axis=1)
        found = solved(exact).normalized_residual[chosen]
        given += np.count_nonzero(shown := ~np.isnan(found))
        np.testing.assert_allclose(found[shown], expected[shown], rtol=0.01, atol=0.01)
    assert given > 20
