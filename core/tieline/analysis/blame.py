"""The findings of one estimate in the user's own names and units: as rows, and as sentences."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from tieline.errors import listed
from tieline.estimates import Estimate
from tieline.grid.model import Grid
from tieline.measurements.meters import Meters
from tieline.model_errors import ONE_BUS, POSITION, Action, Finding, FindingKind

_SURE_OF_STEP = 0.2  # with a smaller deviation, the neighbouring positions are ruled out


class Blame(NamedTuple):
    """A row of findings.csv, with the bus at which it is."""

    bus: int
    kind: str
    element: str
    given: float
    estimated: float
    std: float
    score: float
    action: str
    also_possible: str
    quantity: str
    unit: str


def dropped_readings(estimate: Estimate) -> list[Finding]:
    """Each one's score is its distance from the estimate in its own deviations."""
    found = []
    for turn, meter in estimate.dropped.tolist():
        read, fitted, std = (float(one[meter]) for one in (estimate.frame.values, estimate.fitted, estimate.frame.stds))
        score = abs(read - fitted) / std if std > 0 else math.nan
        found.append(Finding(FindingKind.METER, meter, turn, Action.DROPPED, read, fitted, std, score))
    return found


class Wording:
    """For one estimate of a grid or an area."""

    def __init__(self, grid: Grid, meters: Meters, estimate: Estimate) -> None:
        self._grid, self._meters, self._estimate = grid, meters, estimate
        self._alternatives = defaultdict[int, list[Finding]](list)
        self.of_model = [one for one in estimate.findings if one.action != Action.ALTERNATIVE]
        named = {(one.case, one.kind, one.at, one.quantity) for one in self.of_model}
        for one in estimate.findings:
            self._alternatives[one.case] += [one] * ((one.case, one.kind, one.at, one.quantity) not in named)

    def rows(self) -> list[Blame]:
        """What is wrong with the model, and then the dropped readings."""
        return list(map(self._row, [*self.of_model, *dropped_readings(self._estimate)]))

    def sentence(self, finding: Finding) -> str:
        """It stays the same for as long as the finding does."""
        done = (
            "The estimate allows for that."
            if finding.action == Action.CORRECTED
            else "The estimate does not allow for that."
        )
        others = listed([self._named(one) for one in self._alternatives[finding.case]])
        return f"{self._statement(finding)} {done}" + f" The fault could also be {others}." * bool(others)

    def doubts(self) -> list[str]:
        """A sentence for each dropped reading that a fault of the model explains about as well."""
        found = []
        for dropped in dropped_readings(self._estimate):
            if others := [one for one in self._alternatives[dropped.case] if one.kind != FindingKind.METER]:
                causes = listed([self._named(one) for one in others])
                found.append(f"The readings cannot tell whether the fault is in {self._named(dropped)} or in {causes}.")
        return found

    def bus(self, finding: Finding) -> int:
        """Where to show it."""
        if finding.is_at_meter:
            return int(self._meters.bus[finding.at])
        return int(self._grid.branches.from_bus[finding.at]) if finding.is_at_branch else finding.at

    def _element(self, finding: Finding) -> str:
        branches, ids = self._grid.branches, self._estimate.frame.ids
        if finding.kind == FindingKind.ANGLE_OFFSET:
            meters = self._meters
            device, bus = meters.devices[finding.at], meters.bus[finding.at]
            is_part = finding.quantity == ONE_BUS and (
                not device or (meters.bus[meters.devices == device] != bus).any()
            )
            return f"{device or 'the PMU'} at bus {self._grid.buses.labels[bus]}" if is_part else str(device)
        if finding.quantity == POSITION:
            branch = self._meters.branch[finding.at]
            return str(self._meters.elements[finding.at] if branch < 0 else branches.numbers[branch])
        if finding.is_at_meter:
            return str((self._meters.ids if ids is None else ids)[finding.at])
        if finding.is_at_branch:
            return str(
                (branches.impedance[finding.at] == 0 and branches.names[finding.at]) or branches.numbers[finding.at]
            )
        return str(self._grid.buses.labels[finding.at])

    def _unit(self, finding: Finding) -> tuple[str, float]:
        """Its name, and how many of it make one per unit or radian."""
        if finding.kind in (FindingKind.METER, FindingKind.BIAS):
            return self._meters.units[finding.at], float(1 / self._meters.scale[finding.at])
        if finding.kind in (FindingKind.ANGLE_OFFSET, FindingKind.BUS_SPLIT) or finding.quantity == "shift":
            return "deg", 180 / np.pi
        return "" if finding.kind == FindingKind.SWITCH or finding.quantity == POSITION else "pu", 1.0

    def _row(self, finding: Finding) -> Blame:
        unit, scale = self._unit(finding)
        numbers = finding.given * scale, finding.estimated * scale, finding.std * abs(scale)
        others = "; ".join(
            dict.fromkeys(f"{one.kind} {self._element(one)}" for one in self._alternatives[finding.case])
        )
        place = self.bus(finding), finding.kind.value, self._element(finding)
        return Blame(
            *place,
            *numbers,
            finding.score,
            finding.action.value,
            others,
            finding.quantity * (finding.quantity != ONE_BUS),
            unit,
        )

    def _branch(self, at: int) -> str:
        branches, labels = self._grid.branches, self._grid.buses.labels
        if branches.impedance[at] == 0:
            return f"switch {branches.names[at] or branches.numbers[at]}"
        name = f" ({branches.names[at]})" * bool(branches.names[at])
        one, other = labels[[branches.from_bus[at], branches.to_bus[at]]]
        return f"branch {branches.numbers[at]}{name} from bus {one} to {other}"

    def _named(self, finding: Finding) -> str:
        match finding.kind:
            case FindingKind.METER | FindingKind.BIAS:
                return f"meter {self._element(finding)}"
            case FindingKind.ANGLE_OFFSET:
                return f"the clock of {self._element(finding)}"
            case FindingKind.BUS_SPLIT:
                return f"a split of bus {self._element(finding)}"
            case FindingKind.TAP if finding.quantity == POSITION:
                return f"the position of {self._meters.elements[finding.at]}"
        return f"the {finding.quantity or 'status'} of {self._branch(finding.at)}"

    def _statement(self, finding: Finding) -> str:
        row = self._row(finding)
        size = f"{abs(row.estimated):.3g} ± {row.std:.1g} {row.unit}"
        match finding.kind:
            case FindingKind.SWITCH:
                real, given = ("closed", "open") if finding.estimated else ("open", "closed")
                return f"The readings show that {self._branch(finding.at)} is {real}, though it is given as {given}."
            case FindingKind.TAP if finding.quantity == POSITION:
                spread = f" ± {row.std:.1g}" * (row.std > _SURE_OF_STEP)
                return (
                    f"The readings show that {self._named(finding)} is {row.estimated:g}{spread}, "
                    f"though it is read as {row.given:g}."
                )
            case FindingKind.BIAS:
                return f"Meter {row.element} steadily reads {size} too {'high' if row.estimated > 0 else 'low'}."
            case FindingKind.ANGLE_OFFSET:
                way = "ahead" if row.estimated > 0 else "behind"
                return f"All angles of {row.element} are {size} {way}: check its clock."
            case FindingKind.BUS_SPLIT:
                part = listed([self._grid.branches.numbers[at] for at in finding.section])
                return f"Bus {row.element} seems to be split, with branch {part} on a part of its own, {size} away."
        return (
            f"The readings show that {self._named(finding)} is {row.estimated:.4g} ± {row.std:.1g} {row.unit}, "
            f"though it is given as {row.given:.4g}."
        )


def model_warnings(grid: Grid, meters: Meters, estimate: Estimate) -> list[str]:
    """One for each thing that is wrong with the model."""
    if not estimate.findings:
        return []
    wording = Wording(grid, meters, estimate)
    return list(map(wording.sentence, wording.of_model))
