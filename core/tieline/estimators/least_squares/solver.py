"""From a frame to an estimate with its uncertainty: the steps that the least-squares estimators share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tieline.analysis.phase_drift import AngleMeters, AngleSums
from tieline.analysis.topology import FactoredAnalysis, Topology
from tieline.area import Area
from tieline.arrays import Bools, Floats, Ints
from tieline.estimates import Estimate, MeterStatus
from tieline.estimators.least_squares import minima, readout
from tieline.estimators.least_squares.changes import SAME_WEIGHTS, FrameChanges, StateDrift
from tieline.estimators.least_squares.gain import Gain, Staleness
from tieline.estimators.least_squares.iteration import HeadStart, Minimum
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.estimators.least_squares.method import Method, Uncertainty
from tieline.estimators.least_squares.minima import Attempt
from tieline.estimators.least_squares.power_deviations import Doubt, PowerDeviations, Spread
from tieline.estimators.least_squares.precision import Precision
from tieline.estimators.least_squares.problem import Problem, Term
from tieline.estimators.least_squares.selection import Selection
from tieline.estimators.least_squares.settings import IterationSettings, Reference, Start
from tieline.estimators.least_squares.start import Starter
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Capability
from tieline.exchange.messages import Steps, quickly
from tieline.exchange.tree_system import TreeSystem
from tieline.grid.model import Branches
from tieline.grid.variables import Variables
from tieline.measurements.meters import Frame
from tieline.measurements.ports import Ports

_CRITICAL = MeterStatus.CRITICAL.value
_NO_FRAME, _NO_SUMS = Frame(np.zeros(0), np.zeros(0)), AngleSums([], [], [])
_NO_CHANGES = FrameChanges([], [], [], False, False, 0.0)
_SINGULAR = "The gain matrix is singular at this state, so some deviations are too low."


class Memory(NamedTuple):
    """Per bus: whether a filter has a prediction, and whether that is in the phasor meters' frame of angles."""

    remembered: Bools | None = None
    synchronized: Bools | None = None


class Solver:
    """Open each frame, then call `solve` and `assess` as often as needed. All areas make the same calls.

    Opening is `notice`, totals of what that returns, and `follow`. `open` does all three.
    """

    def __init__(
        self,
        area: Area,
        settings: IterationSettings,
        model: type[MeterTerm] = MeterTerm,
        method: Callable[[Gain, IterationSettings], Method] = Method,
        cliques: tuple[Ints, ...] = (),
    ) -> None:
        self.area = area
        self.settings = settings
        self._is_alone = area.group.alone
        self.ports = Ports(area.grid, area.meters)
        self.meters = model(self.ports, area.meters)
        system = TreeSystem(area.group, Variables.voltages(len(area.grid.buses)), self.ports.groups, cliques)
        self.gain = Gain(system)
        self.method = method(self.gain, settings)
        self._has_group_fit = area.group.can(Capability.GROUP_FIT)
        self._fixed_reference = settings.reference == Reference.FIXED
        self.analysis = FactoredAnalysis(
            area, self.ports, system, fixed_reference=self._fixed_reference, angles_only=model.angles_only
        )
        self.angle_meters = AngleMeters(area.meters)
        self._is_scale_free = area.group.can(Capability.SCALE_FREE)
        self._searches = self._is_scale_free and not model.is_linear  # a linear model has only one minimum
        self._starts = tuple(dict.fromkeys([settings.start, *(Start if self._searches else ())]))
        self._searched: Minimum | None = None  # the best that several starts gave, for as long as the doubt lasts
        self.frame = _NO_FRAME
        self.state: Floats | None = None
        self.stalled = False  # the last `solve` failed, but its state is near enough to show the worst reading
        self.problem = Problem(self.meters, np.zeros((0, 2), bool), 0)
        self._selection: Selection | None = None
        self.drift: StateDrift | None = None
        self._stds = _NO_FRAME.stds  # those that the weights are from
        self._critical: dict[int, Ints] = {}  # by the serial of the selection that they are of
        self._selections = 0
        self._uncertainty: Uncertainty | None = None  # of the last `assess`

    @property
    def selection(self) -> Selection:
        """The readings in use."""
        assert self._selection is not None
        return self._selection

    @property
    def topology(self) -> Topology:
        """What the open frame can show."""
        assert self._selection is not None
        return self._selection.topology

    @property
    def is_warm(self) -> bool:
        """After `notice`: whether the work can begin on the guess that no area's frame brings anything new.

        Most frames do not. So their first sweep is made on that guess, and carries the changes.
        """
        if self.state is None or self._is_alone:
            return False
        return self.method.begins_with_sweep and not self.selection.is_thinned

    @cached_property
    def _starter(self) -> Starter:
        return Starter(self.area, self.ports)

    @cached_property
    def _powers(self) -> PowerDeviations:
        return PowerDeviations(self.area)

    def restart(self) -> None:
        """Forget everything that came from readings."""
        self.analysis.switches.forget()
        self.start_from(None)

    def amend(self, branches: Branches) -> None:
        """Give the branches other data, from the next frame that is opened."""
        self.ports.grid = replace(self.area.grid, branches=branches)
        self.ports.switch(self.ports.closed)
        self._stds = _NO_FRAME.stds  # the weights of exact readings follow the admittances
        self.gain.age(Staleness.OUTDATED)

    def start_from(self, state: Floats | None) -> None:
        """Let the next `solve` begin at this state, or from scratch."""
        self.state = state
        self.gain.age(Staleness.OUTDATED)

    def open(self, frame: Frame, memory: Memory | None = None) -> Steps[HeadStart | None]:
        """Make a frame the current one. Returns its first sweep, if the changes rode on that and it holds.

        With a filter's `memory` no sweep is made ahead, as the prior is not yet set.
        """
        changes, head = self.notice(frame, memory), None
        if not self._is_alone and self.is_warm and memory is None:
            head = yield from self.head_start(changes)
            changes = head.solution.piggyback
        elif not self._is_alone:
            changes = yield from all_reduce(self.area.group, changes)
        yield from self.follow(changes)
        return head if head and changes.are_routine else None

    def notice(self, frame: Frame, memory: Memory | None = None) -> FrameChanges:
        """Take in a frame, and return this area's share of its changes."""
        self.frame = frame
        present = self.meters.readable(frame.values == frame.values)
        changed = self.analysis.notice(frame, present, *(memory or ()))
        reweigh = not self.weighs_alike(frame)
        sums, drift = _NO_SUMS, 0.0
        if self.state is not None and self.drift and (islands := self.topology.islands).drifting_count:
            self.drift.anticipate(self.state)
            sums = self.angle_meters.sums(islands, frame, self.state[:, 1])
        if not (changed or reweigh):
            self._stds = frame.stds
            self.meters.read(frame)
            if self.state is not None and self.gain.staleness < Staleness.OUTDATED:
                drift = self.method.weight_drift(self.problem)
        if sums is _NO_SUMS and not (changed or reweigh or drift):
            return _NO_CHANGES
        return quickly(FrameChanges, (*sums, changed, reweigh, drift))

    def weighs_alike(self, frame: Frame) -> bool:
        """Whether a frame has the deviations that the weights are from."""
        return self._stds is frame.stds or self._stds.tobytes() == frame.stds.tobytes()

    def head_start(self, changes: FrameChanges) -> Steps[HeadStart]:
        """If `is_warm`: the first sweep of `solve`, with the changes riding on it. It holds if they are routine."""
        assert self.state is not None
        return self.method.head_start(self.problem, self.state, changes)

    def follow(self, changes: FrameChanges) -> Steps[None]:
        """Act on the changes of all areas."""
        self.gain.age(Staleness.USABLE if changes.weight_drift < SAME_WEIGHTS else Staleness.OUTDATED)
        if self.state is not None and self.drift and changes.weights:
            self.drift.follow(self.state, changes.angles())
        if changes.topology or changes.deviations:
            topology = (yield from self._analyse()) if changes.topology else self.topology
            std = self.ports.by_port(np.where(topology.used, self.frame.stds, np.inf), blank=np.inf)
            own = Precision.of(self.ports, std, is_scale_free=self._is_scale_free)
            self._select(topology, None, (yield from all_reduce(self.area.group, own)))
        elif self.selection.is_thinned:
            self._select(self.topology, None, self.meters.precision)

    def use(self, used: Bools) -> None:
        """Use only these of the open frame's readings. They must leave the same buses observable."""
        self._select(self.topology, used, self.meters.precision)

    def add_terms(self, *terms: Term, similar: bool) -> None:
        """Let these be the terms besides the meters'. If they are `similar` to the last, the factor can serve on."""
        self.problem = self.problem._replace(terms=terms)
        if not similar:
            self.gain.age(Staleness.OUTDATED)

    def solve(self, head: HeadStart | None = None, *, may_misfit: bool = False) -> Steps[Estimate]:
        """Iterate from the last state if there is one, and from scratch otherwise, or if that fails or is in doubt.

        If it `may_misfit`, as while bad readings are known to remain, a poor fit casts no doubt.
        """
        self.stalled = False
        if self.state is None:
            return (yield from self._search([], 0))
        minimum = yield from self.method.minimize(self.problem, self.state, cold=False, head=head)
        if minimum.failure is not None:
            return (yield from self._search([], minimum.iterations))
        if not (self._searches and (minimum.strays if may_misfit else minima.is_doubtful(minimum, is_warm=True))):
            self._searched = None
        elif not minima.is_same_trouble(minimum, self._searched):
            return (yield from self._search([Attempt(minimum, self.state)], minimum.iterations))
        return self._estimate(self.state, minimum)

    def _search(self, attempts: list[Attempt], spent: int) -> Steps[Estimate]:
        """Try one start after another, until the best minimum so far is settled."""
        assert self.drift is not None
        self.drift.forget()
        for how in self._starts:
            if spent:
                self.meters.release()
            attempts.append((yield from self._attempt((yield from self.start(self.meters.reading, how)), cold=True)))
            spent += attempts[-1].minimum.iterations
            if (chosen := minima.settled(attempts)) is not None:
                break
        chosen = chosen or minima.best(attempts)
        minimum, state = chosen if chosen is attempts[-1] else (yield from self._return_to(chosen))
        self._searched, self.stalled = minimum, minimum.stalled
        if minimum.failure is not None:
            self.start_from(state if minimum.stalled else None)
        return self._estimate(state, minimum if spent == minimum.iterations else minimum._replace(iterations=spent))

    def _attempt(self, state: Floats, *, cold: bool) -> Steps[Attempt]:
        self.start_from(state)
        self.gain.system.narrow()
        minimum = yield from self.method.minimize(self.problem, state, cold=cold)
        return quickly(Attempt, (minimum, state))

    def _return_to(self, attempt: Attempt) -> Steps[Attempt]:
        """Bring the residuals, the multipliers and the factor back to an earlier attempt."""
        self.meters.release()
        if attempt.minimum.failure is None:
            return (yield from self._attempt(attempt.state, cold=False))
        self.problem.gradient(attempt.state)
        return attempt

    def start(self, reading: Floats, how: Start | None = None) -> Steps[Floats]:
        """A state to begin with, from these readings per port, and turned to fit the angle readings."""
        topology = self.topology
        state = yield from self._starter.state(how or self.settings.start, topology, reading, self.meters.precision)
        if self.drift and (islands := topology.islands).drifting_count:
            sums = yield from all_reduce(self.area.group, self.angle_meters.sums(islands, self.frame, state[:, 1]))
            self.drift.turn(state, sums.angles())
        if self.meters.angles_only:
            state[:, 0] = 1
        return state

    def assess(self, estimate: Estimate) -> Steps[Estimate]:
        """Add exact deviations and normalized residuals to the estimate that `solve` has just returned."""
        if not estimate.converged:
            return estimate
        assert self.state is not None
        self._uncertainty = uncertainty = yield from self.method.uncertainty(self.problem, self.state)
        return estimate.amended(
            fitted=self._fitted(),
            state_std=readout.deviations(uncertainty.covariances, self.topology.seen),
            normalized_residual=uncertainty.normalized_residuals,
            rounds=self.method.rounds,
            warnings=estimate.warnings + (_SINGULAR,) * uncertainty.is_singular,
        )

    def adopt(self, frame: Frame, uncertainty: Uncertainty) -> None:
        """Go on from a frame that has been solved and assessed on this solver's arrays, but not by its methods."""
        self.frame = frame
        self._uncertainty = uncertainty

    def with_power_deviations(self, estimate: Estimate, doubts: Sequence[Doubt] = ()) -> Estimate:
        """Add those of the flows and injections to an assessed estimate, if the covariance between buses is known."""
        spread = self._spread(estimate)
        return estimate if spread is None else self._powers.added(estimate, spread, doubts)

    def flow_deviations(self, estimate: Estimate, branches: Ints) -> Floats | None:
        """Of `with_power_deviations`, only the rows of these branches."""
        spread = self._spread(estimate)
        return None if spread is None else self._powers.of_branches(branches, spread)

    def _spread(self, estimate: Estimate) -> Spread | None:
        matrix, known = self.gain.system.matrix, self._uncertainty
        if self.state is None or estimate.state_std is None or known is None or known.normalized_residuals is None:
            return None
        if not (estimate.converged and matrix.is_inverted):
            return None
        return Spread(self.state[: len(estimate.state)], self.meters, matrix, known.axes)

    def critical(self, *, of_all: bool = False) -> Steps[Ints]:
        """The critical meters among those in use, or among all that the frame has. The last of each is kept."""
        selection = self.selection
        serial, used = (0, selection.topology.used) if of_all else (selection.serial, selection.used)
        if serial not in self._critical:
            # A released area keeps only its last answer, and would expect us to work this one out with it.
            keeps_both = 0 in self._critical and self.area.group.can(Capability.BULK_REJECTION)
            self._critical = {0: self._critical[0]} if keeps_both else {}
            self._critical[serial] = yield from self.analysis.critical(selection.topology, used)
        return self._critical[serial]

    def label_critical(self, estimate: Estimate) -> Steps[Estimate]:
        """Mark the meters without which a bus would be unobservable. Their residuals say nothing."""
        if estimate.normalized_residual is None:
            return estimate
        critical = yield from self.critical()
        status, normalized = readout.labelled(estimate.meter_status, estimate.normalized_residual, critical, _CRITICAL)
        return estimate.amended(meter_status=status, normalized_residual=normalized)

    def readings_at(self, state: Floats) -> Floats:
        """What each meter would read in a state of (vm, va)."""
        return self.ports.by_meter(self.meters.values(np.nan_to_num(state, nan=1.0)))

    def _analyse(self) -> Steps[Topology]:
        topology = yield from self.analysis.update()
        self.drift = StateDrift(topology.islands, fixed_reference=self._fixed_reference)
        self._critical = {}
        if not topology.continues:
            self.state = None
        return topology

    def _select(self, topology: Topology, chosen: Bools | None, precision: Precision) -> None:
        """Weigh the `chosen` readings, or all that the topology has. All areas number their selections alike."""
        used = self.meters.completed(topology.used if chosen is None else chosen)
        self._selections += 1
        serial = self._selections if chosen is not None or self.meters.pairs_readings else 0
        self._selection = Selection.of(self.area, topology, used, serial, is_thinned=chosen is not None)
        self._stds = self.frame.stds
        self.meters.weigh(used, self.frame.stds, precision)
        self.meters.read(self.frame)
        freedom = self._selection.outline.degrees_of_freedom
        self.problem = Problem(self.meters, topology.fixed, freedom, topology.has_currents, self.problem.terms)
        self.gain.age(Staleness.OUTDATED)

    def _fitted(self) -> Floats:
        """What each used meter reads in the estimate."""
        fitted, switches = self.meters.fitted(), self.analysis.switches.meters
        if len(switches):
            fitted[switches] = self.topology.closed[self.area.meters.branch[switches]]
        return fitted

    def _estimate(self, state: Floats, minimum: Minimum) -> Estimate:
        selection, switches = self.selection, self.analysis.switches.meters
        status = selection.outline.meter_status.copy()
        if len(switches):
            status[switches] = np.where(np.isnan(self.frame.values[switches]), MeterStatus.UNUSED, MeterStatus.OK)
        return selection.outline.amended(
            frame=self.frame,
            state=selection.shown(state),
            fitted=self._fitted(),
            meter_status=status,
            flows=self.meters.flows(state, selection.topology.seen) if minimum.failure is None else None,
            objective=self.problem.objective(minimum.cost),
            degrees_of_freedom=self.problem.degrees_of_freedom,
            group_fit=minimum.group_fit if self._has_group_fit else None,
            converged=minimum.failure is None,
            iterations=minimum.iterations,
            rounds=self.method.rounds,
            warnings=(minimum.failure,) if minimum.failure else (),
        )
