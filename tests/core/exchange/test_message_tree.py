"""The tree, its separators, and the solve on it."""

import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

import tieline
from support.cases import public_grid
from support.random_grids import random_problem
from tieline.area import join, split
from tieline.estimates import largest_gap, merge
from tieline.exchange.inline import Conditions
from tieline.formats.tables.areas import resolve_areas
from tieline.runs import InlineRun, make_plan


@pytest.mark.parametrize("seed", range(20))
def test_each_area_is_exact_after_its_eccentricity_on_real_links(seed):
    grid, measurements, partition, _ = random_problem(seed)
    plan = make_plan(grid, measurements.meters, partition)
    tree, names = plan.areas[0].tree, partition.names
    adjacent = np.array([[other in tree.neighbours[name] for other in names] for name in names])
    [reports] = InlineRun(plan).reports(measurements.frames)

    assert adjacent.sum() == 2 * (len(names) - 1)
    assert all(set(tree.neighbours[area.name]) <= set(area.neighbours) for area in plan.areas)
    assert [report.estimate.rounds for report in reports] == shortest_path(adjacent.astype(float)).max(axis=1).tolist()
    for bus, areas in plan.areas[0].graph.touching.items():
        links = [link for link, buses in tree.separators.items() if bus in buses]
        holders = frozenset.union(*links)
        assert areas <= holders
        assert len(links) == len(holders) - 1


def test_delay_reordering_and_loss_change_nothing():
    grid, measurements, partition, _ = random_problem(5)
    plan = make_plan(grid, measurements.meters, partition)
    [calm], [rough] = (
        InlineRun(plan, conditions).reports(measurements.frames) for conditions in (None, Conditions(0.01, 0.05, 0.3))
    )
    assert largest_gap(*(merge(plan.areas, [report.estimate for report in run]) for run in (calm, rough))) == 0


def test_split_areas_join_to_the_grid_again():
    grid, measurements, partition, _ = random_problem(3)
    whole, meters, areas = join(split(grid, measurements.meters, partition))
    for one, other in ((whole.buses, grid.buses), (whole.branches, grid.branches), (meters, measurements.meters)):
        np.testing.assert_equal(vars(one), vars(other))
    np.testing.assert_equal(areas.of_bus, partition.of_bus)


@pytest.mark.parametrize(("name", "count"), [("case14", 14), ("case14", 5), ("case118", 6), ("case1354pegase", 8)])
def test_balanced_areas(name, count):
    sizes = np.bincount(resolve_areas(public_grid(name), count).of_bus)
    assert len(sizes) == count
    assert 0.6 * sizes.mean() <= sizes.min() <= sizes.max() <= 1.45 * sizes.mean()


def test_the_grids_own_areas_and_impossible_counts():
    assert resolve_areas(public_grid("case24_ieee_rts"), "grid").names == ("1", "2", "3", "4")
    with pytest.raises(tieline.InputError, match="between 1 and 14"):
        resolve_areas(public_grid("case14"), 15)
