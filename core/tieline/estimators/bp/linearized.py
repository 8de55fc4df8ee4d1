"""Least squares by belief propagation on a model's tangent, and the test for bad data on its messages."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from tieline.analysis.bad_data import threshold_in, worst_meter
from tieline.area import Area
from tieline.arrays import Floats
from tieline.estimates import Estimate, MeterStatus
from tieline.estimators.bp.convergence import Radius, diagnosis, spectral_radius
from tieline.estimators.bp.failures import Failure
from tieline.estimators.bp.frames import Propagation
from tieline.estimators.bp.graph import Motion
from tieline.estimators.bp.schedule import FINEST, End
from tieline.estimators.bp.settings import LinearizedSettings, Schedule
from tieline.exchange.inline import InlineNetwork
from tieline.exchange.messages import Steps
from tieline.measurements.meters import Frame

_MOST_STEPS = 100
# An estimate that rounding alone could leave further than this from the optimum is refused.
_TRUSTED = 5e-7

TangentSettings = TypeVar("TangentSettings", bound=LinearizedSettings)


def _moved_less(limit: float, motion: Motion, _iterations: int) -> float:
    return motion.over(limit)


class Linearized(Propagation[TangentSettings]):
    """An outer loop linearizes, and an inner one passes messages until they move by less than a limit."""

    def __init__(self, area: Area, settings: TangentSettings) -> None:
        super().__init__(area, settings)
        self._memory: float | None = None
        # Far from the solution, current phasors are read in rectangular form and lone ammeters not at all.
        self.coarse = False

    @abstractmethod
    def linearize(self) -> None:
        """Give the graph the model's tangent at the present state."""

    def inner_rule(self, step: int) -> tuple[float, int | None]:
        """For an outer step: the motion at which its inner loop stops, and the most iterations that it takes."""
        return 0.0, None

    def step(self, frame: Frame) -> Steps[Estimate]:
        estimate = yield from super().step(frame)
        return (yield from self._clean(estimate)) if self.settings.bad_data else estimate

    def converge(self) -> Steps[Failure | None]:
        scheduler, tolerance = self.scheduler, self.settings.tolerance
        self.coarse = self.is_cold and self.topology.has_currents
        self._memory = None if self.is_reweighed or self.is_cold else self._memory
        steps = solved = 0
        while scheduler.left > 0 and solved < _MOST_STEPS:
            finest = max(tolerance / max(self._memory or 0, 100), FINEST)
            limit, most = self.inner_rule(steps)
            self.linearize()
            self.anchor()
            if self.is_new:
                yield from scheduler.begin(self.graph)
                self.is_new = False
            end = yield from scheduler.run(self.graph, partial(_moved_less, max(limit, finest)), most)
            if end == End.DIVERGED:
                return Failure.DIVERGED
            steps, solved = steps + 1, solved + (end == End.SETTLED)
            moved = yield from self.advance(self.graph)
            if self.coarse:
                self.coarse = moved > 1e-2
            elif end == End.SETTLED and moved < tolerance and scheduler.motion.means < finest:
                if self._memory is None:
                    end, self._memory = yield from scheduler.memory(self.graph)
                    if end != End.SETTLED or self._memory * FINEST > max(tolerance, _TRUSTED):
                        return Failure.DIVERGED if end == End.DIVERGED else Failure.STUCK
                    if finest > max(tolerance / self._memory, FINEST):
                        continue
                return None
        return Failure.SLOW if scheduler.left <= 0 else Failure.WANDERING

    def suspicion(self) -> Floats:
        """After a step: each meter's score in the test for bad data, or NaN if it cannot be dropped."""
        return np.where(self.frame.stds > 0, self.ports.by_meter(self.verdicts.suspicion), np.nan)

    def _clean(self, estimate: Estimate) -> Steps[Estimate]:
        """Drop the reading whose message disagrees most with the estimate, until none is above the threshold."""
        frame, dropped, turn = estimate.frame, list[tuple[int, int]](), 0
        present = self.readable(~np.isnan(frame.values))
        while estimate.converged:
            scores = np.where(estimate.meter_status == MeterStatus.OK, self.suspicion(), np.nan)
            suspect = yield from worst_meter(self.area, scores)
            if not suspect.score > (self.settings.threshold or threshold_in(self.area, suspect.tested)):
                break
            if suspect.meter is not None:
                present = present.copy()
                present[suspect.meter] = False
                dropped.append((turn, suspect.meter))
            turn, spent = turn + 1, estimate.iterations
            self.scheduler.iterations = 0
            estimate = yield from self.solve(frame, present)
            estimate = replace(estimate, iterations=spent + estimate.iterations)
        if not dropped or not estimate.converged:
            return estimate
        meters = np.array(dropped)[:, 1]
        self.reading = np.nan_to_num(self.ports.by_port(frame.values))
        estimate.meter_status[meters] = MeterStatus.BAD
        estimate.fitted[meters] = (frame.values - self.ports.by_meter(self.residual()))[meters]
        return replace(estimate, dropped=np.array(dropped))

    @classmethod
    def diagnose(cls, area: Area, frame: Frame, settings: TangentSettings) -> Mapping[str, str | float]:
        """Whether the messages can converge on this frame, with either schedule. `area` is the whole grid."""
        radii = cls(area, settings).spectral_radii(frame)
        return diagnosis(radii, settings) if radii else {"messages": "cannot tell which buses the meters determine"}

    def spectral_radii(self, frame: Frame) -> dict[Schedule, Radius]:
        """For an area that is the whole grid: each schedule's largest radius over the states of `probes`."""
        if InlineNetwork().run({"": self.open(frame, self.readable(~np.isnan(frame.values)))})[""]:
            return {}
        found: dict[Schedule, list[Radius]] = {schedule: [] for schedule in Schedule}
        for probe in self.probes():
            self.state, self.coarse = probe
            for schedule, radii in found.items():
                self.linearize()
                self.anchor()
                self.graph.damp(self.settings.damping(schedule))
                radii.append(spectral_radius(self.graph))
        self.graph.damp(self.settings.damping())
        self.restart()
        return {schedule: max(radii) for schedule, radii in found.items()}

    def probes(self) -> list[tuple[Floats, bool]]:
        """States whose tangents stand for all that the outer loop will meet, and whether each is `coarse`."""
        return [(self.state, self.topology.has_currents)]
