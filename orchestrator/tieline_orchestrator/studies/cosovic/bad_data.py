"""How often the largest score is a spoiled reading's, by messages and by residuals (Figures 5.9 and 5.10)."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Floats, Ints
from tieline_orchestrator.studies.cosovic.trials import LEGACY_STD, Bench, Trial, estimator, solve
from tieline_orchestrator.studies.output import Request


class _Experiment(NamedTuple):
    case: str
    pmus: int
    start: str
    spoiled: int
    thesis: dict[int, tuple[int, int]]  # by the error in deviations: its hits in 300 for the two tests


_EXPERIMENTS = (
    _Experiment("case14", 3, "grid", 1, {20: (291, 220), 40: (294, 240)}),
    _Experiment("case30", 5, "flat", 2, {20: (267, 222), 40: (275, 251)}),
)
# The thesis gives the error a variance, and also calls it 20 or 40 deviations. These are both readings of that.
_ERRORS = ("fixed", "drawn")
_CLEAN = ("none", 0)


def run(request: Request) -> None:
    """Redundancy 3. A run that does not converge is a miss."""
    count, rows = 6 if request.quick else 300, []
    with request.plot("bad-data", rows=len(_EXPERIMENTS), columns=2) as axes:
        for number, experiment in enumerate(_EXPERIMENTS):
            outcomes = _outcomes(experiment, count, request.seed)
            for error, size in ((error, size) for error in _ERRORS for size in experiment.thesis):
                ours, direct, *converged = outcomes[error, size][:, :4].sum(axis=0).astype(int).tolist()
                theirs, label = experiment.thesis[size], f"{error}, {size} deviations"
                rows.append(
                    (experiment.case, experiment.spoiled, label, count, ours, theirs[0], direct, theirs[1], *converged)
                )
            for test, title in enumerate(("Messages", "Normalized residuals")):
                plot = axes[2 * number + test]
                for case in (_CLEAN, *(("fixed", size) for size in experiment.thesis)):
                    label = "clean readings" if case == _CLEAN else f"errors of {case[1]} deviations"
                    plot.hist(outcomes[case][:, 4 + test], np.linspace(0, 50, 51), histtype="step", label=label)
                plot.set(title=f"{title}, {experiment.case}", xlabel="largest score", ylabel="trials")
                plot.legend()
    names = (
        "grid spoiled error trials messages thesis_messages_of_300 residuals thesis_residuals_of_300 "
        "gn_bp_converged wls_converged"
    )
    columns = dict(zip(names.split(), zip(*rows, strict=True), strict=True))
    request.table("bad-data", "Trials in which a spoiled reading had the largest score", columns)


def _outcomes(experiment: _Experiment, count: int, seed: int) -> dict[tuple[str, int], Floats]:
    """For each kind and size of error, a row of `_tested` for each trial."""
    random, outcomes = np.random.default_rng([seed, 1]), defaultdict(list)
    settings = {"reference": "fixed", "start": experiment.start, "tolerance": 1e-6, "max_iterations": 5000}
    for number, trial in enumerate(Bench(experiment.case).trials(count, 3, experiment.pmus, seed)):
        program = estimator("gn-bp", trial.area, seed=number, **settings)
        spoiled = np.array([random.integers(trial.legacy)])
        if experiment.spoiled > 1:
            spoiled = np.append(spoiled, (spoiled + random.integers(1, trial.legacy)) % trial.legacy)
        draws = random.standard_normal(experiment.spoiled)
        outcomes[_CLEAN].append(_tested(program, trial, spoiled[:0], draws[:0]))
        for size in experiment.thesis:
            for error, factors in zip(_ERRORS, (np.sign(draws), draws), strict=True):
                outcomes[error, size].append(_tested(program, trial, spoiled, size * factors))
    return {case: np.array(rows) for case, rows in outcomes.items()}


def _tested(program: Any, trial: Trial, spoiled: Ints, deviations: Floats) -> list[float]:
    """For the two tests in turn: whether it hit, whether its estimate converged, and its largest score."""
    values = trial.frame.values.copy()
    values[spoiled] = trial.exact[spoiled] + LEGACY_STD * deviations
    frame = replace(trial.frame, values=values)
    ours, direct = solve(program, frame), solve(trial.direct, frame)
    scores = np.zeros((2, len(values)))
    if ours.converged:
        scores[0] = np.nan_to_num(program.suspicion())
    if direct.normalized_residual is not None:
        scores[1] = np.nan_to_num(direct.normalized_residual)
    hits = np.isin(scores.argmax(axis=1), spoiled) & scores.any(axis=1)
    return [*hits, ours.converged, direct.converged, *scores.max(axis=1)]
