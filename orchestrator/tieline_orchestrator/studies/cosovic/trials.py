"""The thesis's random sets of meters, and estimators run on them in one area."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tieline.area import Area, whole_area
from tieline.arrays import Floats, Ints
from tieline.estimates import BusStatus, Estimate
from tieline.estimators.base import AreaEstimator
from tieline.estimators.registry import find_algorithm
from tieline.exchange.inline import InlineNetwork, alone
from tieline.formats.grids.any_format import read_grid
from tieline.measurements.meters import Frame, MeterType
from tieline_orchestrator.simulation.meter_plans import MeterPlan, MeterSet, plan_of
from tieline_orchestrator.simulation.scenario import Instruments, Scenario, true_states

LEGACY_STD, PMU_STD = 1e-2, 1e-5
# A current that is lost in its meter's noise has no derivative worth the name, and gets no meter.
_LEAST_CURRENT = 3 * LEGACY_STD


def estimator(name: str, area: Area, **settings: object) -> Any:
    """An algorithm's program for an area that is the whole grid."""
    algorithm = find_algorithm(name)
    checked = algorithm.settings(settings)
    return algorithm.estimator(alone(algorithm.estimator.prepare(area, checked)), checked)


def solve(program: AreaEstimator[Any], frame: Frame) -> Estimate:
    """One complete estimate."""
    return InlineNetwork().run({"": program.assessed_step(frame)})[""]


class Trial(NamedTuple):
    """An observable set of meters, legacy ones first, with its readings and their direct estimate."""

    area: Area
    frame: Frame
    exact: Floats
    legacy: int
    direct: Any
    optimum: Estimate


class Bench:
    """A grid at its power flow, with every meter that it could have."""

    def __init__(self, case: str, *, dc: bool = False) -> None:
        self.grid = grid = read_grid(case)
        self._dc, buses, ends = dc, np.arange(len(grid.buses)), grid.branches.ends().ravel()
        branch = np.arange(len(ends)) // 2
        at_bus = (MeterType.P, MeterType.VA) if dc else (MeterType.VM, MeterType.P, MeterType.Q)
        at_end = (MeterType.P,) if dc else (MeterType.P, MeterType.Q, MeterType.IM)
        legacy = [
            MeterSet(dict.fromkeys(at_bus, LEGACY_STD), buses),
            MeterSet(dict.fromkeys(at_end, LEGACY_STD), ends, branch),
        ]
        phasors = [
            MeterSet({MeterType.VM: PMU_STD, MeterType.VA: PMU_STD}, buses),
            MeterSet({MeterType.IM: PMU_STD, MeterType.IA: PMU_STD}, ends, branch),
        ]
        self.plan = plan = plan_of(grid, legacy + phasors)
        self.exact = Instruments(grid, plan, Scenario()).exact(next(true_states(grid, Scenario())))
        is_pmu = plan.stds == PMU_STD
        plan.meters.devices[is_pmu] = "pmu"
        faint = (plan.meters.types == MeterType.IM) & (self.exact < _LEAST_CURRENT)
        faint |= np.roll(faint, 1) & (plan.meters.types == MeterType.IA)
        self._legacy, self._phasors = np.flatnonzero(~is_pmu & ~faint), np.flatnonzero(is_pmu & ~faint)

    def trial(self, rows: Ints, stds: Floats, random: np.random.Generator) -> Trial:
        """These meters, read with noise."""
        plan = MeterPlan(self.plan.meters.take(rows), stds)
        plan.meters.rows[:] = np.arange(len(rows))
        area, exact = whole_area(self.grid, plan.meters), self.exact[rows]
        frame = Frame(exact + stds * random.standard_normal(len(rows)), stds)
        direct = estimator("dc" if self._dc else "wls", area, reference="fixed")
        return Trial(area, frame, exact, int(np.isin(rows, self._legacy).sum()), direct, solve(direct, frame))

    def trials(self, count: int, redundancy: int, pmus: int, seed: int) -> Iterator[Trial]:
        """Random sets with this many legacy meters per unknown. One that has no direct estimate is drawn again."""
        size, random = len(self.grid.buses), np.random.default_rng([seed, redundancy])
        wanted = min(redundancy * (size - 1 if self._dc else 2 * size - 1), len(self._legacy))
        while count:
            sites = np.isin(self.plan.meters.bus[self._phasors], random.choice(size, pmus, replace=False))
            rows = np.concatenate([np.sort(random.choice(self._legacy, wanted, replace=False)), self._phasors[sites]])
            trial = self.trial(rows, self.plan.stds[rows], random)
            if trial.optimum.converged and np.all(trial.optimum.bus_status == BusStatus.OK):
                count -= 1
                yield trial
