"""What the user is told when belief propagation gives no estimate, or an approximate one."""

from enum import Enum

from tieline.estimators.bp.settings import PropagationSettings, Schedule

_EXACT_ONLY = "belief propagation gets variances right only in one area whose meters form no loop."
APPROXIMATE = f"The deviations and normalized residuals are approximate: {_EXACT_ONLY}"
NO_DEVIATIONS = (
    f"The deviations are left empty, and the normalized residuals are approximate: {_EXACT_ONLY} wls and dc give both."
)
_DIRECT = "wls or dc, which solve each step directly"


class Failure(Enum):
    """Why there is no estimate, and what to try."""

    DIVERGED = (
        "the messages grew without bound. Try {damping}, more meters, or {direct}. "
        "`tieline check` with this --algorithm shows the spectral radius"
    )
    SLOW = (
        "the messages had not settled. Raise max_iterations, or try {damping}, angle meters spread over the grid, "
        "or {direct}"
    )
    STUCK = (
        "the messages hardly move, but do not correct an error either, so they may be far from the optimum. "
        "A loop of readings far more precise than those around it does that. "
        "Raise their deviations or max_iterations, or try {direct}"
    )
    OBSERVABILITY = "the messages could not tell which buses the meters determine. Add flow meters, or try {direct}"
    WANDERING = (
        "each linear step was solved, but the steps did not shrink. "
        "Check the readings' units and signs and the switch states, or try start=grid or {direct}"
    )


def describe(failure: Failure, iterations: int, settings: PropagationSettings) -> str:
    """The warning of a run that did not converge."""
    if settings.schedule == Schedule.SYNCHRONOUS:
        damping = "schedule=damped"
    elif settings.damping_probability < 1:
        damping = "damping_probability=1 or another seed"
    else:
        damping = "a higher damping_weight"
    verb = "Diverged" if failure == Failure.DIVERGED else "Not converged"
    return f"{verb} after {iterations} iterations: {failure.value.format(damping=damping, direct=_DIRECT)}."
