"""How fast the outer steps of GN-BP shrink on larger grids, beside those of Gauss-Newton (Figure 5.8)."""

import numpy as np

from tieline.arrays import Bools, Floats, wrapped
from tieline.estimators.bp.settings import GnSettings, Start
from tieline.estimators.least_squares.settings import Reference
from tieline.measurements.functions import POWER
from tieline.measurements.ports import Ports
from tieline_orchestrator.studies.cosovic.accuracy import RecordedGnBp
from tieline_orchestrator.studies.cosovic.trials import Bench, Trial, solve
from tieline_orchestrator.studies.output import Request

_PMUS = {"case118": 20, "case300": 50}
_STEPS = 5


def run(request: Request) -> None:
    """The mean absolute step, as a median over the sets that converge. Redundancy 4, from the grid file's voltages."""
    count, rows = 1 if request.quick else 10, []
    cases = list(_PMUS)[: 1 if request.quick else None]
    with request.plot("steps", columns=len(cases)) as axes:
        for plot, case in zip(axes, cases, strict=True):
            curves = []
            for number, trial in enumerate(Bench(case).trials(count, 4, _PMUS[case], request.seed)):
                settings = GnSettings(reference=Reference.FIXED, start=Start.GRID, seed=number, max_iterations=30_000)
                program = RecordedGnBp(trial.area, settings)
                if solve(program, trial.frame).converged:
                    states = np.array([*program.states, *[program.state] * _STEPS][: _STEPS + 1])
                    direct = _gauss_newton(trial, states[0], program.topology.fixed)
                    curves.append(np.abs(np.diff([states, direct], axis=1)).mean(axis=(2, 3)))
            medians = np.median(curves, axis=0) if curves else np.full((2, _STEPS), np.nan)
            for method, curve in zip(("gn-bp", "Gauss-Newton"), medians, strict=True):
                rows.append((case, method, f"{len(curves)} of {count}", *curve))
                plot.plot(np.arange(_STEPS) + 1, np.log10(np.maximum(curve, 1e-16)), "o-", label=method)
            plot.set(title=case, xlabel="outer step", ylabel="log10 of the mean absolute step")
            plot.legend()
    names = ["grid", "method", "converged", *(f"step_{number + 1}" for number in range(_STEPS))]
    request.table("steps", "Mean absolute step", dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))


def _gauss_newton(trial: Trial, start: Floats, fixed: Bools) -> Floats:
    """The plain iteration's states, without the step control of `wls`."""
    ports, states = Ports(trial.area.grid, trial.area.meters), [start]
    weights, free = 1 / ports.by_port(trial.frame.stds, np.inf), ~fixed.ravel()
    for _ in range(_STEPS):
        residual = ports.by_port(trial.frame.values) - ports.values(states[-1])
        residual[ports.family != POWER, 1] = wrapped(residual[ports.family != POWER, 1])
        jacobian = np.zeros((len(ports), 2, *start.shape))
        jacobian[ports.per_term(np.arange(len(ports))), :, ports.groups.members] = ports.jacobian(states[-1])
        rows = (weights[..., None, None] * jacobian).reshape(weights.size, -1)[:, free]
        step = np.zeros(start.size)
        step[free] = np.linalg.lstsq(rows, (weights * residual).ravel(), rcond=None)[0]
        states.append(states[-1] + step.reshape(start.shape))
    return np.array(states)
