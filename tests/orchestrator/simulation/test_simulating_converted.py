"""What `tieline simulate` says about a converted grid."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import tieline
from support.commands import tieline_cli

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore:::pandas", "ignore::DeprecationWarning")


@pytest.fixture
def net():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 8, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_switch(net, 1, 2, "b")
    pp.create_load(net, 1, 1)
    pp.create_load(net, 2, 3, const_z_p_percent=40)
    return net


def test_a_grid_with_no_energized_bus_is_refused(net, tmp_path):
    net.line["in_service"] = False
    pp.to_json(net, path := str(tmp_path / "net.json"))
    assert "no bus is energized" in tieline_cli("simulate", path, "--out", tmp_path / "out", status=2).stderr
    assert not (tmp_path / "out").exists()


def test_voltage_dependent_loads_are_named_and_coupled_bars_read_back(net, tmp_path, caplog):
    pp.to_json(net, path := str(tmp_path / "net.json"))
    done = tieline_cli("simulate", path, "--noise", 0, "--out", tmp_path)
    assert "warning: Load 1: depends on its voltage" in done.stderr
    grid = tieline.read_grid(path)
    measurements = tieline.read_measurements(tmp_path / "measurements.csv", grid)
    assert (len(measurements.meters), caplog.messages) == (8, [])
    np.testing.assert_allclose(tieline.estimate(grid, measurements).vm_pu, pd.read_csv(tmp_path / "truth.csv").vm_pu)
