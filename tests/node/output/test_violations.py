"""An overload shows wherever a live node's estimates go, and deviations of flows cost fast frames little."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from support.cases import read_rows
from support.operators import OperatorWorld
from support.random_grids import random_grid, readings
from support.running import split_live, store_of
from support.simulated import World, connected_problem
from tieline.analysis.violations import Limits
from tieline.measurements.meters import Measurements
from tieline_node.health.metrics import NodeHealth
from tieline_node.output.publication import Publication
from tieline_node.output.publisher import Output
from tieline_node.sockets import Sockets
from tieline_orchestrator.job import make_job
from tieline_orchestrator.results.stored import export_stores


def live_run(rating, **config):
    """Two areas for three seconds, with a rating on one tie line."""
    random = np.random.default_rng(1)
    grid, meters, partition = connected_problem(random, 2, pmus=True)
    owners = partition.of_bus[grid.branches.ends()]
    tie = np.flatnonzero((owners[:, 0] != owners[:, 1]) & grid.branches.closed)[0]
    grid = replace(
        grid, branches=replace(grid.branches, from_mva=np.where(np.arange(len(owners)) == tie, rating, np.nan))
    )
    world = World(1, 2, problem=(grid, meters, partition), period=0.1, **config)
    world.run(3)
    frame = readings(random, grid, meters, np.tile([1.0, 0.0], (len(grid.buses), 1)))
    job = make_job(grid, Measurements(meters, [frame]), partition, "wls", {})
    return job, tie, [[done for done, _ in world.history[name]] for name in partition.names]


def test_flows_get_deviations_once_a_second_in_the_same_frames():
    for history in live_run(1e6)[2]:
        seconds = [int(done.estimate.frame.time.timestamp()) for done in history]
        first = [at == 0 or second != seconds[at - 1] for at, second in enumerate(seconds)]
        assert len(history) > 20
        assert [done.estimate.flow_std is not None for done in history] == first
    assert all(done.estimate.flow_std is not None for done in live_run(1e6, power_deviations_seconds=0)[2][0])


def test_an_overload_is_published_logged_counted_and_exported(tmp_path, caplog, capsys):
    job, tie, (history, _) = live_run(0.01)
    bundle = split_live(job, tmp_path, publish="", stale_seconds=1e9)[0]
    health, published = NodeHealth(bundle), []
    with Sockets(None) as sockets, store_of(bundle) as store:
        output = Output(bundle, 1, sockets, store, lambda *what: (health.count(*what), published.append(what[0])))
        with output.writer:
            for done in history[-3:]:
                output.emit(done, None, 0, 0)
    [violation] = Publication.decoded(published[-1].encoded()).violations
    assert violation[:2] == ("overload", str(tie + 1))
    assert all(one.violations[0].std > 0 for one in published)
    assert sum("of its rating" in text for text in caplog.messages) == 1

    export_stores([bundle.folder], tmp_path / "out", None, None)
    flow = [row for row in read_rows(tmp_path / "out" / "flows.csv") if row["branch"] == str(tie + 1)][-1]
    mva = np.hypot(float(flow["p_from_mw"]), float(flow["q_from_mvar"]))
    assert violation.value == pytest.approx(mva) == float(read_rows(tmp_path / "out" / "violations.csv")[-1]["value"])
    assert published[-1].report.estimate.flow_std is None
    assert violation.std == pytest.approx(float(read_rows(tmp_path / "out" / "violations.csv")[-1]["std"]))
    assert f"violation: Branch {tie + 1} " in capsys.readouterr().err
    metrics = {(one.name, *one.labels.values()): one.value for metric in health.collect() for one in metric.samples}
    assert metrics["tieline_violations", "overload"] == 1
    assert metrics["tieline_highest_loading_ratio",] == pytest.approx(mva / 0.01)
    export = read_rows(tmp_path / "out" / "interchange.csv")[-1]
    assert metrics["tieline_interchange_megawatts", export["neighbour"]] == pytest.approx(float(export["p_mw"]))


@pytest.mark.parametrize("kind", [World, OperatorWorld])
def test_an_overload_has_the_same_error_bar_whether_or_not_all_flows_have_one(kind):
    def overloads(seconds):
        world = kind(2, 3, "linear", pmus="alone", period=1 / 16, on_bytes=True, power_deviations_seconds=seconds)
        world.run(1.5)
        return [entry[0] for name in world.names for entry in world.history[name]]

    def rated(grid):
        limits = np.where(np.arange(len(grid.branches)) % 2, 0.01, np.nan)
        return replace(grid, branches=replace(grid.branches, from_mva=limits, to_ka=limits[::-1] / 100))

    with mock.patch("support.simulated.random_grid", lambda *given: rated(random_grid(*given))):
        seldom, always = overloads(1), overloads(0)
    assert sum(done.estimate.flow_std is None for done in seldom) > 0.8 * len(seldom)
    assert {one.unit for done in seldom for one in done.violations if one.std > 0} >= {"MVA", "kA"}
    for one, other in zip(seldom, always, strict=True):
        np.testing.assert_equal(one.violations, other.violations)
        limits = Limits(one.area.grid, one.area.own)
        restored = limits.violations(limits.with_error_bars(one.estimate, one.violations))
        np.testing.assert_allclose([found.std for found in restored], [found.std for found in one.violations])
