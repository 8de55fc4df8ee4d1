"""What training finds in histories whose laws are known."""

from dataclasses import replace

import numpy as np
import pytest

from support.histories import FIRST_LAG, SECOND_LAG, STEP_STD, linear_system, measured, write_table
from tieline import InputError, TielineError
from tieline.estimators.learned.transition import Transition
from tieline_orchestrator.training.fit import train
from tieline_orchestrator.training.history import history_of, read_history
from tieline_orchestrator.training.options import Options, Sharing
from tieline_orchestrator.training.regions import balanced_regions, borrowed_buses, bus_points
from tieline_orchestrator.training.sharing import feature_weights


def unscaled(region):
    scale = region.layout.scale
    return region.linear.linear * scale[:, None, None] / scale, region.linear.noise * np.outer(scale, scale)


def test_a_known_linear_system_is_recovered():
    trained = train(history_of(*measured(linear_system(10_000), 1e-4)), 1, Options())
    (region,) = trained.model.regions
    (matrices, noise), expected = unscaled(region), np.stack([FIRST_LAG, SECOND_LAG], axis=1)
    print("largest error of a coefficient:", np.abs(matrices - expected).max())
    # A coefficient's standard error is 0.01.
    np.testing.assert_allclose(matrices, expected, atol=0.04)
    np.testing.assert_allclose(noise / STEP_STD**2, np.eye(6), atol=0.06)
    assert np.array_equal(matrices.any(axis=1), expected.any(axis=1))
    assert not len(region.polynomial.term_weight)
    assert not trained.notes


def test_per_bus_models_see_no_other_bus():
    (region,) = train(history_of(*measured(linear_system(1000), 1e-4)), 1, Options(per_bus=True)).model.regions
    other_bus = ~np.equal.outer(region.layout.bus, region.layout.bus)
    assert not region.linear.linear.any(axis=1)[other_bus].any()
    np.testing.assert_allclose(region.linear.noise[other_bus], 0, atol=1e-12)


def test_a_known_polynomial_system_is_recovered():
    def law(states):
        return np.stack([0.5 * states[..., 0], 0.4 * states[..., 1] + 30 * states[..., 0] ** 2], axis=-1)

    states = np.random.default_rng(0).normal(0, [0.01, 0.001], (3000, 2))
    for frame in range(1, len(states)):
        states[frame] += law(states[frame - 1])
    (region,) = train(history_of(*measured(states, 1e-5)), 1, Options(lags=1)).model.regions
    mean, scale = region.layout.mean, region.layout.scale
    found = Transition(region.polynomial).values((states - mean) / scale, np.zeros((1, 0))) * scale + mean
    assert region.polynomial.term_factors[0].tolist() == [0, 0]
    assert np.sqrt(np.mean((found - law(states))[:, 1] ** 2)) < 1e-4


def test_a_history_that_runs_away_is_refused():
    states = np.random.default_rng(0).normal(0, 1e-4, (200, 2))
    for frame in range(1, len(states)):
        states[frame] += [1.03, 0.5] * states[frame - 1]
    with pytest.raises(TielineError, match=r"area 1 is unstable.* by [23]\.\d\d%"):
        train(history_of(*measured(states, 1e-5)), 1, Options())


@pytest.mark.parametrize(("areas", "sharing"), [(1, Sharing.NONE), (2, Sharing.MEAN)])
def test_an_unstable_fit_is_weakened_and_named(areas, sharing):
    # Two magnitudes drive each other round a widening spiral, which neither region shows alone.
    turn = 1.01 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    states = np.random.default_rng(0).normal(0, 1e-3, (400, 4))
    for frame in range(1, len(states)):
        states[frame, ::2] += turn @ states[frame - 1, ::2]
    trained = train(history_of(*measured(states, 1e-5)), areas, Options(sharing, lags=1))
    assert "was unstable" in trained.notes[0]
    if areas == 1:
        assert np.abs(np.linalg.eigvals(trained.model.regions[0].linear.linear[:, 0])).max() < 1


def grouped_history(groups):
    random = np.random.default_rng(0)
    truth = random.standard_normal((300, 3))[:, np.repeat(groups, 2)]
    return history_of(*measured(0.01 * truth, 0.003))


@pytest.mark.parametrize("fuzzy", [False, True])
def test_regions_follow_correlation_and_are_of_equal_size(fuzzy):
    groups = [0, 1, 2, 0, 1, 2, 2, 1, 0]
    assert balanced_regions(bus_points(grouped_history(groups)), 3, fuzzy=fuzzy).of_bus.tolist() == groups
    lopsided = bus_points(grouped_history([0] * 8 + [1, 1, 2]))
    assert sorted(np.bincount(balanced_regions(lopsided, 3, fuzzy=fuzzy).of_bus)) == [3, 4, 4]


def test_coordinates_shape_the_regions_and_overlaps_take_the_nearest_buses():
    places = np.column_stack([[0, 10, 1, 9, 4, 6], np.zeros(6)])
    points = bus_points(grouped_history([0] * 6), places)
    partition = balanced_regions(points, 2)
    assert partition.of_bus.tolist() == [0, 1, 0, 1, 0, 1]
    assert np.argwhere(borrowed_buses(points, partition, 0.3)).tolist() == [[0, 5], [1, 4]]


@pytest.mark.parametrize("sharing", list(Sharing)[1:6])
def test_each_feature_is_what_its_name_says(sharing):
    a, b, c, d = np.random.default_rng(0).standard_normal((4, 500))
    ours = 0.01 * np.column_stack([3 * a, a + b + c, b + 0.2 * d, c])
    truth = np.repeat(np.column_stack([ours, 0.01 * c]), 2, axis=1)
    history, centred = history_of(*measured(truth, 1e-9)), ours - ours.mean(axis=0)
    expected = {
        Sharing.MEAN: ours.mean(axis=1),
        Sharing.VARIANCE: ours[:, 0],
        Sharing.SELF_CORRELATION: ours[:, 1],
        Sharing.MUTUAL_CORRELATION: ours[:, 3],
        Sharing.PCA: np.linalg.svd(centred, full_matrices=False)[0][:, 0],
    }[sharing]
    feature = history.values[:, 0:8:2] @ feature_weights(history, sharing, np.arange(0, 8, 2), np.array([8, 9]))
    assert abs(np.corrcoef(feature, expected)[0, 1]) == pytest.approx(1, abs=1e-9)


def test_holes_gaps_and_dead_meters_in_a_history():
    grid, measurements = measured(linear_system(100), 1e-4)
    frames = [frame.without([0, 5] if number % 9 == 4 else [5]) for number, frame in enumerate(measurements.frames)]
    history = history_of(grid, replace(measurements, frames=frames[:40] + frames[50:]))
    assert history.values.shape == (90, 5)
    assert history.values[4, 0] == pytest.approx(history.values[[3, 5], 0].mean())
    assert history.windows(2).tolist() == [*range(2, 40), *range(42, 90)]
    assert "va at bus 3" in history.notes[0]


def test_a_bus_table_and_a_short_history(tmp_path):
    path = write_table(tmp_path / "history.csv", *measured(linear_system(10), 1e-4))
    (tmp_path / "buses.csv").write_text("bus,x,y,base_kv\n3,5,6,110\n1,1,2,220\n2,3,4,\n")
    history, places = read_history(path, tmp_path / "buses.csv")
    assert places.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert history.grid.buses.base_kv.tolist() == [220, 0, 110]
    with pytest.raises(InputError, match=r"has 8 frames .* needs at least"):
        train(history, 1, Options())
