"""The changes of the model that are in force, and the findings that report them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats
from tieline.estimators.diagnosis.hypotheses import Aspect, Change, Hypothesis, changed
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import Most
from tieline.grid.two_ports import TwoPort
from tieline.model_errors import FIRST_MODEL_CASE, ONE_BUS, Action, Finding, FindingKind

MOST_PER_FRAME = 20
_GONE = 3.0  # deviations from the given value, within which a correction ends
_KINDS = {
    Aspect.STATUS: (FindingKind.SWITCH, ""),
    Aspect.RATIO: (FindingKind.TAP, "ratio"),
    Aspect.SHIFT: (FindingKind.TAP, "shift"),
    Aspect.REACTANCE: (FindingKind.IMPEDANCE, "reactance"),
    Aspect.RESISTANCE: (FindingKind.IMPEDANCE, "resistance"),
    Aspect.SPLIT: (FindingKind.BUS_SPLIT, ""),
    Aspect.CLOCK: (FindingKind.ANGLE_OFFSET, ""),
    Aspect.BIAS: (FindingKind.BIAS, ""),
}


@declared
class KnownCase(NamedTuple):
    """The case of the correction that a new one continues."""

    case: Most


class Correction(NamedTuple):
    """A change, how sure it is, and what else it might be."""

    change: Change
    std: Floats
    score: float
    alternatives: tuple[Hypothesis, ...]
    case: int = 0


class Corrections:
    """All areas hold each one that has parameters, whether or not they have a part in it."""

    def __init__(self, area: Area) -> None:
        self._area = area
        self.in_force: list[Correction] = []
        self.count = 0  # of all that were ever made

    @property
    def changes(self) -> list[Change]:
        """What they change."""
        return [correction.change for correction in self.in_force]

    def add(self, new: Correction) -> Steps[int]:
        """A correction of what is corrected already is added to that, and ends it if the given value fits again.

        Returns its case.
        """
        hypothesis, case = new.change.hypothesis, FIRST_MODEL_CASE + self.count
        self.count += 1
        same = [
            one
            for one in self.in_force
            if (hypothesis.ends or hypothesis.meters) and one.change.hypothesis[:3] == hypothesis[:3]
        ]
        if hypothesis.aspect == Aspect.STATUS:
            self.in_force = [one for one in self.in_force if not any(one is other for other in same)]
            self.in_force += [new._replace(case=case)] * bool(hypothesis.ends)
            return case
        known = yield from all_reduce(self._area.group, KnownCase(same[0].case if same and hypothesis.leads else 0))
        if earlier := next((one for one in self.in_force if one.case == known.case), None):
            self.in_force = [one for one in self.in_force if one is not earlier]
            value = earlier.change.value + new.change.value
            if (np.abs(value) < _GONE * new.std).all():
                return earlier.case
            score, case = float(np.linalg.norm(value / new.std)), earlier.case
            new = Correction(Change(hypothesis, value), new.std, score, earlier.alternatives)
        self.in_force.append(new._replace(case=case))
        return case

    def fitted_since(self, earlier: Sequence[Correction]) -> list[Correction]:
        """Those with parameters that are in force, and were not `earlier`."""
        return [one for one in self.in_force if len(one.std) and not any(one is other for other in earlier)]

    def replace(self, corrections: Sequence[Correction]) -> None:
        """Let these be the ones in force."""
        self.in_force = list(corrections)

    def end_confirmed(self, reported: Bools) -> None:
        """End those of statuses that are now reported as they are."""
        self.in_force = [
            one
            for one in self.in_force
            if one.change.hypothesis.aspect != Aspect.STATUS
            or reported[one.change.hypothesis.branches] != one.change.value
        ]

    def findings(self, action: Action) -> Iterator[Finding]:
        """Those in which this area has a part."""
        for correction in self.in_force:
            for finding in named(self._area, [correction.change.hypothesis], correction.case, action):
                given, estimated, std = self._numbers(correction)
                yield finding._replace(given=given, estimated=estimated, std=std, score=correction.score)
            yield from named(self._area, correction.alternatives, correction.case, Action.ALTERNATIVE)

    def _numbers(self, correction: Correction) -> tuple[float, float, float]:
        (aspect, ends, *_), value = correction.change
        if aspect == Aspect.STATUS:
            return float(1 - value[0]), float(value[0]), math.nan
        if aspect in (Aspect.CLOCK, Aspect.BIAS, Aspect.SPLIT):
            return 0.0, float(value[-1]), float(correction.std[-1])
        line = TwoPort.of(self._area.grid.branches, ends[0] // 2)
        given, real = (_quantity(one, aspect) for one in (line, changed(line, aspect, ends[0] % 2, value)))
        return given, real, float(correction.std[0]) * (1 if aspect == Aspect.SHIFT else abs(real))


def _quantity(line: TwoPort, aspect: Aspect) -> float:
    if aspect in (Aspect.RATIO, Aspect.SHIFT):
        return abs(line.ratio) if aspect == Aspect.RATIO else float(np.angle(line.ratio))
    return line.impedance.imag if aspect == Aspect.REACTANCE else line.impedance.real


def named(area: Area, hypotheses: Sequence[Hypothesis], case: int, action: Action) -> Iterator[Finding]:
    """Findings without numbers. Both sides name a tie line, but only its owner names a bus."""
    for hypothesis in hypotheses:
        kind, quantity = _KINDS[hypothesis.aspect]
        if hypothesis.aspect == Aspect.SPLIT:
            if hypothesis.leads:
                bus = int(area.grid.branches.ends().flat[hypothesis.ends[0]])
                yield Finding(kind, bus, case, action, section=tuple(hypothesis.branches))
        elif places := hypothesis.branches or hypothesis.meters:
            if hypothesis.aspect == Aspect.CLOCK and len(set(area.meters.bus[list(places)].tolist())) == 1:
                quantity = ONE_BUS
            yield Finding(kind, places[0], case, action, quantity=quantity)
