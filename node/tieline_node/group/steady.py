"""When a live area takes the shortcut: for the frames of a lease, once the general way has shown what they are like."""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

from tieline.estimates import Estimate
from tieline.estimators.base import AreaEstimator
from tieline.exchange.group import Group
from tieline.exchange.messages import Exchange, Inbox, Pause
from tieline_node.group.endpoint import Endpoint
from tieline_node.group.frame_choice import Choice, FrameChooser
from tieline_node.group.shortcut import Listen, Shortcut, Wire

Done = TypeVar("Done")
_WORTHWHILE, _LONGEST_REST = 3, 64  # frames


class Stretch(NamedTuple):
    """How a run of steady frames ended."""

    last: Choice | None  # the last that was estimated
    unfinished: Choice | None  # one that is left to the general way


class SteadyFrames:
    """For one view. Where the shortcut keeps failing, as on slow links, it is tried less and less often."""

    def __init__(self, group: Group, endpoint: Endpoint, wire: Wire, chooser: FrameChooser, backlog: float) -> None:
        self._group, self._endpoint, self._wire = group, endpoint, wire
        self._chooser, self._backlog = chooser, backlog
        self.shortcut: Shortcut | None = None
        self.is_running = self.is_estimating = False
        self._rest = self._countdown = 1

    def is_due(self, estimator: AreaEstimator[Any]) -> bool:
        """After each frame that took the general way: whether to `run`."""
        self._countdown -= 1
        if self._countdown > 0 or not self._chooser.is_leasing or not (step := estimator.prepared_step()):
            return False
        if self.shortcut and self.shortcut.step.sent is step.sent:
            return True
        try:
            self.shortcut = Shortcut(step, self._group, self._endpoint, self._wire)
        except ValueError:
            self._note_stretch(0)
            return False
        return True

    def run(
        self, finish: Callable[[Estimate, Choice, float], Done]
    ) -> Generator[Exchange | Pause | Listen | Done, Inbox, Stretch]:
        """Estimate frames for as long as the shortcut serves. `finish` is also told when each was begun."""
        shortcut, chooser, clock = self.shortcut, self._chooser, self._endpoint.clock
        assert shortcut is not None
        last = unfinished = None
        frames, self.is_running = 0, True
        while unfinished is None:
            if not (chooser.lease and shortcut.is_open):
                shortcut.close()
                yield from chooser.renew(self._group, self._backlog)
                if not (chooser.lease and shortcut.open()):
                    break
            if isinstance(choice := chooser.leased(), Pause):
                yield choice
                continue
            self.is_estimating = True
            estimate = yield from shortcut.estimate(choice.frame, began := clock())
            self.is_estimating = False
            if estimate is None:
                unfinished = choice
            else:
                last, frames = choice, frames + 1
                yield finish(estimate, choice, began)
        self.is_running = False
        self._note_stretch(frames)
        return Stretch(last, unfinished)

    def _note_stretch(self, frames: int) -> None:
        self._rest = self._countdown = 1 if frames >= _WORTHWHILE else min(2 * self._rest, _LONGEST_REST)
