"""`tieline simulate` on grids that were saved without a solution, and whose transformers shift the phase."""

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest

import tieline
from core.formats.test_pandapower import awkward, phasors, solved
from support import textbook
from tieline.analysis.power_flow import PowerFlow


@pytest.mark.filterwarnings("ignore:::pandapower", "ignore:::pandas", "ignore::DeprecationWarning")
@pytest.mark.parametrize("make", [awkward, networks.example_multivoltage, networks.mv_oberrhein])
def test_the_power_flow_is_pandapowers(make):
    net = make()
    pp.reset_results(net)
    grid = tieline.read_grid(net)
    voltage = textbook.voltages(PowerFlow(grid).solve(grid.buses.generation - grid.buses.load))
    at = [grid.origin.bus_names[str(index)] for index in net.bus.index]
    np.testing.assert_allclose(voltage[at], phasors(solved(net).res_bus), atol=1e-6)
