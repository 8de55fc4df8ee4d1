"""Simulating a grid that differs from its file, and meters that are steadily wrong."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tieline.arrays import objects
from tieline.errors import InputError, listed
from tieline.grid.model import Buses, Grid, parse_label
from tieline.measurements.meters import MeterType
from tieline.model_errors import FindingKind
from tieline_orchestrator.simulation.bad_meters import bad_meter
from tieline_orchestrator.simulation.meter_plans import MeterPlan
from tieline_orchestrator.simulation.scenario import Sample, Scenario, simulate

_ANGLES = MeterType.VA, MeterType.IA
FORMS = {
    FindingKind.SWITCH: "switch:BRANCH",
    FindingKind.TAP: "tap:BRANCH:PERCENT",
    FindingKind.IMPEDANCE: "impedance:BRANCH:PERCENT",
    FindingKind.BUS_SPLIT: "bus-split:BUS:BRANCH,BRANCH",
    FindingKind.ANGLE_OFFSET: "angle-offset:BUS:DEGREES",
    FindingKind.BIAS: "bias:METER:DEVIATIONS",
}


class Mistake(NamedTuple):
    """From a frame on, the truth differs from the file."""

    kind: FindingKind
    at: int  # the branch, the bus or the meter
    size: float = 0.0  # in the unit of its form
    section: tuple[int, ...] = ()  # the branches that leave a split bus, with nothing else on their part
    frame: int = 0


def parse_mistake(grid: Grid, plan: MeterPlan, text: str, frames: int) -> Mistake:
    """One of the `FORMS`, perhaps with @FRAME after it."""
    form, at_sign, frame = text.rpartition("@")
    form, frame = (form, frame) if at_sign and frame.isdecimal() else (text, "0")
    word, _, rest = form.partition(":")
    if word not in FORMS:
        raise InputError(f"--mistake {text}: the forms are {listed(list(FORMS.values()))}, perhaps with @FRAME.")
    if int(frame) >= frames:
        raise InputError(f"--mistake {text}: the frames are 0 to {frames - 1}.")
    try:
        return _parsed(grid, plan, FindingKind(word), rest)._replace(frame=int(frame))
    except InputError as error:
        raise InputError(f"--mistake {text}: {str(error).removeprefix('--bad-meter: ')}") from None
    except ValueError:
        raise InputError(f"--mistake {text}: write it as {FORMS[FindingKind(word)]}.") from None


def _parsed(grid: Grid, plan: MeterPlan, kind: FindingKind, rest: str) -> Mistake:
    if kind == FindingKind.SWITCH:
        return Mistake(kind, _branch(grid, rest))
    element, last = rest.rsplit(":", 1)
    if kind == FindingKind.BUS_SPLIT:
        bus, section = (
            grid.bus_index.get(parse_label(element), -1),
            tuple(_branch(grid, one) for one in last.split(",")),
        )
        if not (grid.branches.ends()[list(section)] == bus).any(axis=1).all():
            raise InputError(f"not all of those branches end at a bus {element}.")
        return Mistake(kind, bus, section=section)
    if not math.isfinite(size := float(last)) or (size <= -100 and kind in (FindingKind.TAP, FindingKind.IMPEDANCE)):
        raise ValueError
    if kind == FindingKind.BIAS:
        return Mistake(kind, bad_meter(plan, element, size).meter, size)
    if kind != FindingKind.ANGLE_OFFSET:
        return Mistake(kind, _branch(grid, element), size)
    if (bus := grid.bus_index.get(parse_label(element), -1)) not in plan.meters.bus[plan.meters.of_type(*_ANGLES)]:
        raise InputError(f"no angle is read at a bus {element}.")
    return Mistake(kind, bus, size)


def _branch(grid: Grid, text: str) -> int:
    found = np.flatnonzero((grid.branches.numbers.astype(str) == text) | ((grid.branches.names == text) & bool(text)))
    if len(found) != 1:
        raise InputError(f"{text!r} is not the row or the name of one branch.")
    return int(found[0])


def _truth(grid: Grid, plan: MeterPlan, mistakes: Sequence[Mistake]) -> tuple[Grid, MeterPlan]:
    """The real grid, in which a split bus's other part comes last, and where the meters really are."""
    buses, branches, bus = grid.buses, grid.branches.take(np.arange(len(grid.branches))), plan.meters.bus.copy()
    for kind, at, size, section, _ in mistakes:
        if kind == FindingKind.SWITCH:
            branches.closed[at] = not branches.closed[at]
        elif kind == FindingKind.TAP:
            branches.ratio[at] *= 1 + size / 100
        elif kind == FindingKind.IMPEDANCE:
            branches.impedance.imag[at] *= 1 + size / 100
        elif kind == FindingKind.BUS_SPLIT:
            for ends in (branches.from_bus, branches.to_bus):
                ends[[branch for branch in section if ends[branch] == at]] = len(buses)
            bus[(bus == at) & np.isin(plan.meters.branch, section)] = len(buses)
            voltage = {name: getattr(buses, name)[[at]] for name in ("base_kv", "vm", "va")}
            buses = Buses.joined([buses, Buses.labelled(objects([f"{buses.labels[at]}'"]), **voltage)])
    return replace(grid, buses=buses, branches=branches), plan._replace(meters=replace(plan.meters, bus=bus))


def _misread(grid: Grid, plan: MeterPlan, sample: Sample, mistakes: Sequence[Mistake]) -> Sample:
    """Switches report what the file says."""
    meters, values = plan.meters, sample.frame.values.copy()
    for kind, at, size, *_ in mistakes:
        if kind == FindingKind.SWITCH:
            values[(meters.types == MeterType.STATUS) & (meters.branch == at)] = grid.branches.closed[at]
        elif kind == FindingKind.BIAS:
            values[at] += size * plan.stds[at]
        elif kind == FindingKind.ANGLE_OFFSET:
            values[(meters.bus == at) & meters.of_type(*_ANGLES)] += math.radians(size)
    return sample._replace(frame=replace(sample.frame, values=values), truth=sample.truth[: len(grid.buses)])


def simulate_mistakes(grid: Grid, plan: MeterPlan, scenario: Scenario, mistakes: Sequence[Mistake]) -> Iterator[Sample]:
    """The scenario, in which each frame has the mistakes that have begun by then."""
    stages = {
        start: [one for one in mistakes if one.frame <= start]
        for start in sorted({0, *(one.frame for one in mistakes)})
    }
    runs = [simulate(*_truth(grid, plan, begun), scenario) for begun in stages.values()]
    for frame, samples in enumerate(zip(*runs, strict=True)):
        stage = sum(start <= frame for start in stages) - 1
        yield _misread(grid, plan, samples[stage], list(stages.values())[stage])
