"""How often the messages converge, with randomized damping and without (sections 3.4.1 and 5.4)."""

import numpy as np

from tieline.estimators.bp.settings import Schedule
from tieline_orchestrator.studies.cosovic.trials import Bench, estimator, solve
from tieline_orchestrator.studies.output import Request

# Algorithm, grid, redundancy, PMUs, start, and sets of meters: Figures 5.6 and 3.7.
_CASES = (
    *(("gn-bp", "case30", times, 5, start, 100) for start in ("flat", "grid") for times in (2, 3, 4, 5)),
    *(("dc-bp", case, times, 0, "flat", 50) for case in ("case14", "case118") for times in (2, 3)),
)
# The thesis's shares with damping and without, where its text gives them.
_THESIS = {("case30", 5, "flat"): ("0.98", "0.25")} | {
    ("case118", times, "flat"): ("above 0.9", "0") for times in (2, 3)
}


def run(request: Request) -> None:
    """The share of random sets of meters whose spectral radius is below 1, and of those that the defaults solve."""
    rows = []
    with request.plot("convergence", rows=3, columns=4) as axes:
        for plot, (name, case, redundancy, pmus, start, sets) in zip(axes, _CASES, strict=True):
            thesis = _THESIS.get((case, redundancy, start), ("", ""))
            count, found, solved = sets // 25 if request.quick else sets, [], 0
            for number, trial in enumerate(
                Bench(case, dc=name == "dc-bp").trials(count, redundancy, pmus, request.seed)
            ):
                program = estimator(
                    name, trial.area, reference="fixed", start=start, seed=number, max_iterations=10_000
                )
                radii = program.spectral_radii(trial.frame)
                found.append([radii[schedule].value if radii else np.inf for schedule in Schedule])
                solved += solve(program, trial.frame).converged
            damped, synchronous = np.mean(np.array(found) < 1, axis=0).tolist()
            rows.append(
                (name, case, redundancy, start, count, damped, thesis[0], synchronous, thesis[1], solved / count)
            )
            for schedule, values in zip(Schedule, np.sort(found, axis=0).T, strict=True):
                plot.step(values, np.arange(1, count + 1) / count, where="post", label=schedule.value)
            plot.axvline(1, color="grey", linestyle=":")
            plot.set(
                title=f"{name}, {case}, redundancy {redundancy}, {start} start",
                xlabel="spectral radius",
                ylabel="share of sets",
            )
            plot.legend()
    names = (
        "algorithm grid redundancy start sets damped thesis_damped synchronous thesis_synchronous solved_by_defaults"
    )
    title = "Share of random meter sets with a spectral radius below 1"
    request.table("convergence", title, dict(zip(names.split(), zip(*rows, strict=True), strict=True)))
