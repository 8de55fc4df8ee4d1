"""A live area's program, without I/O: agree on the group and on a frame, estimate it, and start afresh on any change.

A node drives it with sockets and the real clock, and the fault simulation with a seeded network.
"""

import logging
import math
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import count
from types import MappingProxyType
from typing import Any, NamedTuple

from tieline.analysis.violations import Violation
from tieline.area import Area
from tieline.arrays import Array
from tieline.errors import InputError, LinkError, TielineError, listed
from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator
from tieline.estimators.registry import ALGORITHMS
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Exchange, Inbox, Pause, Steps, declared, quickly
from tieline.exchange.totals import Common, Fewest, Max, Min
from tieline.joining.chart import Chart, UnjoinedBorder
from tieline.measurements.meters import Frame
from tieline_node.config import NodeConfig
from tieline_node.feeds.slots import Slots
from tieline_node.group.frame_choice import BrokenLeaseError, Choice, FrameChooser
from tieline_node.group.limit_watch import LimitWatch
from tieline_node.group.member import Estimators
from tieline_node.group.membership import GroupEndpoint
from tieline_node.group.pipeline import overlapped
from tieline_node.group.same_source import OtherSourceError
from tieline_node.group.shortcut import Listen, Wire
from tieline_node.group.steady import SteadyFrames
from tieline_node.health.logs import is_logged
from tieline_node.wire.packets import Packet
from tieline_node.wire.released import UnreleasedError

_AT_ONCE = Pause(-math.inf)
_NO_MAIL: Inbox = MappingProxyType({})
_log = logging.getLogger(__name__)


@declared
class Opening(NamedTuple):
    """What all members can do, and the wishes of the strictest."""

    capabilities: Common
    max_backlog: Min
    assessed_share: Max


@declared
class Pipelining(NamedTuple):
    """How many frames all members let overlap."""

    frames_in_flight: Fewest


class Estimated(NamedTuple):
    """One frame's estimate, and the circumstances in which it was made. Times are on the endpoint's clock."""

    estimate: Estimate
    area: Area  # with the tree and the links that were used
    without_readings: tuple[str, ...]
    assessed: bool
    arrived: float
    began: float
    span: int  # how many of the feed's frames went into it
    unjoined: tuple[UnjoinedBorder, ...] = ()
    violations: tuple[Violation, ...] = ()
    # Those that have the same object here differ only in their times, floats, arrays' numbers and violations.
    pattern: object = None


class _Rest(NamedTuple):
    """Do nothing in this view until this time."""

    until: float


_Finished = tuple[Estimated, Mapping[str, Array]]  # with the snapshot that follows it
_Choose = Callable[[], Generator[Exchange | Pause, Inbox, Choice]]
_Program = Generator[Exchange | Pause | Listen | Estimated, Inbox, None]  # it never ends by itself


class Session:
    """Give it frames and packets, and call `advance` after each and at `wake_at`.

    With a `wire`, steady frames take a shortcut. Each packet's bytes must then be offered to `take` first.
    """

    def __init__(
        self,
        config: NodeConfig,
        endpoint: GroupEndpoint,
        snapshot: Mapping[str, Array] | None = None,
        constant: Frame | None = None,
        wire: Wire | None = None,
    ) -> None:
        plan = endpoint.member.plan
        if config.frames_in_flight > 1 and not plan.algorithm.estimator.overlaps:
            *others, last = (name for name, algorithm in ALGORITHMS.items() if algorithm.estimator.overlaps)
            raise InputError(
                f"frames_in_flight is {config.frames_in_flight}, but in {plan.algorithm.name} each frame waits for "
                f"the last. Set it to 1, or use {', '.join(others)} or {last}."
            )
        self.endpoint, self.snapshot = endpoint, snapshot  # of the last step that was completed
        self._plan, self._config, self._clock = plan, config, endpoint.clock
        self._placement = endpoint.member.placed(endpoint.chart())  # in the last group that formed
        assert config.feeds is not None
        self._period = Slots(config.feeds.period).period
        shelf_life = max(config.stale_seconds, config.feed_timeout)
        self._chooser = FrameChooser(
            len(self.area.meters), endpoint.clock, config.feed_timeout, self._period, constant, shelf_life
        )
        self._limits = LimitWatch(self.area, config.power_deviations_seconds)
        self._view: bytes | None = None
        self._program: _Program | None = None
        self._step: Exchange | Pause | Listen | _Rest | None = None
        self._wire = wire
        self._steady: SteadyFrames | None = None
        self._step_began = self._clock()
        # A node that has just started gives its neighbours time to be heard, before it goes on without them.
        self._starting_until = self._clock() + config.link_timeout
        self._has_new_frame = False
        self._estimating = self._abandoned = self.regroupings = self.errors = self.prepared_frames = 0

    @property
    def area(self) -> Area:
        """The area, on the tree of the last group that formed."""
        return self._placement.area

    @property
    def skipped(self) -> int:
        """The frames that came from the feed, but were not estimated."""
        return self._chooser.skipped + self._abandoned

    @property
    def wants_frame(self) -> bool:
        """Whether a new frame could move it on, and not only a packet."""
        step = self._step
        if isinstance(step, Exchange):
            return step.until is not None and step.until < math.inf
        return type(step) is not Listen

    @property
    def wants_only_frame(self) -> bool:
        """Whether it is between two steady frames, when packets can wait for the next."""
        return type(self._step) is Pause and self._steady is not None and self._steady.is_running

    @property
    def wake_at(self) -> float:
        """When `advance` is due, if nothing arrives."""
        if isinstance(self._step, Exchange):
            return self.endpoint.wake_at(self._step)
        return min(self.endpoint.next_tick, self._step.until if self._step else -math.inf)

    def add_frame(self, frame: Frame, arrived: float) -> None:
        """Take in a frame from the feed."""
        self._chooser.add(frame, arrived)
        self._has_new_frame = True

    def take(self, data: bytes, sender: str | None) -> tuple[str, float] | None:
        """See `Shortcut.take`. What it does not keep is to be decoded and given to `receive`."""
        shortcut = self._steady and self._steady.shortcut
        return shortcut.take(data, sender) if shortcut and shortcut.is_open else None

    def receive(self, packet: Packet) -> None:
        """Take in a packet from a neighbour."""
        try:
            if packet.message and not packet.best_effort and self._steady and self._steady.shortcut:
                self._steady.shortcut.close()
            self.endpoint.receive(packet)
        except LinkError as error:
            self._fail(error)

    def advance(self) -> Estimated | None:
        """Go on as far as possible, or up to the next estimate."""
        endpoint = self.endpoint
        while True:
            if self._clock() >= endpoint.next_tick:
                endpoint.tick()
            if endpoint.view != self._view:
                self._begin_view()
            try:
                if (inbox := _NO_MAIL if type(self._step) in (Pause, Listen) else self._inbox()) is None:
                    return None
                assert self._program is not None
                step = self._program.send(inbox) if self._step else next(self._program)
                if isinstance(step, Estimated):
                    self._step = _AT_ONCE
                    return step
                self._step = step
                if not isinstance(step, Exchange):
                    return None
                self._step_began = self._clock()
                endpoint.post(step)
            except BrokenLeaseError:
                endpoint.regroup()
            except (UnreleasedError, OtherSourceError) as error:
                _log.error("%s", error)
                endpoint.dismiss(error.area, endpoint.hears.get(error.area, 0))
                self._rest()
            except Exception as error:  # one bad frame or message must not end the service
                self._fail(error)

    def close(self) -> None:
        """Abandon what is under way."""
        if self._program is not None:
            self._program.close()
        self._chooser.end_lease()
        self._abandoned += self._estimating + bool(self._steady and self._steady.is_estimating)
        self._program, self._step, self._steady, self._estimating = None, None, None, 0

    def _inbox(self) -> Inbox | None:
        step = self._step
        if isinstance(step, Exchange):
            inbox = self.endpoint.take(step)
            if inbox is None and self._has_new_frame and self.wants_frame:
                inbox, self._has_new_frame = {}, False
            if inbox is None and not self.wants_frame and self._clock() - self._step_began > self._config.step_timeout:
                who = listed(self.endpoint.awaited(step))
                raise LinkError(f"Area {who} is alive, but sent no message for {self._config.step_timeout:g} s.")
            return inbox
        if isinstance(step, _Rest):
            if self._clock() < step.until:
                return None
            if self._program is None:
                self.endpoint.regroup()
                self._begin_view()
                return self._inbox()
            self._step = None
        return {}

    def _begin_view(self) -> None:
        self.close()
        chart = self.endpoint.chart()
        self._view, self._program = self.endpoint.view, self._run(chart)
        if self._clock() < self._starting_until:
            if not chart.is_whole(self.endpoint.name):
                self._step = _Rest(self._starting_until)
            else:
                self._starting_until = -math.inf

    def _fail(self, error: Exception) -> None:
        self.errors += 1
        if is_logged(self.errors, each_below=10):
            trace = None if isinstance(error, TielineError) else error
            _log.error("Abandoned a step: %s", error, exc_info=trace, extra={"fields": {"errors": self.errors}})
        self._rest()

    def _rest(self) -> None:
        """Keep a fault that comes back at once from taking all the processor."""
        self.close()
        self._step = _Rest(self._clock() + self.endpoint.heartbeat)

    def _run(self, chart: Chart) -> _Program:
        placement = self.endpoint.member.placed(chart)
        config, area = self._config, placement.area
        # This sweep also shows that the view has spread, before the costly part.
        share = 1 / config.assess_every if config.assess_every else 0.0
        opening = yield from all_reduce(area.group, Opening(sorted(area.group.capabilities), config.max_backlog, share))
        every = round(1 / min(opening.assessed_share, 1)) if opening.assessed_share > 0 else 0
        slots = 1
        if self._plan.algorithm.estimator.overlaps and not area.group.alone:
            slots = (yield from all_reduce(area.group, Pipelining(config.frames_in_flight))).frames_in_flight
        self._placement = placement
        self.regroupings += 1
        # The estimator sees every neighbour in the group, as other areas carry the messages of a cut link.
        self.endpoint.open_detours()
        area = replace(area, group=area.group.limited_to(opening.capabilities).bridged())
        estimators = yield from placement.prepare(area.group)
        assessing = (every > 0 and turn % every == 0 for turn in count())
        backlog = abs(opening.max_backlog)
        choose = partial(self._chooser.choose, area.group, backlog)
        if 1 < slots <= config.frames_in_flight:
            yield from self._overlapped(area, [self._resumed(estimators) for _ in range(slots)], choose, assessing)
        else:
            if self._wire and every == 1:
                self._steady = SteadyFrames(area.group, self.endpoint, self._wire, self._chooser, backlog)
            yield from self._one_at_a_time(area, self._resumed(estimators), choose, assessing)

    def _one_at_a_time(
        self, area: Area, estimator: AreaEstimator[Any], choose: _Choose, assessing: Iterator[bool]
    ) -> _Program:
        pacer, choices = estimator.pacer(), list[Choice]()  # those since the last estimate
        last = unfinished = None
        while True:
            choice = unfinished or (yield from choose())
            if not (last and self._chooser.continues(last, choice)):
                estimator.interrupt(self._period)
            last, unfinished = choice, None
            choices.append(choice)
            for frame in (frames := pacer.push(choice.frame)):
                without = {name for one in choices for name in one.without_readings}
                paced = Choice(frame, choice.arrived, tuple(name for name in area.graph.names if name in without))
                self._estimating = 1
                yield self._finish((yield from self._estimate(estimator, paced, next(assessing), len(choices))))
            if frames:
                choices.clear()
            if self._steady and self._steady.is_due(estimator):
                steady, unfinished = yield from self._steady.run(partial(self._finish_steady, estimator, object()))
                last = steady or last

    def _overlapped(
        self, area: Area, estimators: list[AreaEstimator[Any]], choose: _Choose, assessing: Iterator[bool]
    ) -> _Program:
        def work(slot: int, choice: Choice) -> Steps[_Finished]:
            estimators[slot].take_over(estimators[slot - 1])
            self._estimating += 1
            return self._estimate(estimators[slot], choice, next(assessing), 1)

        def halted() -> None:
            self._chooser.give_back(self._estimating)
            self._estimating = 0

        yield from overlapped(area.group, len(estimators), choose, work, self._finish, halted)
        raise BrokenLeaseError

    def _estimate(self, estimator: AreaEstimator[Any], choice: Choice, assessed: bool, span: int) -> Steps[_Finished]:
        began = self._clock()
        estimate = yield from (estimator.assessed_step if assessed else estimator.step)(choice.frame)
        estimate, violations = self._limits.checked(estimator, estimate, assessed=assessed)
        area, _, chart = self._placement
        circumstances = choice.without_readings, assessed, choice.arrived, began, span, chart.unjoined
        return Estimated(estimate, area, *circumstances, violations), estimator.snapshot()

    def _finish_steady(
        self, estimator: AreaEstimator[Any], pattern: object, plain: Estimate, choice: Choice, began: float
    ) -> Estimated:
        self.prepared_frames += 1
        estimate, violations = self._limits.checked(estimator, plain, assessed=True)
        area, _, chart = self._placement
        circumstances = choice.without_readings, True, choice.arrived, began, 1, chart.unjoined
        return quickly(Estimated, (estimate, area, *circumstances, violations, pattern if estimate is plain else None))

    def _finish(self, finished: _Finished) -> Estimated:
        done, self.snapshot = finished
        self._estimating -= 1
        return done

    def _resumed(self, estimators: Estimators) -> AreaEstimator[Any]:
        estimator = estimators()
        if self.snapshot:
            snapshot, self.snapshot = self.snapshot, None  # if it cannot be restored, it is not tried again
            estimator.restore({name: array.copy() for name, array in snapshot.items()})
            self.snapshot = snapshot
        return estimator
