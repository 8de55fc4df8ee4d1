"""Which minima are in doubt, and which of several is the best. All areas have the same numbers, and choose alike."""

import math
from typing import NamedTuple

from tieline.analysis.bad_data import is_misfit
from tieline.arrays import Floats
from tieline.estimators.least_squares.iteration import Minimum

# The last estimate is a good start, so a mere gross error does not put what it leads to in doubt.
_WARM_ALLOWANCE = 1e4
_SAME_MINIMUM, _SAME_TROUBLE = 1e-3, 0.5  # relative differences of objectives


class Attempt(NamedTuple):
    """Where one start has led."""

    minimum: Minimum
    state: Floats


def objective(minimum: Minimum) -> float:
    """The group's, or 0 if the method has none to compare."""
    return minimum.group_fit.objective if minimum.group_fit else 0.0


def is_doubtful(minimum: Minimum, *, is_warm: bool = False) -> bool:
    """Whether another start might lead to a better one."""
    if minimum.failure is not None:
        return not minimum.stalled
    return minimum.strays or _misfits(minimum, _WARM_ALLOWANCE * is_warm)


def is_same_trouble(minimum: Minimum, earlier: Minimum | None) -> bool:
    """Whether a doubtful minimum is much like one for which no better was found, as while a fault lasts."""
    if earlier is None or earlier.strays != minimum.strays:
        return False
    return not _misfits(minimum) or math.isclose(objective(minimum), objective(earlier), rel_tol=_SAME_TROUBLE)


def best(attempts: list[Attempt]) -> Attempt:
    """The first that no later one clearly beats."""
    chosen = attempts[0]
    for attempt in attempts[1:]:
        if _beats(attempt.minimum, chosen.minimum):
            chosen = attempt
    return chosen


def settled(attempts: list[Attempt]) -> Attempt | None:
    """The best, if it is beyond doubt, or has plausible voltages and was reached from two starts."""
    chosen = best(attempts) if len(attempts) > 1 else attempts[0]
    if not is_doubtful(minimum := chosen.minimum):
        return chosen
    found = [one for one, _ in attempts if one.failure is None and not one.strays and _are_alike(one, minimum)]
    return chosen if len(found) > 1 and not minimum.strays else None


def _misfits(minimum: Minimum, allowance: float = 0.0) -> bool:
    fit = minimum.group_fit
    return (
        fit is not None and fit.objective > allowance and is_misfit(fit.objective - allowance, fit.degrees_of_freedom)
    )


def _are_alike(one: Minimum, other: Minimum) -> bool:
    return math.isclose(objective(one), objective(other), rel_tol=_SAME_MINIMUM, abs_tol=1.0)


def _beats(one: Minimum, other: Minimum) -> bool:
    """A state with plausible voltages that fits wins, even if the readings have a second solution that fits better."""
    if one.failure is not None or other.failure is not None:
        return one.failure is None
    if is_doubtful(one) != is_doubtful(other):
        return is_doubtful(other)
    return other.strays > one.strays if _are_alike(one, other) else objective(one) < objective(other)
