"""`wls` on one core, beside the newest power-grid-model and pandapower's WLS, with the answers compared."""

from problems import command_line, print_table, problem, side_by_side, voltages  # isort: skip

import itertools
import statistics
import tracemalloc
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from time import process_time

import numpy as np

import tieline
from rivals import Pandapower, PowerGridModel, rival_python
from tieline.measurements.meters import Frame
from tieline_orchestrator.studies.output import Request

CASES = ("case118", "case300", "case1354pegase", "case2869pegase", "case9241pegase", "case13659pegase")
LARGE = ("case_ACTIVSg25k", "case_ACTIVSg70k")
METHODS = ("newton_raphson", "iterative_linear")
AGREEMENT = 1e-6


def processor_seconds(task: Callable[[], object]) -> float:
    began = process_time()
    task()
    return process_time() - began


def in_turns(timers: Mapping[str, Callable[[], float]], turns: int) -> dict[str, float]:
    """Each one's median. A short task runs several times in its turn, as it would in a service."""
    times: dict[str, list[float]] = {name: [] for name in timers}
    for _, (name, timer) in itertools.product(range(turns), timers.items()):
        first = len(times[name])
        while sum(times[name][first:]) < 0.03:
            times[name].append(timer())
    return {name: statistics.median(values) for name, values in times.items()}


def compare(name: str, python: Path) -> dict[str, object]:
    case = problem(name, frames=4 if name in CASES else 2)
    ours, running = (tieline.Estimator(case.grid, case.measurements) for _ in range(2))
    result = ours.estimate()
    readings = itertools.cycle([frame.values / case.plan.meters.scale for frame in case.frames])
    # This takes the first frame out of the cycle, so that no timed frame repeats the one before.
    running.estimate(next(readings))
    with closing(PowerGridModel(case, python)) as rival:
        answers = {method: theirs for method in METHODS if (theirs := rival.voltages(method)) is not None}
        gaps = {method: np.abs(theirs - voltages(result)).max() for method, theirs in answers.items()}
        for method in (method for method in answers if gaps[method] > AGREEMENT):
            assert result.objective < case.objective(answers[method]), "power-grid-model found a better optimum"
        method = min(answers, key=lambda method: min(rival.seconds(method) for _ in range(3 if name in CASES else 1)))
        tasks = {
            "cold": ours.estimate,
            "warm": lambda: running.estimate(next(readings), warm=True),
            "all": lambda: tieline.estimate(case.grid, case.measurements),
        }
        timers = {key: partial(processor_seconds, task) for key, task in tasks.items()}
        timers |= {"rival": partial(rival.seconds, method), "rival all": partial(rival.seconds, method, rebuild=True)}
        time = in_turns(timers, 9 if name in CASES else 2)
    return {
        "Grid": name,
        "Buses": len(case.grid.buses),
        "power-grid-model (ms)": 1e3 * time["rival"],
        "Its version and faster method": f"{rival.version} {method}",
        "From scratch (ms)": 1e3 * time["cold"],
        "times faster": time["rival"] / time["cold"],
        "New frame (ms)": 1e3 * time["warm"],
        "times faster ": time["rival"] / time["warm"],
        "With analysis, times faster": time["rival all"] / time["all"],
        "Gap (pu)": f"{gaps[method]:.0e}",
    }


def anatomy(name: str) -> dict[str, object]:
    """Where the time goes, and how it grows with the factor."""
    case = problem(name, frames=4 if name in CASES else 2)
    tracemalloc.start()
    estimator = tieline.Estimator(case.grid, case.measurements)
    iterations, peak = estimator.estimate().iterations, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    solver = estimator._run.estimators[0].solver
    matrix, state, least = solver.gain.system.matrix, solver.state, np.zeros_like(solver.state)

    def factor() -> None:
        solver.problem.fill(matrix, solver.meters.step_weights(state, coarse=False))
        matrix.eliminate(0, least)

    def iterate() -> None:
        matrix.solved(solver.problem.gradient(state)[1])

    def deviations() -> None:
        matrix.invert()
        matrix.bus_covariances(len(state))
        matrix.row_variances(solver.meters.jacobian)

    time = side_by_side({"factor": factor, "iterate": iterate, "deviations": deviations}, seconds=1.5)
    below = np.diff(matrix.pattern.column_starts).astype(float) - 1
    return {
        "Grid": name,
        "Blocks in the factor": len(matrix.blocks),
        "Block products (millions)": float(below @ (below + 1)) / 2e6,
        "Peak allocation (MB)": peak / 1e6,
        "Iterations from scratch": iterations,
        "One iteration (ms)": 1e3 * time["iterate"],
        "Assemble and factor (ms)": 1e3 * time["factor"],
        "Deviations and residuals, in factorizations": time["deviations"] / time["factor"],
    }


def against_pandapower(name: str) -> Iterator[dict[str, object]]:
    warnings.simplefilter("ignore")
    rival = Pandapower(name)
    grid = tieline.read_grid(rival.net)
    estimator = tieline.Estimator(grid, tieline.read_measurements(rival.net, grid))
    gap = np.abs(rival.voltages() - voltages(estimator.estimate())).max()
    assert gap < AGREEMENT, f"pandapower's answer is {gap:.1e} pu from ours"
    time = side_by_side({"rival": rival.voltages, "ours": estimator.estimate})
    row = {"Grid": name, "pandapower (ms)": 1e3 * time["rival"], "From scratch (ms)": 1e3 * time["ours"]}
    yield row | {"times faster": time["rival"] / time["ours"], "Gap (pu)": f"{gap:.0e}"}


def bad_data(name: str) -> Iterator[dict[str, object]]:
    case = problem(name, frames=4)
    [clean, *_], meters = case.frames, case.plan.meters
    spoiled = np.random.default_rng(0).choice(len(meters), 5, replace=False)
    frame = Frame(clean.values + 20 * clean.stds * np.isin(np.arange(len(meters)), spoiled), clean.stds)
    tracemalloc.start()
    tested = tieline.Estimator(case.grid, tieline.Measurements(meters, [frame]), bad_data=True)
    dropped = tested.estimate().bad_data
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    time = side_by_side({"tested": tested.estimate, "plain": tieline.Estimator(case.grid, case.measurements).estimate})
    yield {
        "Grid": name,
        "Readings": len(meters),
        "Of five 20-sigma errors, dropped": len(set(dropped) & set(meters.ids[spoiled])),
        "Others dropped": len(set(dropped) - set(meters.ids[spoiled])),
        "Time, in plain estimates": time["tested"] / time["plain"],
        "Peak allocation (MB)": peak / 1e6,
        "Dropped from the clean frame": len(tieline.estimate(case.grid, case.measurements, bad_data=True).bad_data),
    }


def plot(rows: list[dict[str, object]], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with Request(folder).plot("speed") as [axes]:
        lines = {
            "power-grid-model (ms)": "power-grid-model",
            "From scratch (ms)": "Tieline",
            "New frame (ms)": "Tieline, a new frame",
        }
        for column, label in lines.items():
            axes.loglog([row["Buses"] for row in rows], [row[column] for row in rows], "o-", label=label)
        axes.set(xlabel="buses", ylabel="time per estimate (ms)")
        axes.legend()


def main() -> None:
    options = command_line(__doc__)
    names = CASES[:3] if options.quick else CASES + LARGE
    python = rival_python()
    rows = [compare(name, python) for name in names]
    print_table(rows)
    plot(rows, options.out)
    print_table(anatomy(name) for name in names)
    print_table(bad_data("case1354pegase" if options.quick else "case9241pegase"))
    print_table(against_pandapower("case118" if options.quick else "case2869pegase"))


if __name__ == "__main__":
    main()
