import numpy as np
import pytest

import tieline
from support import kalman
from support.random_grids import make_grid, random_partition
from tieline.errors import InputError
from tieline.estimates import merge
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements
from tieline.runs import InlineRun, Plan, make_plan
from tieline_orchestrator.job import make_job
from tieline_orchestrator.runtimes.choice import reports_of
from tieline_orchestrator.runtimes.kinds import Runtime
from tieline_orchestrator.studies.chen.methods import METHODS, errors
from tieline_orchestrator.studies.chen.setups import ieee14_setup, ieee118_setup

FORMS = [(algorithm, coupling) for algorithm in ("pmhe", "mpmhe") for coupling in ("relay", "frame", "paper")]
THIRDS = Partition.from_names("aaabbbccc")


def estimates(run, frames):
    return [merge(run.plan.areas, [report.estimate for report in reports]) for reports in run.reports(frames)]


def rebuilt(run, links=None):
    """What a live node does when its group changes."""
    plan = run.plan
    again = InlineRun(Plan(plan.algorithm, plan.settings, [a if links is None else a.over(links) for a in plan.areas]))
    for old, new in zip(run.estimators, again.estimators, strict=True):
        new.restore(old.snapshot())
    return again


@pytest.mark.parametrize(
    ("setup", "redundant", "frames"),
    [(ieee14_setup, True, 150), (ieee14_setup, False, 150), (ieee118_setup, True, 30), (ieee118_setup, False, 30)],
)
@pytest.mark.parametrize("outliers", [0, 0.03])
def test_the_partitioned_forms_settle_near_the_centralized_ones(setup, redundant, frames, outliers):
    setup = setup(redundant=redundant)
    truth, readings = setup.series(frames, outliers, [0])
    for central, partitioned in (("MHE", "PMHE"), ("mMHE", "mPMHE")):
        one, other = (errors(METHODS[name].voltages(setup, readings), truth)[15:] for name in (central, partitioned))
        assert other.mean() < 1.15 * one.mean()


@pytest.mark.parametrize(("algorithm", "coupling"), FORMS)
def test_deviations_match_the_errors_on_any_partition(algorithm, coupling):
    scores = []
    for seed in range(4):
        grid, measurements, truth = kalman.stream(seed, frames=12)
        areas = random_partition(np.random.default_rng(seed), grid)
        result = tieline.estimate(grid, measurements, areas, algorithm, coupling=coupling, process_std=1e-4)
        assert result.rounds == 1
        scores += [(f.vm_pu - np.abs(true)) / f.vm_std_pu for f, true in zip(result.frames, truth, strict=True)]
    spread = np.sqrt(np.mean(np.square(scores)))
    # The paper's rule counts what it hears again in every frame, and is too sure of itself.
    assert 0.6 < spread < 1.4 if coupling != "paper" else 1.4 < spread < 10


def test_the_papers_coupling_solves_its_equations():
    """Frame 1 of mPMHE in area a, by (19) and (20), from the neighbour's estimate of frame 0."""
    grid, measurements, _ = kalman.stream(0, size=4, frames=2)
    meters, (first, second) = measurements.meters, measurements.frames
    ours = np.arange(8) % 4 < 2
    ties = np.append((grid.branches.ends() < 2).sum(axis=1) == 1, False)[meters.branch]

    h, z, r = kalman.linear_model(grid, meters, first.without((meters.bus < 2) | ties))
    covariance = np.linalg.inv(h[:, ~ours].T @ np.linalg.solve(r, h[:, ~ours]))
    theirs = covariance @ h[:, ~ours].T @ np.linalg.solve(r, z)
    h, z, r = kalman.linear_model(grid, meters, first.without((meters.bus >= 2) | ties))
    gain, vector = h[:, ours].T @ np.linalg.solve(r, h[:, ours]), h[:, ours].T @ np.linalg.solve(r, z)
    h, z, r = kalman.linear_model(grid, meters, second.without(meters.bus >= 2))
    r = r + h[:, ~ours] @ (covariance + 1e-6 * np.eye(4)) @ h[:, ~ours].T
    gain += h[:, ours].T @ np.linalg.solve(r, h[:, ours])
    vector += h[:, ours].T @ np.linalg.solve(r, z - h[:, ~ours] @ theirs)

    result = tieline.estimate(grid, measurements, Partition.from_names("aabb"), "mpmhe", coupling="paper")
    assert kalman.rectangular(kalman.voltages(result)[1, :2]) == pytest.approx(np.linalg.solve(gain, vector), abs=1e-8)


def test_an_area_that_is_not_locally_observable_is_named_with_its_buses():
    grid = make_grid([(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (2, 7)])
    measurements = Measurements(kalman.pmu_meters(grid, [1, 4]), [])
    areas = {1: "west", 2: "west"} | dict.fromkeys([3, 4, 5, 6, 7], "east")
    with pytest.raises(InputError, match=r"^Area east is not locally observable.* bus 3 and 7\. Add"):
        tieline.Estimator(grid, measurements, areas, "pmhe")


@pytest.mark.parametrize(("algorithm", "coupling"), FORMS)
def test_a_restored_estimator_goes_on_exactly(algorithm, coupling):
    grid, measurements, truth = kalman.stream(1, frames=12, turn=0.05)
    settings = {"coupling": coupling, "vm_max": np.abs(truth).max() - 0.005, "re_min": 0.5}
    plan = make_plan(grid, measurements.meters, THIRDS, algorithm, settings)
    expected, run = estimates(InlineRun(plan), measurements.frames), InlineRun(plan)
    for frame, whole in zip(measurements.frames, expected, strict=True):
        run = rebuilt(run)
        (found,) = estimates(run, [frame])
        assert found.state == pytest.approx(whole.state, abs=1e-12)
        assert found.warnings == whole.warnings


@pytest.mark.parametrize(("algorithm", "coupling"), FORMS)
def test_a_silent_neighbour_grows_uncertain_and_can_return_without_its_memory(algorithm, coupling):
    grid, measurements, truth = kalman.stream(1, frames=30, turn=0.05)
    meters, frames = measurements.meters, measurements.frames
    # Without tie-line currents, only the neighbours can tell an area about the far ends.
    ties = np.append(np.ptp(THIRDS.of_bus[grid.branches.ends()], axis=1) > 0, False)[meters.branch]
    plan = make_plan(grid, meters, THIRDS, algorithm, {"coupling": coupling})
    run = InlineRun(plan)
    estimates(run, frames[:10])
    run, own = rebuilt(run, links=[]), plan.areas[0].own
    alone = [reports[0].estimate for reports in run.reports(frame.without(ties) for frame in frames[10:20])]
    assert run.network.bytes_sent.total() == 0
    assert np.all(np.diff([estimate.state_std[own:, 0] for estimate in alone], axis=0) > 0)
    assert np.abs(alone[-1].voltage[:own] - truth[19, :own]).max() < 0.01

    together = InlineRun(plan)
    for old, new in zip(run.estimators[:2], together.estimators, strict=False):
        new.restore(old.snapshot())
    *_, last = together.reports(frames[20:])
    assert np.all(last[0].estimate.state_std[own:, 0] < alone[-1].state_std[own:, 0])
    assert np.abs(merge(plan.areas, [report.estimate for report in last]).voltage - truth[-1]).max() < 0.005


@pytest.mark.parametrize(("algorithm", "coupling"), [("pmhe", "relay"), ("pmhe", "frame"), ("mpmhe", "paper")])
def test_nodes_over_sockets_equal_the_inline_run(algorithm, coupling, tmp_path):
    grid, measurements, truth = kalman.stream(3, turn=0.05)
    measurements.frames[4].values[::7] = np.nan
    (tmp_path / "bounds.csv").write_text(f"bus,vm_max\n{grid.buses.labels[8]},{abs(truth[0, 8]) - 0.01}\n")
    settings = {"coupling": coupling, "bounds": str(tmp_path / "bounds.csv"), "re_min": 0.5}
    job = make_job(grid, measurements, Partition.from_names("aaaabbbbb"), algorithm, settings)
    (tmp_path / "bounds.csv").unlink()
    nodes = [merge(job.plan.areas, [r.estimate for r in reports]) for reports in reports_of(job, Runtime.PROCESS)]
    for node, inline in zip(nodes, estimates(InlineRun(job.plan), measurements.frames), strict=True):
        assert node.state == pytest.approx(inline.state, abs=1e-12)
        assert node.state_std == pytest.approx(inline.state_std, rel=1e-9)
        assert node.columns["at_bound"].tolist() == [0] * 8 + [1]


@pytest.mark.parametrize(("algorithm", "coupling"), FORMS)
def test_an_area_without_readings_keeps_turning_and_grows_uncertain(algorithm, coupling):
    grid, measurements, truth = kalman.stream(2, frames=40, turn=0.03)
    for frame in measurements.frames[34:]:
        frame.values[measurements.meters.bus < 3] = np.nan
    result = tieline.estimate(grid, measurements, THIRDS, algorithm, coupling=coupling)
    assert result.status == ["ok"] * 9
    assert result.va_std_deg[:3].mean() > result.frames[33].va_std_deg[:3].mean()
    assert np.abs(kalman.voltages(result) - truth)[34:].max() < 0.01
