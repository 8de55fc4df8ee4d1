import numpy as np
import pytest

import tieline
from support.cases import load_case


def test_frames_hold_every_time_of_a_run():
    grid, measurements, _ = load_case("ieee118-stream")
    result = tieline.estimate(grid, measurements)
    state, residuals = result.to_pandas(), result.to_pandas("residuals")
    np.testing.assert_array_equal(state.vm_pu, np.concatenate([frame.vm_pu for frame in result.frames]))
    assert (state.time.nunique(), len(residuals), len(result.to_pandas("flows"))) == (12, 6648, 12 * 186)
    assert state.vm_std_pu.gt(0).all()


def test_values_by_id_may_come_in_any_order_with_zero_injections_too():
    grid, measurements, _ = load_case("ieee14-ring")
    estimator = tieline.Estimator(grid, measurements, zero_injections=True)
    expected = estimator.estimate()
    rows = expected.to_pandas("residuals").set_index("id")
    assert rows.estimate[["zero-p-7", "zero-q-7"]].abs().max() < 1e-6
    np.testing.assert_allclose(estimator.estimate(rows.value[-3::-1]).vm_pu, expected.vm_pu)
    with pytest.raises(tieline.InputError, match="no meter x"):
        estimator.estimate({"x": 1.0})
