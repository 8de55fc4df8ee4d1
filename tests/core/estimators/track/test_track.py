"""`track` against a dense Kalman filter, and through what happens to a grid and its meters."""

import json
from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pypowsybl as pp
import pytest

import tieline
from support import switchyards, textbook
from support.commands import tieline_cli
from support.operators import gap_to, jobs_of, joined, owner_of_reference
from support.random_grids import meters_at, random_problem, readings
from support.simulated import START
from tieline.analysis.power_flow import PowerFlow
from tieline.estimates import merge
from tieline.grid.partition import balanced_areas
from tieline.measurements.meters import Frame, Measurements
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.simulation.companies import cut_into_companies
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.scenario import LoadStep, Scenario, simulate
from tieline_orchestrator.simulation.tie_style import TieStyle

VM, VA, P, Q, IM, IA = range(6)


@cache
def grid_and_plan(case="case57", meters="scada"):
    grid = tieline.read_grid(case)
    return grid, meter_plan(grid, meters)


def simulated(case="case57", meters="scada", frames=40, **scenario):
    grid, plan = grid_and_plan(case, meters)
    samples = list(simulate(grid, plan, Scenario(frames, **{"drift": 0.002} | scenario)))
    return grid, plan.meters, [one.frame for one in samples], np.array([one.truth for one in samples])


def results(grid, meters, frames, areas=3, algorithm="track", **settings):
    return tieline.estimate(grid, Measurements(meters, frames), areas, algorithm, **settings).frames


def errors(found, truths):
    states = np.array([np.column_stack([one.vm_pu, np.radians(one.va_deg)]) for one in found])
    return np.angle(np.exp(1j * (states - truths)))


def rms(found, truths):
    return np.sqrt(np.nanmean(errors(found, truths) ** 2))


def cover(found, truths):
    stds = np.array([np.column_stack([one.vm_std_pu, np.radians(one.va_std_deg)]) for one in found])
    return np.mean((np.abs(errors(found, truths)) < 1.96 * stds)[stds > 0])


class InInjections:
    """A grid's meters as functions of u: (P, Q) at a load, (P, log V) at a generator, (log V, angle) at bus 0."""

    def __init__(self, grid, meters, start):
        self._meters, self.state = textbook.Model(grid, meters), start.copy()
        rows = [(VM, 0, -1), (VA, 0, -1)]
        for bus in range(1, len(start)):
            rows += [(P, bus, -1), (Q if np.isnan(grid.buses.setpoint[bus]) else VM, bus, -1)]
        self._flow, self.types = textbook.Model(grid, meters_at(grid, rows)), np.array(rows)[:, 0]
        self.difference = self._meters.difference

    def coordinates(self, state):
        values = self._flow.values(state)
        values[self.types == VM] = np.log(values[self.types == VM])
        return values

    def slope(self):
        """dx/du"""
        return np.linalg.inv(
            self._flow.jacobian(self.state) / np.where(self.types == VM, self._flow.values(self.state), 1)[:, None]
        )

    def values(self, u):
        for _ in range(6):
            self.state += (self.slope() @ (u.ravel() - self.coordinates(self.state))).reshape(-1, 2)
        return self._meters.values(self.state)

    def jacobian(self, u):
        self.values(u)
        return self._meters.jacobian(self.state) @ self.slope()


@pytest.mark.parametrize("meters", ["scada", "mixed"])
def test_one_zone_with_fixed_noise_is_the_iterated_kalman_filter(meters):
    grid, meters, frames, truths = simulated("case14", meters, frames=8)
    seconds = [0, 1, 2, 2.5, 7, 8, 9, 12]
    frames = [replace(frame, time=START + timedelta(seconds=at)) for frame, at in zip(frames, seconds, strict=True)]
    frames[4] = frames[4].without(meters.of_type(P))
    model, has_angles = InInjections(grid, meters, truths[0]), meters.of_type(VA).any()
    u, covariance = model.coordinates(truths[0]), None
    free = np.arange(len(u)) != (-1 if has_angles else 1)
    for frame, elapsed, found in zip(
        frames, np.diff(seconds, prepend=0), results(grid, meters, frames, 1, drift=0.003), strict=True
    ):
        used = ~np.isnan(frame.values)
        if covariance is None:
            u = textbook.least_squares(model, frame, u.reshape(-1, 2), () if has_angles else [0])[0].ravel()
            rows = (model.jacobian(u) / frame.stds[:, None])[:, free]
            covariance = np.linalg.inv(rows.T @ rows)
        else:
            powers = np.isin(model.types, (P, Q))
            sizes = np.where(powers, np.hypot(u, 0.05 * np.abs(u[powers]).mean()), 0.1)
            noise = np.where(model.types == VA, 1.0, elapsed * (0.003 * sizes) ** 2)
            predicted, covariance = u.copy(), covariance + np.diag(noise[free])
            for _ in range(8):
                rows = model.jacobian(u)[used][:, free]
                gain = np.linalg.solve(rows @ covariance @ rows.T + np.diag(frame.stds[used] ** 2), rows @ covariance).T
                innovation = model.difference(frame.values, model.values(u))[used] + rows @ (u - predicted)[free]
                u[free] = predicted[free] + gain @ innovation
            kept = np.eye(len(covariance)) - gain @ rows
            covariance = kept @ covariance @ kept.T + (gain * frame.stds[used] ** 2) @ gain.T
        model.values(u)
        slope = model.slope()[:, free]
        assert textbook.gap(found, model.state) < 1e-8
        stds = np.column_stack([found.vm_std_pu, np.radians(found.va_std_deg)]).ravel()
        np.testing.assert_allclose(stds, np.sqrt(np.diag(slope @ covariance @ slope.T)), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_any_areas_give_the_central_filter_on_the_same_zones(seed):
    grid, measurements, partition, truth = random_problem(seed, largest=16)
    random, meters = np.random.default_rng(seed), measurements.meters
    frames = [readings(random, grid, meters, truth * (1.02 if at > 3 else 1)) for at in range(6)]
    frames[2] = frames[2].without(random.random(len(meters)) < 0.3)
    plan = make_plan(grid, meters, partition, "track", {"zone_size": 3})
    central = InlineRun(plan.centralized(grid, meters, partition)).reports(frames)
    for parts, [whole] in zip(InlineRun(plan).reports(frames), central, strict=True):
        ours = merge(plan.areas, [part.estimate for part in parts])
        assert ours.converged
        assert textbook.gap(ours.state, whole.estimate.state) < 1e-8
        np.testing.assert_allclose(ours.state_std, whole.estimate.state_std, rtol=1e-4)


@pytest.mark.parametrize(
    "scenario",
    [
        {},
        {"drift": 0.01},
        {"period": 300},
        {"period": 0.02},
        {"profile": np.linspace(1, 0.85, 40)},
        {"load_steps": [LoadStep(20, 1.1)]},
        {"load_steps": [LoadStep(20, 0.2, [11])]},
    ],
    ids=["slow", "fast", "minutes", "50 Hz", "ramp", "step", "one load"],
)
def test_beats_least_squares_with_deviations_that_hold(scenario):
    grid, meters, frames, truths = simulated(**scenario)
    found, static = results(grid, meters, frames, 6), results(grid, meters, frames, 1, "wls")
    assert rms(found, truths) < 0.7 * rms(static, truths)
    assert 0.9 < cover(found, truths) < 0.995
    worst = [(errors(one, truths) ** 2).mean(axis=(1, 2)).max() for one in (found, static)]
    assert worst[0] < 1.3**2 * worst[1]


def test_loads_that_the_simulator_does_not_make():
    """A wind farm, a furnace that switches, wandering set points, and a slack bus that takes it all."""
    grid, plan = grid_and_plan()
    random, buses, truths = np.random.default_rng(0), grid.buses, []
    wind, setpoints = 0.0, buses.setpoint.copy()
    for at in range(60):
        wind = 0.9 * wind + random.normal(0, 0.03)
        setpoints = setpoints + random.normal(0, 3e-4, len(setpoints))
        injection = buses.generation - buses.load * (1 + 0.02 * np.sin(at / 9 + np.arange(len(buses))))
        injection[[14, 37]] += wind, -0.1 * (at // 7 % 2)
        truths.append(PowerFlow(replace(grid, buses=replace(buses, setpoint=setpoints))).solve(injection).copy())
    frames = [readings(random, grid, plan.meters, truth) for truth in truths]
    found = results(grid, plan.meters, frames, 6)
    assert rms(found, truths) < 0.75 * rms(results(grid, plan.meters, frames, 1, "wls"), truths)
    assert cover(found, truths) > 0.9


@pytest.mark.parametrize("generators_follow", [True, False], ids=["generators follow", "the slack takes it"])
def test_loads_that_move_by_region_within_a_zone(generators_follow):
    """The angles err together, so it takes some runs to tell their cover."""
    grid, plan = grid_and_plan("case118")
    buses, region, flow, covers = grid.buses, balanced_areas(grid, 6).of_bus, PowerFlow(grid), []
    for seed in range(3):
        random = np.random.default_rng(seed)
        loads = buses.load * (1 + np.cumsum(random.normal(0, 0.003, (80, 6)), axis=0))[:, region]
        shares = loads.real.sum(axis=1) / buses.load.real.sum() if generators_follow else np.ones(len(loads))
        truths = [flow.solve(one).copy() for one in np.outer(shares, buses.generation) - loads]
        found = results(grid, plan.meters, [readings(random, grid, plan.meters, truth) for truth in truths], 1)
        stds = np.radians([one.va_std_deg for one in found])
        covers.append(np.mean((np.abs(errors(found, truths)[..., 1]) < 1.96 * stds)[stds > 0]))
    assert 0.92 < np.mean(covers) < 0.99


def test_turning_phasors_change_nothing_but_the_angles():
    grid, meters, frames, _ = simulated("case30", "mixed", frames=10)
    turns = np.cumsum(np.random.default_rng(0).uniform(-3, 3, len(frames)))
    turned = [
        replace(frame, values=frame.values + turn * meters.of_type(VA, IA))
        for frame, turn in zip(frames, turns, strict=True)
    ]
    for still, moving, turn in zip(results(grid, meters, frames), results(grid, meters, turned), turns, strict=True):
        assert textbook.gap(still, np.column_stack([moving.vm_pu, np.radians(moving.va_deg) - turn])) < 1e-7


def test_a_held_scan_counts_once():
    grid, meters, frames, truths = simulated("case30", "mixed", frames=25, period=0.1, drift=0.0005)
    slow = meters.devices != "pmu"
    gapped = [frame.without(slow) if at % 5 else frame for at, frame in enumerate(frames)]
    held = [
        replace(frame, values=np.where(slow, frames[at - at % 5].values, frame.values))
        for at, frame in enumerate(frames)
    ]
    found = results(grid, meters, held)
    for one, other in zip(found, results(grid, meters, gapped), strict=True):
        assert textbook.gap(one, other) < 1e-12
        assert np.array_equal(one.va_std_deg, other.va_std_deg)
    assert cover(found, truths) > 0.9


@pytest.mark.parametrize("meters", ["scada", "pmu"])
def test_missing_readings_and_empty_frames_are_bridged(meters):
    grid, meters, frames, truths = simulated(meters=meters, frames=25)
    random = np.random.default_rng(0)
    frames[1:] = [frame.without(random.random(len(meters)) < 0.3) for frame in frames[1:]]
    frames[15:18] = [frame.without(slice(None)) for frame in frames[15:18]]
    found = results(grid, meters, frames)
    assert {status for one in found for status in one.status} == {"ok"}
    assert np.all(np.diff([one.va_std_deg.sum() for one in found[14:18]]) > 0)
    assert cover(found, truths) > 0.9


@pytest.mark.parametrize("size", [20, 1e5])
def test_a_bad_meter_is_dropped_and_forgotten_and_a_step_blames_none(size):
    grid, meters, frames, _ = simulated(frames=12, load_steps=[LoadStep(9, 1.1)])
    wrong = np.arange(len(meters)) == 100
    spoiled = [
        replace(one, values=one.values + size * one.stds * wrong * (at in (5, 9))) for at, one in enumerate(frames)
    ]
    found = results(grid, meters, spoiled, bad_data=True, threshold=4.5)
    assert [one.bad_data for one in found] == [["m101"] * (at in (5, 9)) for at in range(12)]
    without = results(grid, meters, [one.without(wrong & (at in (5, 9))) for at, one in enumerate(frames)])
    assert max(map(textbook.gap, found, without)) < 1e-7


@pytest.mark.parametrize("ends", [(8, 9), (32, 33)], ids=["a loop", "a spur"])
def test_a_switching_keeps_the_loads(ends):
    grid, plan = grid_and_plan()
    [branch] = np.flatnonzero((grid.buses.labels[grid.branches.ends()] == ends).all(axis=1))
    given = plan.meters
    meters = meters_at(grid, [*zip(given.types, given.bus, given.branch, strict=True), (6, ends[0] - 1, branch)])
    random, frames, truths = np.random.default_rng(0), [], []
    for at in range(36):
        closed = grid.branches.closed & ((np.arange(len(grid.branches)) != branch) | (at < 25) | (at > 30))
        now = replace(grid, branches=replace(grid.branches, closed=closed))
        truths.append(PowerFlow(now).solve(grid.buses.generation - grid.buses.load))
        with np.errstate(all="ignore"):
            frame = readings(random, grid, given, np.nan_to_num(truths[-1]), closed=closed)
        frames.append(Frame(np.append(frame.values, closed[branch]), np.append(frame.stds, 0)))
    found, static = results(grid, meters, frames), results(grid, meters, frames, 1, "wls")
    assert [one.status for one in found] == [one.status for one in static]
    assert np.nanmean(found[25].vm_std_pu) < 0.6 * np.nanmean(static[25].vm_std_pu)
    assert rms(found[25:], truths[25:]) < 0.7 * rms(static[25:], truths[25:])


@pytest.mark.parametrize("areas", [1, 3])
def test_substation_switching_keeps_the_loads(areas):
    network, random = pp.network.create_metrix_tutorial_six_buses_network(), np.random.default_rng(areas)
    grid, estimators, ratios = tieline.read_grid(network), None, []
    for _ in range(4):
        switchyards.switched_at_random(network, random, 2)
        table = switchyards.readings(network)
        given = tieline.read_measurements(table, grid)
        estimators = estimators or [tieline.Estimator(grid, given, areas, name) for name in ("track", "wls")]
        for frame in range(6):
            values = table.set_index("id").value + table["std"].to_numpy() * random.standard_normal(len(table))
            found, static = (one.estimate(values, warm=True) for one in estimators)
            assert switchyards.gap(found, network) < 5 * np.nanmax(found.vm_std_pu)
            if not frame:
                ratios.append(np.nanmean(found.vm_std_pu) / np.nanmean(static.vm_std_pu))
    assert ratios[0] == pytest.approx(1)
    assert max(ratios[1:]) < 0.8


def test_memory_passes_to_other_zones_without_counting_twice():
    grid, meters, frames, truths = simulated(frames=30)
    old, same, *others = (
        InlineRun(make_plan(grid, meters, balanced_areas(grid, 1), "track", {"zone_size": size}))
        for size in (20, 20, 12, 60)
    )
    list(old.reports(frames[:-1]))
    stds = []
    for run in (same, *others):
        run.estimators[0].restore(old.estimators[0].snapshot())
        [[report]] = run.reports(frames[-1:])
        assert np.all(np.abs(report.estimate.state - truths[-1]) <= 4 * report.estimate.state_std + 1e-12)
        stds.append(report.estimate.state_std.mean())
    static = results(grid, meters, frames[-1:], 1, "wls")[0]
    assert stds[0] < stds[1] < 0.9 * np.mean([static.vm_std_pu, np.radians(static.va_std_deg)])
    assert stds[2] == pytest.approx(stds[0], rel=0.02)


def test_exact_zero_injections_hold():
    grid, meters, frames, truths = simulated(frames=25, period=0.02)
    found, static = (results(grid, meters, frames, 3, name, zero_injections=True) for name in ("track", "wls"))
    assert rms(found, truths) < 0.7 * rms(static, truths)
    assert cover(found, truths) > 0.9
    assert max(one.iterations for one in found) < 15


def test_a_snapshot_carries_the_filter_over():
    grid, meters, frames, _ = simulated("case30", "mixed", frames=8)
    plan = make_plan(grid, meters, balanced_areas(grid, 3), "track")
    first, second = InlineRun(plan), InlineRun(plan)
    list(first.reports(frames[:5]))
    for old, new in zip(first.estimators, second.estimators, strict=True):
        new.restore(old.snapshot())
    for ours, theirs in zip(*(list(run.reports(frames[5:]))[-1] for run in (first, second)), strict=True):
        assert textbook.gap(ours.estimate.state, theirs.estimate.state) < 1e-8


@pytest.mark.parametrize("ties", TieStyle)
def test_operators_with_their_own_bases_and_slack_buses_track_as_a_split_grid_does(ties):
    grid, meters, frames, truths = simulated("case118", frames=6, load_steps=[LoadStep(4, 1.1)])
    partition, measurements = balanced_areas(grid, 4), Measurements(meters, frames)
    last = results(grid, meters, frames, partition)[-1]
    companies = cut_into_companies(grid, measurements, partition, ties, 1, truths[0])
    models = {company.name: company.own_model() for company in companies}
    found = joined(jobs_of(models, "track", {}, owner_of_reference(grid, partition)))
    for company in companies:
        assert (
            gap_to(company, found[company.name][1][-1], np.column_stack([last.vm_pu, np.radians(last.va_deg)])) < 1e-6
        )


def test_nodes_over_sockets_equal_the_central_filter(tmp_path):
    tieline_cli("simulate", "case57", "--frames", 8, "--load-step", "5:1.1", "--gross-errors", 1, "--out", tmp_path)
    options = "--areas", 3, "--algorithm", "track", "--bad-data", "--set", "zone_size=8"
    tieline_cli("split", "case57", tmp_path / "measurements.csv", *options, "--out", tmp_path / "bundles")
    tieline_cli("up", tmp_path / "bundles", "--verify", "--out", tmp_path / "out")
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["max_gap_to_centralized"] < 1e-8
