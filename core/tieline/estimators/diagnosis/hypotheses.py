"""The ways in which a model can be wrong, and what each does to the branches and the readings."""

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Floats
from tieline.estimates import Estimate
from tieline.grid.model import Branches
from tieline.grid.two_ports import TwoPort
from tieline.measurements.meters import Frame, MeterType

# A model error must explain this much more of the objective than a bad meter would. If the meter is the cause,
# noise gives such a lead with a chance of at most Phi(-sqrt(MARGIN)), which is 0.4%.
MARGIN = 7.0


class Aspect(IntEnum):
    """What is wrong. The numbers travel. All parameters but the last two are logarithms or angles."""

    FLOW = 0  # not a cause but a probe: MW and Mvar more through a branch, and MW and Mvar more into both its ends
    STATUS = 1
    RATIO = 2
    SHIFT = 3
    REACTANCE = 4
    RESISTANCE = 5
    SPLIT = 6  # some branches of a bus have a voltage of their own, as if behind one ideal transformer
    CLOCK = 7  # radians on all angles of a device
    BIAS = 8  # per unit on one meter

    @property
    def parameters(self) -> int:
        """How many numbers say how wrong."""
        return {Aspect.FLOW: 4, Aspect.STATUS: 0, Aspect.SPLIT: 2}.get(self, 1)

    @property
    def penalty(self) -> float:
        """What it must explain beyond a bad meter. Rarer causes, and those with more freedom, need more."""
        return MARGIN + {Aspect.SHIFT: 1, Aspect.REACTANCE: 2, Aspect.RESISTANCE: 5, Aspect.SPLIT: 20}.get(self, 0)

    def is_credible(self, value: Floats) -> bool:
        """Whether a model can be off by so much."""
        limits = {Aspect.RATIO: [0.25], Aspect.SHIFT: [0.8], Aspect.SPLIT: [0.3, 1.0]}
        limit = [math.log(10)] if self in (Aspect.REACTANCE, Aspect.RESISTANCE) else limits.get(self, [math.inf])
        return bool((np.abs(value) < limit).all())


class Hypothesis(NamedTuple):
    """One area's part of it. An area that has none knows only the aspect."""

    aspect: Aspect
    ends: tuple[int, ...] = ()  # 2 * branch + side, for the side at which the tap or the split is
    meters: tuple[int, ...] = ()
    leads: bool = False  # this area has put it forward

    @property
    def branches(self) -> list[int]:
        """Those of its `ends`."""
        return [end // 2 for end in self.ends]


def buses_of(area: Area, hypotheses: Iterable[Hypothesis]) -> Bools:
    """Those at the ends of their branches, and at their meters."""
    branches, marked = area.grid.branches, np.zeros(len(area.grid.buses), bool)
    for one in hypotheses:
        marked[branches.from_bus[one.branches]] = marked[branches.to_bus[one.branches]] = True
        marked[area.meters.bus[list(one.meters)]] = True
    return marked


class Change(NamedTuple):
    """A hypothesis with its parameters. A status has one all the same, in its own areas: 1 for closed."""

    hypothesis: Hypothesis
    value: Floats


def changed(line: TwoPort, aspect: Aspect, side: int, value: Sequence[float] | Floats) -> TwoPort:
    """A branch with one aspect changed."""
    if aspect == Aspect.REACTANCE:
        return line._replace(impedance=complex(line.impedance.real, line.impedance.imag * math.exp(value[0])))
    if aspect == Aspect.RESISTANCE:
        return line._replace(impedance=complex(line.impedance.real * math.exp(value[0]), line.impedance.imag))
    exponent = -complex(*value) if aspect == Aspect.SPLIT else value[0] * (1j if aspect == Aspect.SHIFT else 1)
    seen = line.turned() if side else line
    seen = seen._replace(ratio=seen.ratio * cmath.exp(exponent))
    return seen.turned() if side else seen


def amended_branches(given: Branches, changes: Iterable[Change]) -> Branches:
    """With these changes of their data. Statuses are not theirs to keep."""
    electrical = [change for change in changes if change.hypothesis.ends and change.hypothesis.aspect != Aspect.STATUS]
    if not electrical:
        return given
    branches = replace(given, **{name: getattr(given, name).copy() for name in TwoPort._fields})
    for (aspect, ends, *_), value in electrical:
        for branch, side in (divmod(end, 2) for end in ends):
            changed(TwoPort.of(branches, branch), aspect, side, value).put(branches, branch)
    return branches


def overruled(changes: Iterable[Change]) -> dict[int, bool]:
    """The branches whose status is not the one given. Of several changes the last counts."""
    statuses = (change for change in changes if change.hypothesis.aspect == Aspect.STATUS)
    return {branch: bool(value[0]) for hypothesis, value in statuses for branch in hypothesis.branches}


def amended_frame(area: Area, frame: Frame, changes: Sequence[Change]) -> Frame:
    """The readings without their offsets. Currents at a split bus are taken across its ideal transformer."""
    if not any(hypothesis.meters or hypothesis.aspect == Aspect.SPLIT for hypothesis, _ in changes):
        return frame
    meters, values, buses = area.meters, frame.values.copy(), area.grid.branches.ends().ravel()
    for hypothesis, value in changes:
        if hypothesis.meters:
            values[list(hypothesis.meters)] -= value[0]
        for end in hypothesis.ends if hypothesis.aspect == Aspect.SPLIT else ():
            there = (meters.branch == end // 2) & (meters.bus == buses[end])
            values[there & (meters.types == MeterType.IM)] *= math.exp(value[0])
            values[there & (meters.types == MeterType.IA)] -= value[1]
    return replace(frame, values=values)


def with_own_readings(estimate: Estimate, frame: Frame) -> Estimate:
    """An estimate from an amended frame, as one of the frame itself. The residuals stay."""
    if estimate.frame is frame:
        return estimate
    return estimate.amended(frame=frame, fitted=estimate.fitted + np.nan_to_num(frame.values - estimate.frame.values))
