"""Whatever the switches and taps say, the estimate is pypowsybl's load flow with them there."""

import numpy as np
import pypowsybl as pp
import pytest

import tieline
from support.switchyards import gap, readings, switched_at_random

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
        switched_at_random(network, random, 3)
        table = readings(network)
        estimator = estimator or tieline.Estimator(grid, tieline.read_measurements(table, grid), areas)
        result = estimator.estimate(table.set_index("id").value, warm=True)
        assert gap(result, network) < 1e-9
        assert result.objective < 1e-9
