import pytest
from scipy.special import chdtri

from tieline.analysis.bad_data import chi_square_limit


@pytest.mark.parametrize("probability", [0.5, 0.1, 0.01, 1e-4, 1e-8, 1e-30])
def test_the_limit_is_scipys(probability):
    for freedom in (*range(1, 60), 491, 41_340, 10**6, 10**7):
        assert chi_square_limit(freedom, probability) == pytest.approx(chdtri(freedom, probability), rel=1e-10)
