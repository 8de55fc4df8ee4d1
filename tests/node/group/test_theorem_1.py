"""Theorem 1 of Sun et al., over real sockets: an area is exact after as many rounds as its eccentricity."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from support import textbook
from support.cases import column, read_rows
from support.commands import tieline_cli
from support.random_grids import full_rows, make_grid, meters_at, readings
from tieline.estimators.map.flood import Edge, Information, flood
from tieline.formats.grids.any_format import read_grid
from tieline.formats.tables.measurement_table import MeasurementOutput, read_measurements
from tieline.measurements.meters import Measurements
from tieline_node.group.replay import _Run
from tieline_node.sockets import Sockets
from tieline_orchestrator.bundles import loopback, read_bundles, split_job
from tieline_orchestrator.job import make_job
from tieline_orchestrator.runtimes.launch import reserve_port
from tieline_orchestrator.simulation.scenario import Scenario

SIZE = 3
GRAPHS = {
    "chain": ([(1, 2), (2, 3), (3, 4), (4, 5)], [4, 3, 2, 3, 4]),
    "branching": ([(1, 2), (2, 3), (2, 4), (4, 5), (4, 6)], [3, 2, 3, 2, 3, 3]),
}


def over_sockets(folder, links, programs):
    """Drive each area's program through its own node's encrypted ZeroMQ links."""
    grid = make_grid(links)
    areas = {label: label for label in grid.bus_index}
    split_job(make_job(grid, Measurements(meters_at(grid, []), []), areas, "wls", {}), folder)
    with ExitStack() as ports:
        address = {name: loopback(reserve_port(ports)) for name in programs}

        def run(bundle):
            neighbours = {other: address[other] for other in bundle.area.neighbours}
            config = bundle.config.model_copy(update={"listen": address[bundle.area.name], "neighbours": neighbours})
            with Sockets(bundle.key()) as sockets, _Run(sockets, replace(bundle, config=config), 60) as node:
                return node._drive(programs[bundle.area.name])

        with ThreadPoolExecutor(len(programs)) as pool:
            return list(pool.map(run, read_bundles(folder)))


@pytest.mark.parametrize("graph", GRAPHS)
def test_mean_and_covariance_after_each_round(tmp_path, graph):
    (links, eccentricities), random = GRAPHS[graph], np.random.default_rng(0)
    names = [str(number + 1) for number in range(len(eccentricities))]
    roots = random.standard_normal((len(names), SIZE, SIZE))
    local = [Information(root @ root.T + np.eye(SIZE), random.standard_normal(SIZE)) for root in roots]
    matrix, vector = block_diag(*(part.matrix for part in local)), np.concatenate([part.vector for part in local])
    edges = {name: {} for name in names}
    for one, other in links:
        halves, reading, variance = (
            random.standard_normal((2, 2, SIZE)),
            random.standard_normal(2),
            random.uniform(0.1, 1, 2),
        )
        rows = np.zeros((2, len(names), SIZE))
        for half, (near, far) in zip(halves, ((one, other), (other, one)), strict=True):
            edges[str(near)][str(far)], rows[:, near - 1] = Edge(half, reading, variance), half
        rows = rows.reshape(2, -1)
        matrix, vector = matrix + rows.T @ (rows / variance[:, None]), vector + rows.T @ (reading / variance)
    covariance = np.linalg.inv(matrix)
    rounds = dict.fromkeys(names, max(eccentricities) + 1)
    histories = over_sockets(
        tmp_path, links, {name: flood(local[k], edges[name], name, rounds) for k, name in enumerate(names)}
    )

    for k, (history, eccentricity) in enumerate(zip(histories, eccentricities, strict=True)):
        own = slice(SIZE * k, SIZE * (k + 1))
        estimates = [local[k].plus([added]) for added in history]
        mean_errors = [np.abs(estimate.mean() - (covariance @ vector)[own]).max() for estimate in estimates]
        covariance_errors = [
            np.abs(np.linalg.inv(estimate.matrix) - covariance[own, own]).max() for estimate in estimates
        ]
        assert max(mean_errors[eccentricity:] + covariance_errors[eccentricity:]) < 1e-9
        assert min(mean_errors[eccentricity - 1], covariance_errors[eccentricity - 1]) > 1e-7


def test_node_processes_on_a_chain_of_areas(tmp_path):
    lines = "".join(f"{bus} {bus + 1} 0.01 0.1 0.02 0 0 0 0 0 1;\n" for bus in range(1, 4))
    buses = "".join(f"{bus} {3 if bus == 1 else 1} 0 0 0 0 {bus} 1 0 110;\n" for bus in range(1, 5))
    (tmp_path / "grid.m").write_text(f"mpc.baseMVA = 100;\nmpc.bus = [\n{buses}];\nmpc.branch = [\n{lines}];\n")
    grid, random = read_grid(tmp_path / "grid.m"), np.random.default_rng(0)
    meters = meters_at(
        grid, [row for row in full_rows(grid) if row[0] == 0 or row[2] >= 0] + [(1, bus, -1) for bus in range(4)]
    )
    truth = np.column_stack([np.ones(4), -0.05 * np.arange(4)])
    with (tmp_path / "m.csv").open("w", newline="") as file:
        output = MeasurementOutput(file, grid, meters)
        for number in range(2):
            output.append(readings(random, grid, meters, truth, time=Scenario(frames=2).time(number)))
    settings = ["--set=exchange=flood", "--set=trace=true", "--set=transition=random-walk", "--set=tolerance=1e-11"]
    tieline_cli("estimate", "grid.m", "m.csv", "--areas=grid", "--algorithm=map", *settings, "--out=out", cwd=tmp_path)

    model, (first, second) = textbook.Model(grid, meters), read_measurements(tmp_path / "m.csv", grid).frames
    state, covariance, _ = textbook.least_squares(model, first, truth)
    prior = state, covariance * np.kron(np.eye(4), np.ones((2, 2))) + 1e-6 * np.eye(8)
    state, covariance, _ = textbook.least_squares(model, second, truth, prior=prior)
    rows = read_rows(tmp_path / "out" / "state.csv")[4:]
    np.testing.assert_allclose(column(rows, "vm_std_pu"), np.sqrt(np.diag(covariance))[::2], rtol=1e-9)
    after = [
        np.column_stack([column(rows, f"vm_pu_round_{k}"), np.radians(column(rows, f"va_deg_round_{k}"))])
        for k in range(4)
    ]
    for bus, eccentricity in enumerate([3, 2, 2, 3]):
        errors = [np.abs(estimate[bus] - state[bus]).max() for estimate in after]
        assert max(errors[eccentricity:]) < 1e-9 < 1e-6 < errors[eccentricity - 1]
