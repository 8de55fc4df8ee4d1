"""Section 6 of Sun et al. (2016): filters on IEEE 118 through normal running, a load step and a bad reading."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tieline.api import estimate
from tieline.arrays import Floats
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Measurements, MeterType
from tieline_orchestrator.progress import tracked
from tieline_orchestrator.simulation.ieee118 import ieee118
from tieline_orchestrator.simulation.meter_plans import Accuracy, MeterPlan, MeterSet, meter_plan, plan_of
from tieline_orchestrator.simulation.scenario import LoadStep, Sample, Scenario, simulate
from tieline_orchestrator.studies.output import Request

FRAMES, STEP, BAD = 45, 15, 30
_STEPPED = (
    *(12, 13, 14, 16, 17, 19, 26, 32, 37, 42, 45, 56, 62, 63),
    *(66, 69, 70, 75, 77, 80, 85, 89, 92, 96, 100, 105, 114),
)
# The first frames, in which the filters have no past yet, belong to no phase.
PHASES = {
    "normal": slice(5, STEP),
    "load step": slice(STEP, STEP + 1),
    "after the step": slice(STEP + 5, BAD),
    "bad data": slice(BAD, BAD + 1),
    "after bad data": slice(BAD + 5, FRAMES),
}
# With each, the filters' `process_std`, which the paper does not give: about a fifth to a half of a voltmeter's error.
ACCURACIES = {
    "the paper's meters": (
        Accuracy(vm_pu=0.1, power_mw=10, pmu_magnitude_pu=0.05, pmu_angle_deg=np.degrees(0.05)),
        0.02,
    ),
    "typical meters": (Accuracy(), 0.002),
}


class Method(NamedTuple):
    """One of the estimators compared."""

    algorithm: str
    settings: Mapping[str, Any]
    in_areas: bool = True


_FILTER = {"transition": "random-walk", "tolerance": 1e-6}
METHODS = {
    "centralized": Method("map", _FILTER, in_areas=False),
    "distributed": Method("map", _FILTER),
    "distributed, 1 round": Method("map", _FILTER | {"exchange": "flood", "max_rounds": 1}),
    "local": Method("local", _FILTER),
    "static": Method("wls", {}, in_areas=False),
}


def run(request: Request) -> None:
    """Write the table and the plot."""
    runs = 1 if request.quick else 16
    outcomes = {name: compare(*given, runs, request.seed) for name, given in ACCURACIES.items()}
    errors, gaps = (np.concatenate(part) for part in zip(*outcomes.values(), strict=True))
    request.table(
        "sun",
        f"IEEE 118: the sum of squared state errors, times 1000, as a mean of {runs} run{'s' * (runs > 1)}",
        {"meters": [name for name in ACCURACIES for _ in METHODS], "estimator": list(METHODS) * len(ACCURACIES)}
        | {phase: 1e3 * errors[:, frames].mean(axis=1) for phase, frames in PHASES.items()}
        | {"gap to centralized (%)": 100 * gaps[:, PHASES["normal"].start :].mean(axis=1)},
    )
    with request.plot("sun", 2, len(outcomes)) as axes:
        for column, (name, (error, gap)) in enumerate(outcomes.items()):
            above, below = axes[column :: len(outcomes)]
            for row, method in enumerate(METHODS):
                (line,) = above.semilogy(error[row], label=method)
                if row:
                    below.semilogy(np.arange(1, FRAMES), gap[row, 1:], color=line.get_color())
            above.set(title=f"With {name}", ylabel="sum of squared state errors")
            below.set(xlabel="frame", ylabel="relative gap to the centralized filter")
            for frame, event in ((STEP, "load step"), (BAD, "bad data")):
                for plot in (above, below):
                    plot.axvline(frame, color="grey", linestyle=":")
                above.text(frame, 0.98, f"{event} ", transform=above.get_xaxis_transform(), ha="right", va="top")
        axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS))


def compare(accuracy: Accuracy, process_std: float, runs: int, seed: int) -> tuple[Floats, Floats]:
    """Per method and frame: the mean squared error (the paper's Fig. 4) and the gap to the first method (Fig. 5)."""
    grid, partition, pmus = ieee118()
    plan = _meters(grid, pmus, accuracy)
    errors, gaps = np.zeros((2, len(METHODS), FRAMES))
    for number in tracked(range(runs), "Runs"):
        samples = _samples(grid, plan, seed * runs + number)
        measurements = Measurements(plan.meters, [sample.frame for sample in samples])
        states = np.array([_states(grid, measurements, partition, method, process_std) for method in METHODS.values()])
        errors += np.sum((states - [sample.truth for sample in samples]) ** 2, axis=(2, 3)) / runs
        gaps += _summed_norms(states - states[0], partition) / _summed_norms(states[:1], partition) / runs
    return errors, gaps


def _meters(grid: Grid, pmus: Sequence[int], accuracy: Accuracy) -> MeterPlan:
    """|V| at every bus, P and Q at both ends of every branch, and the voltage phasor at each PMU."""
    scada = meter_plan(grid, "flows", accuracy=accuracy)
    kinds = {MeterType.VM: accuracy.pmu_magnitude_pu, MeterType.VA: np.radians(accuracy.pmu_angle_deg)}
    rows = [
        MeterSet({kind: scada.stds[chosen][0]}, scada.meters.bus[chosen], scada.meters.branch[chosen])
        for kind in (MeterType.VM, MeterType.P, MeterType.Q)
        for chosen in [scada.meters.types == kind]
    ]
    return plan_of(grid, [*rows, MeterSet(kinds, np.array(pmus))])


def _samples(grid: Grid, plan: MeterPlan, seed: int) -> list[Sample]:
    """Loads rise by 2% over the run, and each fluctuates within about 3%. The largest flow is once read 20% high."""
    fluctuation = 0.01 * np.random.default_rng([seed, 2]).standard_normal((FRAMES, len(grid.buses)))
    profile = np.linspace(1, 1.02, FRAMES)[:, None] * (1 + fluctuation)
    step = LoadStep(STEP, 1.2, [grid.bus_index[label] for label in _STEPPED])
    samples = list(simulate(grid, plan, Scenario(FRAMES, seed=seed, profile=profile, load_steps=[step])))
    values = samples[BAD].frame.values
    values[np.abs(values).argmax()] *= 1.2
    return samples


def _states(grid: Grid, measurements: Measurements, partition: Partition, method: Method, process_std: float) -> Floats:
    settings = {**method.settings, "process_std": process_std} if method.settings else {}
    result = estimate(grid, measurements, partition if method.in_areas else 1, method.algorithm, **settings)
    return np.array([np.column_stack([frame.vm_pu, np.radians(frame.va_deg)]) for frame in result.frames])


def _summed_norms(states: Floats, partition: Partition) -> Floats:
    """The sum over the areas of the length of each one's part of the state."""
    membership = np.eye(len(partition.names))[partition.of_bus]
    return np.asarray(np.sqrt(np.sum(states**2, axis=-1) @ membership).sum(axis=-1))
