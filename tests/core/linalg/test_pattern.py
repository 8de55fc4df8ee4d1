"""The elimination order and the factor's pattern, against elimination on a dense table of booleans."""

import numpy as np
import pytest

from support.sparse_systems import random_system
from tieline.linalg import ordering
from tieline.linalg.ordering import adjacency
from tieline.linalg.pattern import Groups, analyse

NONE = np.zeros(0, np.int64)
seeds = pytest.mark.parametrize("seed", range(25))


def coupled(size, members):
    table = np.eye(size, dtype=bool)
    for group in members:
        table[np.ix_(group, group)] = True
    return table


def filled(table, order):
    table = table[np.ix_(order, order)]
    for pivot in range(len(table)):
        below = pivot + np.flatnonzero(table[pivot:, pivot])
        table[np.ix_(below, below)] = True
    return np.tril(table)


def columns_of(pattern):
    return np.repeat(np.arange(len(pattern.order)), np.diff(pattern.column_starts))


def of_pairs(size, pairs):
    return analyse(size, Groups.of(np.full(len(pairs), 2), np.ravel(pairs)), NONE, NONE)[0]


@seeds
def test_buses_are_adjacent_if_they_share_a_group(seed):
    system = random_system(seed)
    starts, adjacent = adjacency(system.size, *system.groups)
    expected = coupled(system.size, system.members) & ~np.eye(system.size, dtype=bool)
    for bus in range(system.size):
        assert sorted(adjacent[starts[bus] : starts[bus + 1]]) == np.flatnonzero(expected[bus]).tolist()


@seeds
def test_the_order_keeps_the_stages_and_the_pattern_is_exactly_its_fill(seed):
    system = random_system(seed)
    pattern, _ = analyse(system.size, system.groups.extended([system.last]), system.later, system.last)
    _, later, last = np.split(pattern.order, [-len(system.later) - len(system.last), -len(system.last)])
    assert pattern.order[pattern.position].tolist() == list(range(system.size))
    assert (set(later), last.tolist()) == (set(system.later), system.last.tolist())

    expected = filled(coupled(system.size, [*system.members, system.last]), pattern.order)
    np.testing.assert_array_equal([columns_of(pattern), pattern.rows], np.nonzero(expected.T))
    rows = np.repeat(np.arange(system.size), np.diff(pattern.row_starts))
    np.testing.assert_array_equal([rows, pattern.row_columns], np.nonzero(np.tril(expected, -1)))
    np.testing.assert_array_equal(pattern.rows[pattern.row_slots], rows)
    np.testing.assert_array_equal(columns_of(pattern)[pattern.row_slots], pattern.row_columns)
    continues = [(expected[at + 1 :, at] == expected[at + 1 :, at + 1]).all() for at in range(system.size - 1)]
    assert pattern.continues.tolist() == [*continues, False]


@pytest.mark.parametrize("seed", range(5))
def test_a_radial_grid_has_no_fill(seed):
    random = np.random.default_rng(seed)
    labels = random.permutation(200)
    pattern = of_pairs(200, labels[[(random.integers(bus), bus) for bus in range(1, 200)]])
    assert len(pattern.rows) == 200 + 199


def test_a_mesh_fills_in_far_less_than_row_by_row():
    at = np.arange(400).reshape(20, 20)
    pairs = [*zip(at[:-1].ravel(), at[1:].ravel(), strict=True), *zip(at.T[:-1].ravel(), at.T[1:].ravel(), strict=True)]
    assert len(of_pairs(400, pairs).rows) < 0.6 * filled(coupled(400, pairs), at.ravel()).sum()


def test_an_ordering_that_runs_out_of_room_starts_again_with_more(monkeypatch):
    pairs, outcomes, order = np.random.default_rng(0).integers(0, 600, (1500, 2)), [], ordering._order
    expected = of_pairs(600, pairs).order
    monkeypatch.setattr(ordering, "_POOL", 1)
    monkeypatch.setattr(ordering, "_order", lambda *given: outcomes.append(order(*given)) or outcomes[-1])
    np.testing.assert_array_equal(of_pairs(600, pairs).order, expected)
    assert not outcomes[0]
