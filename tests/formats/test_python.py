import re

import numpy as np
import pytest

import tieline
from support.cases import ROOT, load_case


@pytest.mark.filterwarnings("ignore:::pandapower")
def test_the_tutorial_runs():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text("utf-8"), re.DOTALL)
    assert len(blocks) == 4
    exec("\n".join(blocks), {})


def test_the_documented_table_of_meters_reads(tmp_path):
    (table,) = re.findall(r"```\n(tag,.*?)```", (ROOT / "docs" / "files.md").read_text("utf-8"), re.DOTALL)
    (tmp_path / "meters.csv").write_text(table)
    (tmp_path / "export.csv").write_text("time,NORTH.V1,NORTH.L45.MW,TOWN.LOAD.MW\n2026-03-02 08:00,345,30,90\n")
    read = tieline.read_measurements(
        tmp_path / "export.csv", tieline.read_grid("case9"), meters=tmp_path / "meters.csv"
    )
    np.testing.assert_allclose(read.frames[0].values, [1, 0.3, -0.9])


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
