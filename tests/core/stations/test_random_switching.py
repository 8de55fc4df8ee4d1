"""Whatever the switches and taps say, the estimate is pypowsybl's load flow with them there."""

import numpy as np
import pandas as pd
import pypowsybl as pp
import pytest

import tieline
from support.switchyards import gap, readings, solve, stepped_at_random, switched_at_random

NETWORKS = {
    "four": pp.network.create_four_substations_node_breaker_network,
    "six": pp.network.create_metrix_tutorial_six_buses_network,
}


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("areas", [1, 3])
def test_one_estimator_follows_random_switching_from_frame_to_frame(name, areas):
    network, random = NETWORKS[name](), np.random.default_rng(areas)
    grid, estimator = tieline.read_grid(network), None
    for _ in range(5):
        stepped_at_random(network, random)
        switched_at_random(network, random, 3)
        table = readings(network)
        estimator = estimator or tieline.Estimator(grid, tieline.read_measurements(table, grid), areas)
        result = estimator.estimate(table.set_index("id").value, warm=True)
        assert gap(result, network) < 1e-9
        assert result.objective < 1e-9


def test_a_border_can_run_between_the_busbars_of_each_substation():
    """A closed switch between two areas has a reactance of 1e-7 pu."""
    network, random = NETWORKS["six"](), np.random.default_rng(0)
    couplers = network.get_switches().filter(like="_DJ_OMN", axis=0).index
    network.update_switches(id=couplers, retained=[True] * len(couplers))  # else both bars are one bus in the file
    grid, bars = tieline.read_grid(network), network.get_busbar_sections().index
    areas = {bar: "ab"[bar.endswith("_1")] for bar in bars}
    for _ in range(4):
        switched_at_random(network, random, 4)
        result = tieline.estimate(grid, tieline.read_measurements(readings(network), grid), areas)
        assert gap(result, network) < 1e-6


@pytest.mark.parametrize("country", ["be", "nl"])
def test_the_step_tables_of_cgmes_give_the_load_flows_branch_flows(country):
    """These have phase shifters, a three-winding transformer, shunts, and positions below 0."""
    network, random = getattr(pp.network, f"create_micro_grid_{country}_network")(), np.random.default_rng(0)
    grid = tieline.read_grid(network)
    for _ in range(3):
        stepped_at_random(network, random)
        buses = network.get_bus_breaker_view_buses()
        volts = pd.DataFrame({"type": "vm", "bus": buses.index, "value": buses.v_mag, "std": 1.0, "unit": "kV"})
        table = pd.concat([readings(network).query("type != 'vm'"), volts.assign(id=buses.index)])
        result = tieline.estimate(grid, tieline.read_measurements(table, grid), 2)
        assert result.degrees_of_freedom > 8
        assert result.objective < 1e-9


def test_a_breaker_carries_its_feeders_flow_and_an_unmetered_unit_gets_the_rest():
    network = NETWORKS["six"]()
    assert solve(network)
    grid, table = tieline.read_grid(network), readings(network)
    result = tieline.estimate(grid, tieline.read_measurements(table[table.element != "S_SO_1"], grid), 3)
    flows, line = result.to_pandas("flows").set_index("name"), network.get_lines().loc["S_SO_1"]
    breaker = flows.loc["SS1_Disj SS1 SOO1 1"]
    assert abs(breaker.p_from_mw + 1j * breaker.q_from_mvar) == pytest.approx(abs(line.p1 + 1j * line.q1))
    assert (breaker.p_loss_mw, breaker.status) == (0, "ok")

    loads = network.get_loads()
    result = tieline.estimate(grid, tieline.read_measurements(table[table.element != "SO_L"], grid), 3)
    units = result.to_pandas("units").set_index("element")
    assert units.status["SO_L"] == "undetermined"  # the slack generator beside it has no meter either
    assert np.isnan(units.p_mw["SO_L"])
    assert units.p_mw["SE_L1"] == pytest.approx(loads.p["SE_L1"])
