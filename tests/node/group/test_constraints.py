"""A live area that has no feed, because its only rows are exact constraints."""

import numpy as np
import pytest

import tieline
from support import textbook
from tieline.measurements.zero_injections import with_zero_injections
from tieline_node.feeds import FeedsConfig
from tieline_orchestrator.bundles import read_bundles, split_job
from tieline_orchestrator.job import make_job
from tieline_orchestrator.runtimes.live import LiveNodes
from tieline_orchestrator.simulation.live import LiveGrid
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.serving import Serving


@pytest.mark.faults
def test_its_constraints_are_in_every_frame(tmp_path):
    """Bus 8 is seen only through the zero injection at bus 7."""
    grid, areas = tieline.read_grid("case14"), {bus: "z" if bus in (7, 8) else "a" for bus in range(1, 15)}
    with LiveGrid(grid, meter_plan(grid, "pmu", [1, 5, 8]), areas, serving=Serving(rate=5)) as simulator:
        job = make_job(grid, with_zero_injections(grid, simulator.measurements), areas, "wls", {})
        split_job(job, tmp_path, feeds=FeedsConfig(period=simulator.slots.period, devices=simulator.devices))
        with LiveNodes(read_bundles(tmp_path)) as nodes, nodes.subscriber() as subscriber:
            own = (one for one in subscriber if one.area == "z" and not one.missing)
            found = next((one for _, one in zip(range(50), own, strict=False) if one.health == "complete"), None)
    assert found
    estimate, area = found.report.estimate, job.plan.areas[1]
    assert np.abs(textbook.Model(area.grid, area.meters).values(estimate.state)).max() < 1e-9
