"""How few sweeps a frame takes, and that saving them changes no answer."""

from collections import Counter
from dataclasses import replace

import numba
import numpy as np
import pytest

from support import textbook
from support.cases import load_case, public_grid
from support.random_grids import full_rows, make_grid, meters_at, random_problem, random_state, readings
from tieline.estimates import MeterStatus, merge
from tieline.estimators.least_squares.progress import Progress
from tieline.exchange.inline import InlineNetwork
from tieline.formats.tables.areas import resolve_areas
from tieline.grid.partition import Partition
from tieline.measurements import functions
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import Scenario, simulate


class Counting(InlineNetwork):
    def __init__(self):
        super().__init__()
        self.kinds = Counter()

    def send(self, sender, receiver, message, *, best_effort):
        body = message.body
        is_factored = getattr(body, "factored", False) or getattr(body, "matrix", None) is not None
        self.kinds["factor" if is_factored else type(body).__name__] += 1
        super().send(sender, receiver, message, best_effort=best_effort)


def counted(plan, frames):
    """Each frame's estimate, and its sweeps of each kind."""
    run = InlineRun(plan)
    run.network = network = Counting()
    for reports in run.reports(frames):
        sweeps = {kind: count / (2 * len(plan.areas) - 2) for kind, count in network.kinds.items()}
        network.kinds.clear()
        yield merge(plan.areas, [report.estimate for report in reports]), sweeps


@pytest.mark.parametrize("turn", [0, 0.004, 0.7])
def test_a_frame_of_linear_takes_one_sweep_with_its_deviations(turn):
    grid, measurements, areas = load_case("ieee118-pmu")
    meters, [first], random = measurements.meters, measurements.frames, np.random.default_rng(0)
    noise = first.stds * random.standard_normal((6, len(meters))) * 0.3
    frames = [replace(first, values=first.values + noise[k] + k * turn * meters.of_type(1, 5)) for k in range(6)]
    outcomes = list(counted(make_plan(grid, meters, resolve_areas(grid, areas), "linear"), frames))
    assert [sweeps for _, sweeps in outcomes[2:]] == [{"factor": 1}] * 4
    for frame, (estimate, _) in zip(frames, outcomes, strict=True):
        state, std, normalized = textbook.phasor_estimate(grid, meters, frame)
        assert textbook.gap(estimate.state, state) < 1e-10
        np.testing.assert_allclose(estimate.state_std, std, rtol=1e-6)
        testable = ~np.isnan(normalized)
        np.testing.assert_allclose(estimate.normalized_residual[testable], normalized[testable], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("algorithm", ["wls", "linear", "dc", "map"])
@pytest.mark.parametrize("seed", range(8))
def test_news_that_proves_the_guess_wrong(algorithm, seed):
    """One area alone never guesses, and nor does a run that has just begun."""
    grid, measurements, partition, state = random_problem(seed, pmus=True)
    meters, random = measurements.meters, np.random.default_rng(seed)
    if algorithm == "linear":
        rows = [(kind, bus, -1) for bus in range(0, len(state), 2) for kind in (0, 1)]
        meters = meters_at(grid, rows + [(kind + 2, bus, k) for kind, bus, k in full_rows(grid) if k >= 0])
    turns = [0, 0, 0, 0, 0, 0, 1, 1, 1.01, 1.02, 1.03, -2, -2]
    frames = [readings(random, grid, meters, state + np.array([0, turn])) for turn in turns]
    frames[2] = frames[2].without(random.random(len(meters)) < 0.1)
    frames[5] = replace(frames[5], stds=frames[5].stds * np.where(meters.rows == 0, 3, 1))
    plan = make_plan(grid, meters, partition, algorithm)
    central = InlineRun(plan.centralized(grid, meters, partition))
    for frame, reports, [alone] in zip(frames, InlineRun(plan).reports(frames), central.reports(frames), strict=True):
        estimate = merge(plan.areas, [report.estimate for report in reports])
        expected = [alone.estimate]
        if algorithm != "map":
            expected += [report.estimate for report in next(InlineRun(central.plan).reports([frame]))]
        for other in expected:
            assert estimate.bus_status.tolist() == other.bus_status.tolist()
            assert textbook.gap(estimate.state, other.state) < 2e-8
            np.testing.assert_allclose(estimate.state_std, other.state_std, rtol=1e-5, atol=1e-12)


def test_slow_steps_are_mixed_and_reach_the_same_optimum(monkeypatch):
    """Behind a large impedance the noise is a large angle, and plain steps shrink by a steady ratio."""
    random = np.random.default_rng(1)
    grid = make_grid([(1, 2), (2, 3), (3, 1), (2, 4, 0.1, 25, 0), (3, 5, 0.1, 30, 0)])
    meters, state = meters_at(grid, full_rows(grid)), random_state(random, grid)
    frames = [readings(random, grid, meters, state) for _ in range(20)]
    plan = make_plan(grid, meters, Partition.from_names("aabab"))
    mixed = [estimate for estimate, _ in counted(plan, frames)]
    monkeypatch.setattr(Progress, "should_mix", lambda _: False)
    plain = [estimate for estimate, _ in counted(plan, frames)]
    assert sum(one.iterations for one in mixed) < 0.9 * sum(one.iterations for one in plain)
    for frame, estimate in zip(frames, mixed, strict=True):
        optimum, *_ = textbook.least_squares(textbook.Model(grid, meters), frame, estimate.state, [0])
        assert textbook.gap(estimate.state, optimum) < 1e-8


def test_the_kernels_own_sine_and_cosine():
    angles = np.concatenate([np.linspace(-7, 7, 10_001), np.pi / 2 * np.arange(-8, 9), [1e-300, 1e3, -1e4]])
    phasors = numba.njit(lambda state, out: functions._phasors(state, out))  # only a kernel can call it
    phasors(np.column_stack([np.ones(len(angles)), angles]), found := np.empty(len(angles), complex))
    # Without a fused multiply-add, taking off the half turns costs the angle's own last digit.
    assert np.all(np.abs(found - np.exp(1j * angles)) < 5e-16 + np.spacing(np.abs(angles)))


def test_steps_that_overshoot_for_ever_are_mixed_to_rest(monkeypatch):
    """A gross error among few meters bends the cost so much that plain steps swing ever wider about the optimum."""
    grid, random = public_grid("case300"), np.random.default_rng(0)
    meters, frames = (plan := meter_plan(grid, "scada")).meters, []
    for sample in simulate(grid, plan, Scenario(frames=20)):
        values = sample.frame.values.copy()
        values[random.choice(len(values), 5)] *= random.choice([-1, 0, 10], 5)
        frames.append(replace(sample.frame, values=values).without(random.random(len(values)) < 0.3))
    run, model = make_plan(grid, meters, resolve_areas(grid, 1)), textbook.Model(grid, meters)
    mixed = [reports[0].estimate for reports in InlineRun(run).reports(frames)]
    monkeypatch.setattr(Progress, "should_mix", lambda _: False)
    plain = [reports[0].estimate for reports in InlineRun(run).reports(frames)]
    rescued = [one for one, other in zip(mixed, plain, strict=True) if one.converged and not other.converged]
    assert rescued
    assert all(one.converged for one, other in zip(mixed, plain, strict=True) if other.converged)
    for estimate in rescued:
        frame = estimate.frame.without(estimate.meter_status == MeterStatus.UNUSED)
        state, used = np.nan_to_num(estimate.state, nan=1.0), ~np.isnan(frame.values)
        matrix = (model.jacobian(state) / frame.stds[:, None])[used]
        vector = (model.difference(frame.values, model.values(state)) / frame.stds)[used]
        assert np.abs(np.linalg.lstsq(matrix, vector, rcond=1e-10)[0]).max() < 1e-7


@pytest.mark.parametrize("absurd", [1e3, 1e12, 1e200])
def test_an_absurd_reading_does_not_spoil_the_next_frame_of_linear(absurd):
    grid, measurements, areas = load_case("ieee118-pmu")
    meters, [frame] = measurements.meters, measurements.frames
    frames = [frame, frame, replace(frame, values=np.append(absurd, frame.values[1:])), frame]
    *_, (spoiled, _), (after, _) = counted(make_plan(grid, meters, resolve_areas(grid, areas), "linear"), frames)
    assert spoiled.objective < 1e199 or not spoiled.converged
    assert textbook.gap(after.state, textbook.phasor_estimate(grid, meters, frame)[0]) < 1e-10
