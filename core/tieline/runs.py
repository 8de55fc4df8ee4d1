"""A plan for a run, and running one with all areas in this thread."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat, tee
from typing import Any

from tieline.analysis.plausibility import vetted
from tieline.area import Area, split, whole_area
from tieline.compiled import working_clock
from tieline.errors import InputError
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator, Settings
from tieline.estimators.registry import Algorithm, find_algorithm
from tieline.estimators.switched.estimator import SwitchedEstimator
from tieline.estimators.switched.forming import tried
from tieline.exchange.inline import Conditions, InlineNetwork, alone
from tieline.exchange.messages import Steps
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, Meters


@dataclass(frozen=True, eq=False)
class Plan:
    """An algorithm, its settings, and the areas that will run it."""

    algorithm: Algorithm
    settings: Settings
    areas: Sequence[Area]

    @property
    def round_bound(self) -> int:
        """The diameter of the message tree."""
        return max(area.tree.diameter for area in self.areas)

    def estimator(self, area: Area) -> AreaEstimator[Any]:
        """A new program for one area."""
        if area.grid.equipment is not None:
            return SwitchedEstimator(area, self.settings, self.algorithm.estimator)
        return self.algorithm.estimator.create(area, self.settings)

    def check(self, area: Area) -> None:
        """Refuse an area that cannot work, whatever its neighbours are. One with equipment is left to `prepare`."""
        if area.grid.equipment is None:
            self.algorithm.estimator.check(area, self.settings)

    def prepare(self, area: Area) -> Steps[Area]:
        """Let the algorithm settle with the neighbours what it needs. With equipment, that is only a trial."""
        if area.grid.equipment is not None:
            return tried(area, self.algorithm.estimator, self.settings)
        return self.algorithm.estimator.prepare(area, self.settings)

    def centralized(self, grid: Grid, meters: Meters, partition: Partition) -> "Plan":
        """The same problem given to one area that sees everything."""
        return _prepared(self.algorithm, self.settings, grid, [whole_area(grid, meters, partition)])


def make_plan(
    grid: Grid,
    meters: Meters,
    partition: Partition,
    algorithm: str = "wls",
    settings: Mapping[str, object] | None = None,
) -> Plan:
    """Split the grid, and refuse a choice that cannot work on it."""
    chosen = find_algorithm(algorithm)
    checked = chosen.settings(settings or {})
    return _prepared(chosen, checked, grid, split(grid, meters, partition, all_ties=checked.suspects_model))


def _prepared(algorithm: Algorithm, settings: Settings, grid: Grid, areas: Sequence[Area]) -> Plan:
    """Give each area its rows of the user's tables, and let the areas prepare among themselves."""
    estimator = algorithm.estimator
    if algorithm.learned:
        from tieline.estimators.learned.areas import region_areas

        areas = region_areas(grid, areas)
    tables, plan = estimator.read_tables(grid, settings), Plan(algorithm, settings, areas)
    for area in areas:
        plan.check(area)

    def prepare(area: Area) -> Steps[Area | InputError]:
        rows = area.grid.buses.rows[: area.own]
        try:
            return (yield from plan.prepare(area.attached({name: one[rows] for name, one in tables.items()})))
        except InputError as refusal:
            return refusal

    outcomes = InlineNetwork().run({area.name: prepare(area) for area in areas}).values()
    if refusals := [str(outcome) for outcome in outcomes if isinstance(outcome, InputError)]:
        # What several areas say alike, such as the cure, stands once, where the last of them says it.
        sentences = re.split(r"(?<=\.) ", " ".join(refusals))
        raise InputError(" ".join(reversed(dict.fromkeys(reversed(sentences)))))
    return Plan(algorithm, settings, [outcome for outcome in outcomes if isinstance(outcome, Area)])


@dataclass(frozen=True, eq=False)
class Report:
    """An area's estimate of one frame, and what it cost."""

    estimate: Estimate
    seconds: float
    bytes_sent: int
    # A replaying node says where it was in the tree, which an operator's bundle cannot tell.
    tree_neighbours: tuple[str, ...] = ()
    round_bound: int = 0


class InlineRun:
    """Every area's program, driven inline."""

    def __init__(self, plan: Plan, conditions: Conditions | None = None) -> None:
        self.plan = plan
        self.network = InlineNetwork(conditions)
        self.estimators = [plan.estimator(area) for area in plan.areas]

    def paced(self, frames: Iterable[Frame]) -> Iterator[Sequence[Frame]]:
        """For each frame to estimate, every area's part of it."""
        if len(self.estimators) == 1:
            return zip(self.estimators[0].pacer().paced(frames))
        streams = [
            estimator.pacer().paced(map(Frame.take, copy, repeat(estimator.area.meters.rows)))
            for estimator, copy in zip(self.estimators, tee(frames, len(self.estimators)), strict=True)
        ]
        return zip(*streams, strict=True)

    def step(self, frames: Sequence[Frame]) -> list[Estimate]:
        """Estimate one frame, leaving for `assess` what can wait."""
        if len(frames) == len(self.estimators) == 1:  # on a small grid, the general way would add a few percent
            return [vetted(alone(self.estimators[0].step(frames[0])))]
        return self._drive(estimator.step(frame) for estimator, frame in zip(self.estimators, frames, strict=True))

    def assess(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """Add the deviations of the state and the normalized residuals to the estimates of the last step."""
        if len(estimates) == len(self.estimators) == 1:
            return [alone(self.estimators[0].assess(estimates[0]))]
        return self._drive(estimator.assess(part) for estimator, part in zip(self.estimators, estimates, strict=True))

    def with_power_deviations(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """After `assess`: with those of the flows and injections."""
        return [one.with_power_deviations(part) for one, part in zip(self.estimators, estimates, strict=True)]

    def reports(self, frames: Iterable[Frame]) -> Iterator[list[Report]]:
        """Every area's complete report, frame by frame."""
        for parts in self.paced(frames):
            self.network.bytes_sent.clear()
            began = working_clock()
            estimates = self._drive(one.assessed_step(part) for one, part in zip(self.estimators, parts, strict=True))
            seconds, sent = working_clock() - began, self.network.bytes_sent
            estimates = self.with_power_deviations(estimates)
            yield [
                Report(part, seconds, sent[area.name]) for area, part in zip(self.plan.areas, estimates, strict=True)
            ]

    def _drive(self, programs: Iterable[Steps[Estimate]]) -> list[Estimate]:
        if len(self.estimators) == 1:
            return [vetted(alone(*programs))]
        named = dict(zip((area.name for area in self.plan.areas), programs, strict=True))
        return [vetted(estimate) for estimate in self.network.run(named).values()]
