import numpy as np
import pytest

import tieline
from support.cases import load_case
from tieline.estimates import MeterStatus
from tieline.jobs import make_job
from tieline.runs import InlineRun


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


@pytest.mark.parametrize("algorithm", ["wls", "map"])
def test_every_frame_of_a_run_has_the_results_of_the_command_line(algorithm, caplog):
    grid, measurements, _ = load_case("ieee118-stream")
    result = tieline.estimate(grid, measurements, algorithm=algorithm)
    job = make_job(grid, measurements, 1, algorithm, {})
    for frame, [report] in zip(result.frames, InlineRun(job.plan).reports(job.frames), strict=True):
        np.testing.assert_allclose(frame.vm_std_pu, report.estimate.state_std[:, 0], rtol=1e-6)
        assert frame.meter_status == MeterStatus.words(report.estimate.meter_status)
    assert not caplog.records


def test_reading_a_result_late_gives_the_same_numbers_and_says_once_what_it_costs(caplog):
    grid, measurements, _ = load_case("ieee14-ring")
    estimator = tieline.Estimator(grid, measurements)
    expected = estimator.estimate()
    values = expected.to_pandas("residuals").value.to_numpy()
    assert not caplog.records
    late = [estimator.estimate(values), estimator.estimate(values)]
    estimator.estimate(1.02 * values)
    for result in late:
        np.testing.assert_allclose(result.vm_std_pu, expected.vm_std_pu, rtol=1e-6)
        np.testing.assert_allclose(result.normalized_residual, expected.normalized_residual, atol=1e-5)
    assert ["solved again" in record.message for record in caplog.records] == [True]
