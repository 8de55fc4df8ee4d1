"""A simulation in stages, each with the operations and mistakes that have begun by its first frame."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats, objects
from tieline.errors import InputError
from tieline.grid.equipment import Nodes
from tieline.grid.model import Buses, Grid
from tieline.measurements.meters import MeterType
from tieline.model_errors import POSITION, FindingKind
from tieline.stations.operation import Lineup, Taps, as_operated
from tieline_orchestrator.simulation.meter_plans import MeterPlan
from tieline_orchestrator.simulation.mistakes import ANGLES, Mistake, Operation, check_position
from tieline_orchestrator.simulation.scenario import Instruments, Sample, Scenario, load_levels, simulate, true_states


class Stage(NamedTuple):
    """The real grid, in which a split bus's other part comes last, and where the meters really are."""

    start: int
    grid: Grid
    plan: MeterPlan
    size: int  # the number of buses in the file
    reports: Floats  # per meter: the status or position that it gives, or else NaN
    offsets: Floats

    def misread(self, sample: Sample) -> Sample:
        """A sample of the real grid, as the meters give it."""
        values = np.where(np.isnan(self.reports), sample.frame.values + self.offsets, self.reports)
        return sample._replace(frame=replace(sample.frame, values=values), truth=sample.truth[: self.size])


def stages_of(
    grid: Grid, plan: MeterPlan, mistakes: Sequence[Mistake] = (), operations: Sequence[Operation] = ()
) -> list[Stage]:
    """In the order of their first frames."""
    meters, stages = plan.meters, []
    given = Lineup(grid.branches.closed, np.full(len(meters), np.nan))
    if grid.equipment is not None:
        given.settings[meters.types == MeterType.TAP] = Taps(grid, meters).given()
    for start in sorted({0, *(one.frame for one in mistakes), *(one.frame for one in operations)}):
        reported = given.after(one.move for one in sorted(operations, key=lambda one: one.frame) if one.frame <= start)
        begun, reports = [one for one in mistakes if one.frame <= start], reported.settings.copy()
        is_status = meters.types == MeterType.STATUS
        reports[is_status] = reported.closed[meters.branch[is_status]]
        real = _truth(_operated(grid, plan, reported, begun), plan, begun)
        stages.append(Stage(start, *real, len(grid.buses), reports, _offsets(plan, begun)))
    return stages


def _operated(grid: Grid, plan: MeterPlan, reported: Lineup, mistakes: Sequence[Mistake]) -> Grid:
    closed, positions = reported.after([])
    for kind, at, size, *_ in mistakes:
        if kind == FindingKind.SWITCH:
            closed[at] = not closed[at]
        elif kind == POSITION:
            positions[at] += size
            try:
                check_position(grid, plan, at, positions[at])
            except InputError as error:
                raise InputError(f"--mistake: {error}") from None
    operated = as_operated(grid, plan.meters, positions)
    return replace(operated, branches=replace(operated.branches, closed=closed))


def _truth(grid: Grid, plan: MeterPlan, mistakes: Sequence[Mistake]) -> tuple[Grid, MeterPlan]:
    buses, branches, bus = grid.buses, grid.branches.take(np.arange(len(grid.branches))), plan.meters.bus.copy()
    for kind, at, size, section, _ in mistakes:
        if kind == FindingKind.TAP:
            branches.ratio[at] *= 1 + size / 100
        elif kind == FindingKind.IMPEDANCE:
            branches.impedance.imag[at] *= 1 + size / 100
        elif kind == FindingKind.BUS_SPLIT:
            for ends in (branches.from_bus, branches.to_bus):
                ends[[branch for branch in section if ends[branch] == at]] = len(buses)
            bus[(bus == at) & np.isin(plan.meters.branch, section)] = len(buses)
            voltage = {name: getattr(buses, name)[[at]] for name in ("base_kv", "vm", "va")}
            buses = Buses.joined([buses, Buses.labelled(objects([f"{buses.labels[at]}'"]), **voltage)])
    if equipment := grid.equipment:
        parts = Nodes.apart(len(buses) - len(grid.buses), len(grid.buses))
        equipment = replace(equipment, nodes=Nodes.joined([equipment.nodes, parts]))
    real = replace(grid, buses=buses, branches=branches, equipment=equipment)
    return real, plan._replace(meters=replace(plan.meters, bus=bus))


def _offsets(plan: MeterPlan, mistakes: Sequence[Mistake]) -> Floats:
    meters, offsets = plan.meters, np.zeros(len(plan.meters))
    for kind, at, size, *_ in mistakes:
        if kind == FindingKind.BIAS:
            offsets[at] += size * plan.stds[at]
        elif kind == FindingKind.ANGLE_OFFSET:
            offsets[(meters.bus == at) & meters.of_type(*ANGLES)] += math.radians(size)
    return offsets


def _current(stages: Sequence[Stage], frame: float) -> int:
    return max(sum(stage.start <= frame for stage in stages) - 1, 0)


def simulate_mistakes(
    grid: Grid, plan: MeterPlan, scenario: Scenario, mistakes: Sequence[Mistake], operations: Sequence[Operation] = ()
) -> Iterator[Sample]:
    """The scenario, frame by frame. Loads and noise are the same in every stage."""
    stages = stages_of(grid, plan, mistakes, operations)
    for frame, samples in enumerate(zip(*(simulate(one.grid, one.plan, scenario) for one in stages), strict=True)):
        stage = _current(stages, frame)
        yield stages[stage].misread(samples[stage])


class Course:
    """A scenario without end, whose time is counted in its frames. A stage lasts until the next.

    The state moves evenly from each power flow to the next, and at the end back again.
    """

    def __init__(self, stages: Sequence[Stage], scenario: Scenario) -> None:
        self._stages = stages
        self._states = [list(true_states(stage.grid, scenario)) for stage in stages]
        self._levels = [list(load_levels(stage.grid, scenario)) for stage in stages]
        self._instruments = [Instruments(stage.grid, stage.plan, scenario) for stage in stages]

    def state(self, frame: float, turn: float = 0.0) -> Floats:
        """The (vm, va) of the real grid's buses, with all angles turned by so much."""
        state = _between(self._states[_current(self._stages, frame)], frame)
        state[:, 1] += turn
        return state

    def sample(self, frame: float, turn: float = 0.0, time: datetime | None = None) -> Sample:
        """The readings in that state."""
        at = _current(self._stages, frame)
        sample = self._instruments[at].read(self.state(frame, turn), time, _between(self._levels[at], frame))
        return self._stages[at].misread(sample)


def _between(rows: Sequence[Floats], frame: float) -> Floats:
    last = len(rows) - 1
    place = last - abs(frame % (2 * last) - last) if last else 0.0
    before, after = rows[math.floor(place)], rows[math.ceil(place)]
    return before + place % 1 * (after - before)
