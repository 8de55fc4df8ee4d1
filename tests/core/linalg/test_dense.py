import numpy as np
import pytest

from tieline.linalg.dense import dense_inverse


@pytest.mark.parametrize("buses", [1, 7, 251])
def test_the_inverse_is_numpys_whatever_the_scale_of_each_variable(buses):
    random, inverse = np.random.default_rng(buses), dense_inverse(buses)
    for _ in range(2):
        root = random.standard_normal((2 * buses, 4 * buses))
        scale = 10.0 ** random.uniform(-6, 6, 2 * buses)
        plain, scales = root @ root.T, np.outer(scale, scale)
        matrix = plain * scales
        np.testing.assert_allclose(inverse(matrix) * scales, np.linalg.inv(plain), atol=1e-12)
        assert np.array_equal(matrix, plain * scales)


@pytest.mark.parametrize("buses", [2, 251])
def test_an_indefinite_matrix_is_refused(buses):
    matrix = np.eye(2 * buses)
    matrix[0, 3] = matrix[3, 0] = 2
    with pytest.raises(np.linalg.LinAlgError):
        dense_inverse(buses)(matrix)
