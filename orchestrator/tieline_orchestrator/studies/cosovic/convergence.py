"""How often the messages converge, with randomized damping and without (sections 3.4.1 and 5.4)."""

import numpy as np

from tieline.estimators.bp.settings import Schedule
from tieline_orchestrator.studies.cosovic.trials import Bench, estimator, solve
from tieline_orchestrator.studies.output import Request

# Algorithm, grid, redundancy, PMUs, sets of meters, and the thesis's shares with damping and without.
_CASES = (
    ("gn-bp", "case30", 5, 5, 100, "0.98", "0.25"),
    ("dc-bp", "case118", 2, 0, 50, "above 0.9", "0"),
    ("dc-bp", "case118", 3, 0, 50, "above 0.9", "0"),
)


def run(request: Request) -> None:
    """The share of random sets of meters whose spectral radius is below 1, and of those that the defaults solve."""
    rows = []
    with request.plot("convergence", columns=len(_CASES)) as axes:
        for plot, (name, case, redundancy, pmus, sets, *thesis) in zip(axes, _CASES, strict=True):
            count, found, solved = sets // 10 if request.quick else sets, [], 0
            for number, trial in enumerate(
                Bench(case, dc=name == "dc-bp").trials(count, redundancy, pmus, request.seed)
            ):
                program = estimator(name, trial.area, reference="fixed", seed=number, max_iterations=10_000)
                radii = program.spectral_radii(trial.frame)
                found.append([radii[schedule].value if radii else np.inf for schedule in Schedule])
                solved += solve(program, trial.frame).converged
            damped, synchronous = np.mean(np.array(found) < 1, axis=0).tolist()
            rows.append((name, case, redundancy, count, damped, thesis[0], synchronous, thesis[1], solved / count))
            for schedule, values in zip(Schedule, np.sort(found, axis=0).T, strict=True):
                plot.step(values, np.arange(1, count + 1) / count, where="post", label=schedule.value)
            plot.axvline(1, color="grey", linestyle=":")
            plot.set(title=f"{name}, {case}, redundancy {redundancy}", xlabel="spectral radius", ylabel="share of sets")
            plot.legend()
    names = "algorithm grid redundancy sets damped thesis_damped synchronous thesis_synchronous solved_by_defaults"
    title = "Share of random meter sets with a spectral radius below 1"
    request.table("convergence", title, dict(zip(names.split(), zip(*rows, strict=True), strict=True)))
