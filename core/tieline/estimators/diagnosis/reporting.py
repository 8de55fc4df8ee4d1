"""What the corrections of the model add to an estimate: their findings, their flows and their uncertainty."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from tieline.estimates import Estimate, Fit
from tieline.estimators.diagnosis.corrections import Correction
from tieline.estimators.diagnosis.hypotheses import Hypothesis
from tieline.estimators.diagnosis.sensitivity import Sensitivity
from tieline.estimators.least_squares.power_deviations import Doubt
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps
from tieline.model_errors import Finding, distinct


def doubts_of(sensitivity: Sensitivity, corrections: Sequence[Correction]) -> Steps[list[Doubt]]:
    """What one deviation of each of their parameters does to the estimate."""
    doubts = []
    for (hypothesis, _), stds, *_ in corrections:
        for std, unit, flows in zip(stds, np.eye(len(stds)), sensitivity.flows(hypothesis), strict=True):
            doubts.append(Doubt((yield from sensitivity.move(hypothesis, std * unit)), std * flows))
    return doubts


def reported(
    solver: Solver, estimate: Estimate, findings: Iterable[Finding], doubts: Sequence[Doubt], made: Sequence[Hypothesis]
) -> Estimate:
    """The solver's estimate on a corrected model. The corrections that were `made` were fitted to this very frame."""
    std, fit, branches = estimate.state_std, estimate.group_fit, solver.ports.grid.branches
    if std is not None and doubts:
        std = np.sqrt(std**2 + sum(np.square(doubt.state) for doubt in doubts) * (std > 0))
    return replace(
        estimate,
        state_std=std,
        flows=None if branches is solver.area.grid.branches else branches.flows(estimate.voltage, estimate.closed),
        degrees_of_freedom=estimate.degrees_of_freedom - sum(one.aspect.parameters for one in made if one.leads),
        group_fit=fit and Fit(fit.objective, fit.degrees_of_freedom - sum(one.aspect.parameters for one in made)),
        findings=distinct(findings),
    )
