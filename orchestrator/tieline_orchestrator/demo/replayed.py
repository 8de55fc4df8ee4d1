"""The demonstration: six processes filter IEEE 118, checked against a central filter and the truth."""

import numpy as np

from tieline.estimates import Estimate
from tieline.measurements.meters import Measurements
from tieline_node.terminal import note
from tieline_orchestrator.job import make_job
from tieline_orchestrator.printing import print_table
from tieline_orchestrator.results.collect import collect
from tieline_orchestrator.runtimes.choice import reports_of
from tieline_orchestrator.runtimes.kinds import Runtime
from tieline_orchestrator.simulation.ieee118 import ieee118
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate

_SCENARIO = Scenario(frames=10, drift=0.002)
# An angle moves about 5e-4 radians a frame, but all move together, while the filter takes their steps to be
# independent. With less than this it lags behind them, and its error bars are too small.
_SETTINGS = {"transition": "random-walk", "process_std": 2e-3}


def run_demo() -> None:
    """Simulate, estimate, compare and print."""
    grid, partition, pmus = ieee118()
    plan = meter_plan(grid, "mixed", pmus)
    note(f"IEEE 118 in six areas: {len(plan.meters)} SCADA and PMU meters, {_SCENARIO.frames} frames.")
    note("Starting one process per area. The first run compiles the kernels, which takes about a minute.")
    samples = list(simulate(grid, plan, _SCENARIO))
    job = make_job(grid, Measurements(plan.meters, [sample.frame for sample in samples]), partition, "map", _SETTINGS)
    estimates: list[Estimate] = []
    summary = collect(job, reports_of(job, Runtime.PROCESS), Runtime.PROCESS, estimates.append, verify=True)

    errors = np.array([estimate.state - sample.truth for estimate, sample in zip(estimates, samples, strict=True)])
    areas = job.plan.areas
    per_area = np.array(
        [np.sqrt(np.mean(errors[:, partition.of_bus == zone] ** 2, axis=(0, 1))) for zone in range(len(areas))]
    )
    print_table(
        "The MAP filter, one process per area, over ZeroMQ",
        {
            "area": partition.names,
            "buses": [area.own for area in areas],
            "neighbours": [",".join(area.neighbours) for area in areas],
            "rounds": [summary.rounds[area.name] for area in areas],
            "bound": [area.tree.eccentricity(area.name) for area in areas],
            "kB/frame": [summary.bytes_sent[area.name] / summary.frames / 1000 for area in areas],
            "vm error (pu)": [f"{error:.1e}" for error in per_area[:, 0]],
            "va error (deg)": [f"{error:.1e}" for error in np.degrees(per_area[:, 1])],
        },
    )
    overall = np.sqrt(np.mean(errors**2, axis=(0, 1)))
    print(f"Gap to the centralized filter with the same prior: {summary.gap:.1e} pu at most")
    print(f"Error against the truth, root mean square: {overall[0]:.1e} pu and {np.degrees(overall[1]):.1e} degrees")
