"""The block factorization, in both precisions, against NumPy's dense algebra."""

import numpy as np
import pytest

from support.sparse_systems import factored, random_system, variables
from tieline.linalg import assembly
from tieline.linalg.cholesky import BlockCholesky
from tieline.linalg.pattern import Groups
from tieline.linalg.wide import WideCholesky

pytestmark = [
    pytest.mark.parametrize("kind", [lambda matrix: matrix, WideCholesky], ids=["double", "double-double"]),
    pytest.mark.parametrize("seed", range(12)),
]


def assert_close(got, expected):
    np.testing.assert_allclose(got, expected, rtol=0, atol=1e-10 * max(np.abs(expected).max(), 1))


def right_side(system, seed):
    return np.random.default_rng([seed, 1]).standard_normal((system.size, 2))


def schur_complement(dense, buses):
    kept = variables(buses)
    return np.linalg.inv(np.linalg.inv(dense)[np.ix_(kept, kept)])


def test_a_solve_equals_the_dense_one_at_once_and_in_stages(seed, kind):
    system = random_system(seed)
    matrix, vector = system.assembled(kind), right_side(system, seed)
    expected = np.linalg.solve(system.gain(), vector.ravel())
    assert factored(matrix) == 0
    solution, decrement = matrix.solved(vector)
    assert_close(solution.ravel(), expected)
    work = matrix.ordered(vector)
    shares = [matrix.forward(stage, work) for stage in range(3)]
    matrix.backward(2, work)
    assert_close(matrix.by_bus(work, system.size).ravel(), expected)
    assert_close([decrement, sum(shares)], vector.ravel() @ expected)


def test_products_with_the_jacobian_equal_the_dense_ones(seed, kind):
    system = random_system(seed)
    groups, vector = system.assembled(kind).groups, right_side(system, seed)
    product = assembly.times(*groups, system.jacobian, vector)
    assert_close(product.ravel(), system.rows() @ vector.ravel())
    back = assembly.transposed_times(*groups, system.jacobian, product, system.size)
    assert_close(back.ravel(), system.rows().T @ product.ravel())


def test_each_stage_leaves_its_schur_complement(seed, kind):
    system = random_system(seed)
    matrix, dense = system.assembled(kind), system.gain()
    factored(matrix, [0])
    assert_close(matrix.dense(1), schur_complement(dense, [*system.later, *system.last]))
    factored(matrix, [1])
    assert_close(matrix.dense(0), schur_complement(dense, system.last))


def test_a_remainder_passed_on_gives_the_solution_and_covariance_of_the_whole(seed, kind):
    """As between two areas: the receiver has the shared buses in another order, and a dense term of its own."""
    system, random = random_system(seed), np.random.default_rng(seed)
    count, shared = len(system.last), variables(system.last)
    root, places = random.standard_normal((2 * count, 2 * count)), random.permutation(count)
    dense, vector = system.gain(), right_side(system, seed)
    dense[np.ix_(shared, shared)] += root @ root.T
    sender, receiver = system.assembled(kind), kind(BlockCholesky(count, Groups.none(), [places]))
    factored(sender, [0, 1])
    work = sender.ordered(vector)
    sender.forward(0, work)
    sender.forward(1, work)

    receiver.add_packed(0, sender.remainder())
    receiver.add_dense(0, root @ root.T)
    factored(receiver)
    work[-count:] = receiver.solved(work[-count:][np.argsort(places)])[0][places]
    receiver.invert()

    sender.backward(1, work)
    sender.invert(receiver.packed_covariance(0))
    assert_close(sender.by_bus(work, system.size).ravel(), np.linalg.solve(dense, vector.ravel()))
    assert_close(sender.bus_covariances(system.size), bus_blocks(np.linalg.inv(dense)))


def bus_blocks(dense):
    return np.einsum("iaib->iab", dense.reshape(len(dense) // 2, 2, -1, 2))


def test_the_selected_inverse_equals_the_dense_one_on_the_pattern(seed, kind):
    system = random_system(seed)
    matrix, inverse = system.assembled(kind), np.linalg.inv(system.gain())
    factored(matrix)
    matrix.invert()
    matrix.invert()
    assert_close(matrix.bus_covariances(system.size), bus_blocks(inverse))
    clique = variables([*system.later, *system.last])
    assert_close(matrix.clique_covariance(1), inverse[np.ix_(clique, clique)])
    assert_close(matrix.row_variances(system.jacobian).ravel(), np.diag(system.rows() @ inverse @ system.rows().T))


def test_fixed_variables_are_zero_and_the_others_solve_the_rest(seed, kind):
    system = random_system(seed)
    matrix, vector = system.assembled(kind), right_side(system, seed)
    fixed = np.random.default_rng(seed).random((system.size, 2)) < 0.3
    fixed[0] = True, False
    matrix.fix(fixed)
    factored(matrix)
    matrix.invert()
    free, inverse = np.flatnonzero(~fixed), np.zeros((2 * system.size,) * 2)
    inverse[np.ix_(free, free)] = np.linalg.inv(system.gain()[np.ix_(free, free)])
    assert_close(matrix.solved(vector)[0].ravel(), inverse @ vector.ravel())
    assert_close(matrix.bus_covariances(system.size), bus_blocks(inverse))


def test_vanished_pivots_count_the_null_space_and_null_seeds_span_it(seed, kind):
    """Rows of differences leave one direction free for each variable of each connected part."""
    system, random = random_system(seed), np.random.default_rng(seed)
    pairs = [random.permutation(system.size)[:2] for _ in range(system.size)]
    jacobian = np.tile([np.eye(2), -np.eye(2)], (len(pairs), 1, 1))
    system = system._replace(members=pairs, jacobian=jacobian, weight=random.uniform(0.5, 2, (len(pairs), 2)))
    matrix, dense = system.assembled(kind), system.gain()
    nullity = len(dense) - np.linalg.matrix_rank(dense)
    assert factored(matrix) == nullity > 0
    vector = (dense @ right_side(system, seed).ravel()).reshape(-1, 2)
    assert_close(dense @ matrix.solved(vector)[0].ravel(), vector.ravel())
    seeds = random.standard_normal((nullity + 2, system.size, 2))
    null = np.array([matrix.solved(0 * vector, values)[0].ravel() for values in seeds])
    assert_close(null @ dense, 0)
    assert np.linalg.matrix_rank(null, 1e-8) == nullity


def test_a_cleared_matrix_and_a_sibling_start_empty(seed, kind):
    system = random_system(seed)
    matrix, vector = system.assembled(kind), right_side(system, seed)
    factored(matrix)
    sibling = matrix.sibling()
    matrix.clear()
    extra = np.tile([[2.0, 0.5], [0.5, 1.0]], (system.size, 1, 1))
    for scale, one in ((1, matrix), (3, sibling)):
        one.add_rows(system.jacobian, scale * system.weight)
        one.add_diagonal(extra)
        factored(one)
    for scale, one in ((1, matrix), (3, sibling)):
        dense = scale * system.gain() + np.kron(np.eye(system.size), extra[0])
        assert_close(one.solved(vector)[0].ravel(), np.linalg.solve(dense, vector.ravel()))
