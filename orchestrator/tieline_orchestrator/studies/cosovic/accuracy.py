"""The objectives of AC-BP and GN-BP, relative to that of weighted least squares (sections 4.3 and 5.4)."""

from typing import Any

import numpy as np

from tieline.area import Area
from tieline.arrays import Floats
from tieline.estimators.bp.gn_bp import GnBp
from tieline.estimators.bp.settings import GnSettings
from tieline.estimators.least_squares.settings import Reference
from tieline.measurements.meters import MeterType
from tieline_orchestrator.studies.cosovic.trials import LEGACY_STD, Bench, estimator, solve
from tieline_orchestrator.studies.output import Request

_Row = tuple[str, str, list[float], int, str]
_PRIORS: dict[str, dict[str, object]] = {
    "grid file": {"prior": "start", "start": "grid"},
    "flat start": {"prior": "start"},
    "rough (already near the optimum)": {},
}


class RecordedGnBp(GnBp):
    """Notes the objective and the state at each outer step."""

    def __init__(self, area: Area, settings: GnSettings) -> None:
        super().__init__(area, settings)
        self.objectives: list[float] = []
        self.states: list[Floats] = []

    def linearize(self) -> None:
        self.objectives.append(float(np.sum(self.residual() ** 2 / self.variance)))
        self.states.append(self.state.copy())
        super().linearize()


def run(request: Request) -> None:
    """Each method's objective at its end, over that of wls on the same readings."""
    count = 3 if request.quick else 20
    with request.plot("accuracy", columns=2) as (left, right):
        rows = _native(left, count, request.seed) + _gauss_newton(right, count, request.seed)
    columns: dict[str, Any] = {
        "algorithm": [row[0] for row in rows],
        "case": [row[1] for row in rows],
        "converged": [f"{len(row[2])} of {row[3]}" for row in rows],
        "median": [f"{np.median(row[2]):.7g}" if row[2] else "" for row in rows],
        "largest": [f"{max(row[2]):.7g}" if row[2] else "" for row in rows],
        "thesis": [row[4] for row in rows],
    }
    request.table("accuracy", "Objective relative to wls", columns)


def _native(plot: Any, count: int, seed: int) -> list[_Row]:
    """61 meters on IEEE 14: both flows on each branch, and vm, p and q at every second bus."""
    bench, rows = Bench("case14"), []
    meters = bench.plan.meters
    at_start = bench.grid.branches.from_bus[meters.branch] == meters.bus
    placed = np.where(meters.branch < 0, meters.bus % 2 == 0, at_start & (meters.types != MeterType.IM))
    chosen = np.flatnonzero(placed & (bench.plan.stds == LEGACY_STD))
    for variance, thesis in ((1e-10, "1"), (1e-4, "above 1")):
        random = np.random.default_rng(seed)
        trials = [bench.trial(chosen, np.full(len(chosen), variance**0.5), random) for _ in range(count)]
        for prior, settings in _PRIORS.items():
            ends = [
                solve(estimator("ac-bp", trial.area, max_iterations=3000, **settings), trial.frame) for trial in trials
            ]
            ratios = [
                end.objective / trial.optimum.objective
                for end, trial in zip(ends, trials, strict=True)
                if end.converged
            ]
            rows.append(("ac-bp", f"case14, variance {variance:g}, prior: {prior}", ratios, count, thesis))
            if ratios:
                plot.semilogy(np.maximum(np.sort(ratios) - 1, 1e-12), ".-", label=f"variance {variance:g}, {prior}")
    plot.set(title="ac-bp, IEEE 14", xlabel="runs, in order", ylabel="objective / that of wls, minus 1")
    plot.legend(fontsize="small")
    return rows


def _gauss_newton(plot: Any, count: int, seed: int) -> list[_Row]:
    bench, rows = Bench("case30"), []
    for redundancy in (4, 5):
        ratios, curves = [], []
        for number, trial in enumerate(bench.trials(count, redundancy, 5, seed)):
            program = RecordedGnBp(
                trial.area, GnSettings(reference=Reference.FIXED, seed=number, max_iterations=10_000)
            )
            if (end := solve(program, trial.frame)).converged:
                ratios.append(end.objective / trial.optimum.objective)
                curves.append(np.array([*program.objectives, *[end.objective] * 10][:10]) / trial.optimum.objective)
        rows.append(("gn-bp", f"case30, redundancy {redundancy}", ratios, count, "1"))
        if curves:
            plot.semilogy(np.median(curves, axis=0), "o-", label=f"redundancy {redundancy}")
    plot.set(title="gn-bp, IEEE 30, from a flat start", xlabel="outer steps", ylabel="median objective / that of wls")
    plot.legend()
    return rows
