"""What an estimator has found to be wrong besides single readings, and what else it might be."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from tieline.arrays import Ints


class FindingKind(StrEnum):
    """What is wrong. The words are stored: add to them, change none."""

    METER = "meter"
    BIAS = "bias"
    ANGLE_OFFSET = "angle-offset"
    SWITCH = "switch"
    TAP = "tap"
    IMPEDANCE = "impedance"
    BUS_SPLIT = "bus-split"


class Action(StrEnum):
    """What was done about it."""

    DROPPED = "dropped"
    CORRECTED = "corrected"
    REPORTED = "reported"  # the estimate is that of the model as given
    ALTERNATIVE = "alternative"  # it would explain the readings about as well as the finding of the same case


_ON_METERS = (FindingKind.METER, FindingKind.BIAS, FindingKind.ANGLE_OFFSET)
ON_BRANCHES = (FindingKind.SWITCH, FindingKind.TAP, FindingKind.IMPEDANCE)
# A dropped reading's case is its turn. The cases of wrong models count from here.
FIRST_MODEL_CASE = 2**20
FIRST_STATION_CASE = 2**30  # and those of a substation's switches and positions from here
ONE_BUS = "one bus"  # the quantity of a clock whose meters are all at one bus
POSITION = "position"  # the quantity of a tap changer or shunt whose step is read wrongly


class Finding(NamedTuple):
    """Numbers are per unit and radians. A switch is 1 if closed, and a split bus has the angle between its parts."""

    kind: FindingKind
    at: int  # the position of the meter, the branch or the bus; for a device or a `POSITION`, of a meter
    case: int  # the same in all areas for a finding and its alternatives
    action: Action
    given: float = float("nan")
    estimated: float = float("nan")
    std: float = float("nan")
    score: float = float("nan")  # in deviations
    quantity: str = ""  # ratio, shift or position of a tap; reactance or resistance of an impedance
    section: tuple[int, ...] = ()  # the branches on the part of a bus that has split off

    @property
    def is_at_meter(self) -> bool:
        """Whether `at` is a meter's position."""
        return self.kind in _ON_METERS or self.quantity == POSITION

    @property
    def is_at_branch(self) -> bool:
        """Whether `at` is a branch's position."""
        return self.kind in ON_BRANCHES and self.quantity != POSITION


def relocated(findings: Iterable[Finding], buses: Ints, branches: Ints, meters: Ints) -> tuple[Finding, ...]:
    """The same findings in another grid, in which each bus, branch and meter has these positions."""

    def moved(finding: Finding) -> Finding:
        places = meters if finding.is_at_meter else branches if finding.is_at_branch else buses
        return finding._replace(at=int(places[finding.at]), section=tuple(int(branches[at]) for at in finding.section))

    return tuple(map(moved, findings))


def distinct(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """In the order of their cases, and each once: both ends of a tie line report what is wrong with it."""
    unique = {(one.case, one.action == Action.ALTERNATIVE, one.kind, one.at, one.quantity): one for one in findings}
    return tuple(unique[key] for key in sorted(unique))
