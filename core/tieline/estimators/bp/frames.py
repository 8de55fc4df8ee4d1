"""From a frame to an estimate: the steps that the three methods share."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from tieline.analysis.phase_drift import AngleMeters, by_bus
from tieline.analysis.topology import Topology
from tieline.area import Area
from tieline.arrays import Array, Bools, Floats, wrapped
from tieline.estimates import Estimate, MeterStatus
from tieline.estimators.base import AreaEstimator
from tieline.estimators.bp.deviations import deviations
from tieline.estimators.bp.failures import Failure, describe
from tieline.estimators.bp.floating import PropagatedAnalysis
from tieline.estimators.bp.graph import FactorGraph
from tieline.estimators.bp.readings import Verdicts, variances_of, verdicts
from tieline.estimators.bp.schedule import End, Scheduler
from tieline.estimators.bp.settings import PropagationSettings, Start
from tieline.estimators.least_squares.iteration import LargestStep
from tieline.estimators.least_squares.settings import Reference
from tieline.exchange.collectives import all_reduce, sum_by_bus
from tieline.exchange.components import sum_over_components
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea, Max
from tieline.grid.model import BusType
from tieline.measurements.functions import VOLTAGE
from tieline.measurements.meters import Frame
from tieline.measurements.ports import Ports

# The thesis's variances of a slack and a virtual factor, and the least margin by which they outdo any reading.
_SLACK, _VIRTUAL, _MARGIN = 1e-60, 1e60, 1e20
# A turn by more than this (radians) is quicker with new messages than through the old ones.
_WORTH_TURNING = 0.05
_MAGNITUDES = 0.1, 3.0

FrameSettings = TypeVar("FrameSettings", bound=PropagationSettings)


@declared
class GraphChanges(NamedTuple):
    """Whether a frame's meters or deviations are new, and the range of its variances."""

    topology: AnyArea
    deviations: AnyArea
    largest_variance: Max
    largest_precision: Max


class Propagation(AreaEstimator[FrameSettings]):
    """Each frame on its own. The last frame's messages are only the start of the iteration."""

    parts: ClassVar[tuple[int, ...]] = (0, 1)  # the unknowns among a bus's (vm, va)

    def __init__(self, area: Area, settings: FrameSettings) -> None:
        super().__init__(area, settings)
        self.ports, self.scheduler = Ports(area.grid, area.meters), Scheduler(area, self.parts, settings)
        self._angle_meters = AngleMeters(area.meters)
        self.analysis = self._new_analysis()
        self._stds: Floats = np.zeros(0)
        self.state = np.zeros((0, 2))
        self.is_cold = True  # there is no state to go on from
        self.is_reweighed = True

    @abstractmethod
    def converge(self) -> Steps[Failure | None]:
        """Move `state` to the estimate of the open frame, and leave the graph linearized there."""

    @abstractmethod
    def residual(self) -> Floats:
        """Per port and row, the reading minus its value in the present state."""

    def readable(self, present: Bools) -> Bools:
        """Of the readings that are present, those that the model can use."""
        return present

    def pattern(self) -> Bools:
        """Which derivatives the model has, per term."""
        ports = self.ports
        depends = ports.admittance != 0
        depends[ports.groups.starts[:-1]] = True
        is_voltage = ports.per_term(ports.family == VOLTAGE)[:, None, None]
        return np.where(is_voltage, np.eye(2, dtype=bool), depends[:, None, None])

    def new_graph(self, rows: Bools) -> FactorGraph:
        """The factor graph of these readings."""
        return FactorGraph(self.area, self.ports, self.scheduler.border, rows, self.pattern(), self.settings.damping())

    def step(self, frame: Frame) -> Steps[Estimate]:
        self.scheduler.new_frame()
        return (yield from self.solve(frame, self.readable(~np.isnan(frame.values))))

    def restart(self) -> None:
        self.is_cold = True

    def snapshot(self) -> Mapping[str, Array]:
        return self.analysis.switches.snapshot()

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self.analysis.switches.resume(snapshot)

    def solve(self, frame: Frame, present: Bools) -> Steps[Estimate]:
        """Estimate from the marked readings of a frame."""
        failure = (yield from self.open(frame, present)) or (yield from self.converge())
        self.is_cold = failure is not None
        return self._failed(failure) if failure else self._estimate()

    def open(self, frame: Frame, present: Bools) -> Steps[Failure | None]:
        """Make a frame the current one. Afterwards `is_new` says whether the graph still needs its first messages."""
        self.frame = frame
        stds = np.where(present, frame.stds, 1.0)
        variances, changed = variances_of(stds), self.analysis.notice(frame, present)
        extremes = float(variances.max(initial=1)), float(1 / variances.min(initial=1))
        own = GraphChanges(changed, not np.array_equal(stds, self._stds), *extremes)
        changed, reweighed, vaguest, sharpest = yield from all_reduce(self.area.group, own)
        self._stds, self.is_reweighed = stds, bool(changed or reweighed)
        self._slack, self._virtual = min(_SLACK, 1 / (_MARGIN * sharpest)), max(_VIRTUAL, _MARGIN * vaguest)
        if changed:
            self.topology: Topology = yield from self.analysis.update()
            if (end := self.analysis.end) != End.SETTLED:
                snapshot, self.analysis = self.snapshot(), self._new_analysis()
                self.restore(snapshot)
                return Failure.OBSERVABILITY if end == End.DIVERGED else Failure.SLOW
            self.is_cold |= not self.topology.continues
            self.graph = self.new_graph(self.ports.by_port(self.topology.used, blank=False))
        rows = self.graph.rows
        self.reading = np.where(rows, self.ports.by_port(frame.values), 0.0)
        self.variance = np.where(rows, self.ports.by_port(variances), np.inf)
        self.is_new = self.is_cold or bool(changed)
        if self.is_cold:
            self.state = yield from self._start()
        turned = yield from self._turn()
        self.is_new |= turned
        return None

    def anchor(self) -> None:
        """Put the slack and virtual factors at the present state."""
        self.graph.anchor(self.state, self.topology.fixed, self._slack, self._virtual)

    def advance(self, graph: FactorGraph) -> Steps[float]:
        """Take a graph's marginals for the state, and return the whole grid's largest step."""
        state = self.state.copy()
        state[:, list(self.parts)] = graph.means
        state[self.topology.fixed] = self.state[self.topology.fixed]
        step = np.abs(state - self.state).max()
        # A rough first step must not leave the range in which the model makes sense.
        state[:, 0] = np.clip(state[:, 0], *_MAGNITUDES)
        self.state = state
        return (yield from all_reduce(self.area.group, LargestStep(float(step)))).size

    def _new_analysis(self) -> PropagatedAnalysis:
        fixed = self.settings.reference == Reference.FIXED
        return PropagatedAnalysis(self.area, self.ports, self.scheduler, fixed_reference=fixed)

    def _start(self) -> Steps[Floats]:
        """The grid file's voltages, or 1 pu at the angle of each island's reference bus."""
        grid, group = self.area.grid, self.area.group
        buses, state = grid.buses, np.ones((len(grid.buses), 2))
        if self.settings.start == Start.GRID:
            stored = yield from sum_by_bus(group, np.column_stack([buses.vm, buses.va])[: self.area.own])
            stored[stored[:, 0] <= 0, 0] = 1
            state[:, list(self.parts)] = stored[:, list(self.parts)]
        else:
            angle = np.where(self.topology.islands.root & (buses.types == BusType.REFERENCE), buses.va, 0.0)
            ends = grid.branches.ends()[self.topology.closed]
            state[:, 1] = yield from sum_over_components(group, ends, angle)
        return state

    def _turn(self) -> Steps[bool]:
        """Turn each island to fit its angle readings, and say whether any turned far."""
        islands = self.topology.islands
        if not islands.drifting_count:
            return False
        sums = yield from all_reduce(self.area.group, self._angle_meters.sums(islands, self.frame, self.state[:, 1]))
        angle = np.array(sums.angles())
        angle *= self.is_cold | (np.abs(angle) > _WORTH_TURNING)
        is_fixed = islands.referenced & (self.settings.reference == Reference.FIXED)
        self.state[:, 1] += by_bus(islands, angle) * ~is_fixed
        return bool(angle.any())

    def _failed(self, failure: Failure) -> Estimate:
        """No number of an iteration that did not converge may pass for an estimate."""
        count, scheduler = len(self.area.meters), self.scheduler
        return Estimate(
            frame=self.frame,
            state=np.full((len(self.area.grid.buses), 2), np.nan),
            bus_status=self.topology.bus_status,
            closed=self.topology.closed,
            fitted=np.full(count, np.nan),
            meter_status=np.full(count, MeterStatus.UNUSED, np.uint8),
            objective=0.0,
            degrees_of_freedom=0,
            converged=False,
            iterations=scheduler.iterations,
            rounds=scheduler.rounds,
            warnings=(describe(failure, scheduler.iterations, self.settings),),
        )

    def _estimate(self) -> Estimate:
        topology, ports, own, residual = self.topology, self.ports, self.area.own, self.residual()
        self.verdicts: Verdicts = verdicts(self.graph, residual)
        state = self.state.copy()
        std, warnings = deviations(self.area, self.graph, topology.fixed)
        state[:, 1] = np.where(topology.islands.synchronized, wrapped(state[:, 1]), state[:, 1])
        state[~topology.seen] = std[~topology.seen] = np.nan
        # Nothing but a virtual factor is left to check a critical reading.
        critical = ports.by_meter(self.verdicts.doubt) > self._virtual / math.sqrt(_MARGIN)
        status = np.select([critical, topology.used], [MeterStatus.CRITICAL, MeterStatus.OK], MeterStatus.UNUSED)
        fitted = np.where(topology.used, self.frame.values - ports.by_meter(residual), np.nan)
        switches = self.analysis.switches.meters
        fitted[switches] = topology.closed[self.area.meters.branch[switches]]
        status[switches] = np.where(np.isnan(self.frame.values[switches]), MeterStatus.UNUSED, MeterStatus.OK)
        return Estimate(
            frame=self.frame,
            state=state,
            bus_status=topology.bus_status,
            closed=topology.closed,
            fitted=fitted,
            meter_status=status.astype(np.uint8),
            objective=float(np.nansum(self.verdicts.squares)),
            degrees_of_freedom=int(np.count_nonzero(topology.used) - np.count_nonzero(~topology.fixed[:own])),
            iterations=self.scheduler.iterations,
            rounds=self.scheduler.rounds,
            state_std=std,
            normalized_residual=np.where(critical, np.nan, ports.by_meter(self.verdicts.normalized)),
            warnings=warnings,
        )
