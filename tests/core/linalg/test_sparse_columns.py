"""B^T G^-1 B for sparse columns, against dense algebra."""

import numpy as np
import pytest

from tieline.linalg.cholesky import BlockCholesky
from tieline.linalg.pattern import Groups
from tieline.linalg.sparse_columns import SparseColumns


@pytest.mark.parametrize("seed", range(10))
def test_the_stages_add_up_to_the_dense_product(seed):
    random, size = np.random.default_rng(seed), 40
    pairs = np.array([random.choice(size, 2, replace=False) for _ in range(50)])
    last = np.arange(seed % 4)
    matrix = BlockCholesky(size, Groups.of(np.full(len(pairs), 2), pairs.ravel()), [last], np.arange(seed), last)
    jacobian, rows = random.standard_normal((pairs.size, 2, 2)), np.zeros((len(pairs), 2, size, 2))
    for term, bus in enumerate(pairs.ravel()):
        rows[term // 2, :, bus] = jacobian[term]
    matrix.add_rows(jacobian, np.ones((len(pairs), 2)))
    matrix.add_diagonal(np.tile(np.eye(2), (size, 1, 1)))
    for stage in range(3):
        matrix.eliminate(stage, np.zeros((size, 2)))
    buses, values, dense = random.choice(size, 6), random.standard_normal((6, 2, 5)), np.zeros((size, 2, 5))
    values *= random.random((6, 1, 5)) < 0.4
    np.add.at(dense, buses, values)
    columns, rows, dense = SparseColumns(matrix, buses, values), rows.reshape(-1, 2 * size), dense.reshape(-1, 5)
    expected = dense.T @ np.linalg.solve(rows.T @ rows + np.eye(2 * size), dense)
    np.testing.assert_allclose(sum(columns.forward(stage) for stage in range(3)), expected, atol=1e-12)
