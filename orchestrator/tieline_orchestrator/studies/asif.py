"""The study of Asif, Mohammadi and Saxena: the particle filter on IEEE 14 in four subsystems, against three others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import process_time
from typing import Any

import numpy as np

from tieline.arrays import Floats
from tieline.estimates import Estimate, merge
from tieline.estimators.particle.filter import ParticleFilter
from tieline.estimators.particle.settings import ParticleSettings
from tieline.exchange.messages import Steps
from tieline.formats.grids.any_format import read_grid
from tieline.formats.tables.csv_output import Column
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, MeterType
from tieline.runs import InlineRun, Plan, make_plan
from tieline_orchestrator.progress import tracked
from tieline_orchestrator.simulation.meter_plans import MeterPlan, MeterSet, plan_of
from tieline_orchestrator.simulation.scenario import Scenario
from tieline_orchestrator.simulation.swings import simulate_swings
from tieline_orchestrator.studies.output import Request

# The paper shows its subsystems and meters only in a figure. These are ours, in the paper's numbers.
AREAS = Partition.from_names("11221322443334")
_P_FLOWS = ((1, 2), (2, 3), (4, 5), (4, 7), (7, 8), (6, 11), (6, 13), (9, 14), (10, 11))
_Q_FLOWS = ((1, 5), (2, 4), (7, 8), (5, 6), (9, 10), (12, 13))
_P_INJECTIONS, _Q_INJECTIONS = (9, 12), (3, 14)
_METER_STD, PERIOD = 0.01, 0.01
_DEFAULTS = ParticleSettings()
CENTRALIZED, DISTRIBUTED, DECOUPLED, PREDICTION = METHODS = (
    "centralized",
    "distributed",
    "decoupled",
    "no measurements",
)


def meters(grid: Grid) -> MeterPlan:
    """15 flows and 4 injections."""
    branch_of = {(one + 1, other + 1): branch for branch, (one, other) in enumerate(grid.branches.ends().tolist())}
    parts = []
    for kind, flows, buses in ((MeterType.P, _P_FLOWS, _P_INJECTIONS), (MeterType.Q, _Q_FLOWS, _Q_INJECTIONS)):
        branches = np.array([branch_of[ends] for ends in flows])
        parts += [
            MeterSet({kind: _METER_STD}, np.array(flows)[:, 0] - 1, branches),
            MeterSet({kind: _METER_STD}, np.array(buses) - 1),
        ]
    return plan_of(grid, parts)


@dataclass(frozen=True)
class Outcome:
    """States are (runs, frames, buses, 3). Effective sizes are (runs, frames, buses), each bus with its area's."""

    truth: Floats
    estimates: dict[str, Floats]
    stds: dict[str, Floats]
    effective: dict[str, Floats]
    smoothing: dict[str, list[float]]  # of every area's every update

    def rms(self, method: str, part: int | slice = slice(None)) -> float:
        """The error over all runs, frames and states. The reference bus's angle and speed are 0."""
        errors = self.estimates[method] - self.truth
        errors[:, :, 0, 1:] = np.nan
        return float(np.sqrt(np.nanmean(errors[..., part] ** 2)))


def _plan(grid: Grid, method: str, seed: int) -> Plan:
    areas = AREAS if method in (DISTRIBUTED, DECOUPLED) else Partition.from_names("1" * len(grid.buses))
    settings = {"seed": seed, "decoupled": method == DECOUPLED, "load_std": 0}  # the paper knows its inputs
    return make_plan(grid, meters(grid).meters, areas, "upf", settings)


def _frames(grid: Grid, count: int, seed: int) -> tuple[list[Frame], Floats]:
    scenario = Scenario(count, PERIOD, seed)
    samples = list(simulate_swings(grid, meters(grid), scenario, None, _DEFAULTS.process_std, _DEFAULTS.initial_std))
    return [sample.frame for sample in samples], np.array([sample.truth for sample in samples])


def monte_carlo(grid: Grid, seeds: Sequence[int], count: int) -> Outcome:
    """Each run starts from a random state around the power flow, and all four methods see the same readings."""
    truths, found = [], np.empty((len(METHODS), len(seeds), count, len(grid.buses), 7))
    plans = {method: _plan(grid, method, 0) for method in METHODS}
    smoothing: dict[str, list[float]] = {method: [] for method in METHODS}
    for number, seed in enumerate(tracked(seeds, "Runs")):
        frames, truth = _frames(grid, count, seed)
        truths.append(truth)
        for method, rows in zip(METHODS, found[:, number], strict=True):
            plan = plans[method]
            run = InlineRun(replace(plan, settings=plan.settings.model_copy(update={"seed": seed})))
            given = (
                [frame.without(np.arange(len(frame.values))) for frame in frames] if method == PREDICTION else frames
            )
            for row, parts in zip(rows, run.paced(given), strict=True):
                estimate = merge(run.plan.areas, run.step(parts))
                speed, speed_std, effective = estimate.columns.values()
                row[:] = np.column_stack([estimate.state, speed, np.asarray(estimate.state_std), speed_std, effective])
                smoothing[method] += [one.smoothing for one in run.estimators if isinstance(one, ParticleFilter)]
    estimates, stds, sizes = (
        dict(zip(METHODS, part, strict=True)) for part in (found[..., :3], found[..., 3:6], found[..., 6])
    )
    return Outcome(np.array(truths), estimates, stds, sizes, smoothing)


def run(request: Request) -> None:
    """100 runs of 25 frames each."""
    grid, runs, count = read_grid("case14"), (5 if request.quick else 100), 25
    outcome = monte_carlo(grid, range(1000 * request.seed, 1000 * request.seed + runs), count)
    overall = np.array([outcome.rms(method) for method in METHODS])
    ratios = [
        np.abs(outcome.estimates[name] - outcome.truth) / np.where(outcome.stds[name] > 0, outcome.stds[name], np.nan)
        for name in METHODS
    ]
    columns = {
        "method": METHODS,
        "rms": overall,
        "ratio_to_centralized": overall / overall[0],
        **{
            name: np.array([outcome.rms(method, part) for method in METHODS])
            for part, name in enumerate(("vm_pu", "va_rad", "speed_rad_s"))
        },
        "within_95_percent_interval": np.array([np.mean(ratio[~np.isnan(ratio)] < 1.96) for ratio in ratios]),
        "median_effective_particles": [round(np.median(outcome.effective[method])) for method in METHODS],
        "least_effective_particles": [round(outcome.effective[method].min()) for method in METHODS],
        "single_gaussian_share": np.array([np.mean(np.array(outcome.smoothing[method]) == 1) for method in METHODS]),
    }
    request.table("errors", f"RMS error of the 31 states, over {runs} runs of {count} frames", columns)
    _work(request, grid, count)
    _plots(request, outcome)


def _work(request: Request, grid: Grid, count: int) -> None:
    frames, rows = _frames(grid, count, request.seed)[0], []
    for method in (CENTRALIZED, DISTRIBUTED):
        run = InlineRun(_plan(grid, method, request.seed))
        seconds = dict.fromkeys((area.name for area in run.plan.areas), 0.0)
        for parts in run.paced(frames):
            pairs = zip(run.estimators, parts, strict=True)
            run.network.run({one.area.name: _timed(one.step(part), seconds, one.area.name) for one, part in pairs})
        for estimator in run.estimators:
            assert isinstance(estimator, ParticleFilter)
            name, size = estimator.area.name, estimator.network.size
            label = f"area {name}" if method == DISTRIBUTED else method
            rows.append((label, size, estimator.particles, seconds[name], run.network.bytes_sent[name] // count))
    labels, states, particles, spent, sent = (np.array(column) for column in zip(*rows, strict=True))
    operations = states**2 * particles
    columns: dict[str, Column] = {"filter": labels, "states": states, "particles": particles}
    columns |= {"operations_ratio": operations / operations[0], "cpu_ratio": spent / spent[0], "bytes_per_frame": sent}
    request.table("work", "Work per area against the centralized filter (operations: states² x particles)", columns)


def _timed(program: Steps[Estimate], seconds: dict[str, float], name: str) -> Steps[None]:
    """The same program, adding up the processor time that it takes."""
    inbox: Any = None
    while True:
        began = process_time()
        try:
            step = program.send(inbox)
        except StopIteration:
            return
        finally:
            seconds[name] += process_time() - began
        inbox = yield step


def _plots(request: Request, outcome: Outcome) -> None:
    """The paper's Figures 3 and 4, and the same for a rotor speed."""
    seconds = PERIOD * np.arange(outcome.truth.shape[1])
    shown = {"vm at bus 2 (pu)": (1, 0), "vm at bus 8 (pu)": (7, 0), "rotor speed at bus 3 (rad/s)": (2, 2)}
    with request.plot("states", rows=2, columns=len(shown)) as plots:
        for (title, (bus, part)), one, errors in zip(shown.items(), plots, plots[len(shown) :], strict=False):
            truth = outcome.truth[:, :, bus, part]
            for method in METHODS:
                estimate = outcome.estimates[method][:, :, bus, part]
                one.plot(seconds, estimate[0], label=method)
                errors.semilogy(seconds, np.sqrt(np.mean((estimate - truth) ** 2, axis=0)))
            one.plot(seconds, truth[0], "k:", label="truth")
            one.set(title=f"{title}, first run")
            errors.set(title="RMS error over all runs", xlabel="seconds")
        plots[0].legend()
