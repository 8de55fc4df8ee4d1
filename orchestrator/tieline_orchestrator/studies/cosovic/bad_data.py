"""How often the largest score is the one spoiled reading's, by messages and by residuals (section 5.4)."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from tieline_orchestrator.studies.cosovic.trials import LEGACY_STD, Bench, estimator, solve
from tieline_orchestrator.studies.output import Request

# The size of the error in deviations, and the thesis's hits in 300 for the two tests.
_THESIS = {20: (291, 220), 40: (294, 240)}
# The thesis gives the error a variance, and also calls it 20 or 40 deviations. These are both readings of that.
_ERRORS = ("fixed", "drawn")


def run(request: Request) -> None:
    """IEEE 14 with three PMUs and redundancy 3. A run that does not converge is a miss."""
    count, random = 15 if request.quick else 300, np.random.default_rng([request.seed, 1])
    outcomes = defaultdict(list)
    for number, trial in enumerate(Bench("case14").trials(count, 3, 3, request.seed)):
        settings = {"reference": "fixed", "start": "grid", "tolerance": 1e-6, "max_iterations": 5000}
        program = estimator("gn-bp", trial.area, seed=number, **settings)
        spoiled, draw = random.integers(trial.legacy), random.standard_normal()
        for size in _THESIS:
            for error, factor in zip(_ERRORS, (np.sign(draw), draw), strict=True):
                values = trial.frame.values.copy()
                values[spoiled] = trial.exact[spoiled] + size * LEGACY_STD * factor
                frame = replace(trial.frame, values=values)
                ours, direct = solve(program, frame), solve(trial.direct, frame)
                scores = np.zeros((2, len(values)))
                if ours.converged:
                    scores[0] = np.nan_to_num(program.suspicion())
                if direct.normalized_residual is not None:
                    scores[1] = np.nan_to_num(direct.normalized_residual)
                hits = (scores.argmax(axis=1) == spoiled) & scores.any(axis=1)
                outcomes[error, size].append([*hits, ours.converged, direct.converged, *scores.max(axis=1)])

    cases = sorted(outcomes, key=lambda case: _ERRORS.index(case[0]))
    totals = np.array([np.sum(outcomes[case], axis=0)[:4] for case in cases], int).T
    columns = {
        "error": [f"{error}, {size} deviations" for error, size in cases],
        "trials": [count] * len(cases),
        "messages": totals[0],
        "thesis_messages_of_300": [_THESIS[size][0] for _, size in cases],
        "residuals": totals[1],
        "thesis_residuals_of_300": [_THESIS[size][1] for _, size in cases],
        "gn_bp_converged": totals[2],
        "wls_converged": totals[3],
    }
    request.table("bad-data", "Trials in which the spoiled reading had the largest score", columns)
    with request.plot("bad-data", columns=2) as axes:
        for test, (plot, title) in enumerate(zip(axes, ("Messages", "Normalized residuals"), strict=True)):
            for size in _THESIS:
                scores = np.array(outcomes["fixed", size])[:, 4 + test]
                plot.hist(scores, np.linspace(0, 50, 26), histtype="step", label=f"error of {size} deviations")
            plot.set(title=title, xlabel="largest score", ylabel="trials")
            plot.legend()
