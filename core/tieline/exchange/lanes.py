"""Several frames in flight at once, so that the delay of the links does not limit the frame rate.

Frame k runs in lane k mod n in every area. A message's kind is prefixed with its lane, and within a lane all is as if
the links were its own.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from tieline.errors import LinkError
from tieline.exchange.endpoint import WINDOW
from tieline.exchange.messages import Exchange, Inbox, Message, Outcome, Pause, Steps

Job = TypeVar("Job")
Emitted = TypeVar("Emitted")
_Program = Generator[Exchange | Pause, Inbox, Any]
_CHOOSER = "next"


def overlapped(
    neighbours: Sequence[str],
    count: int,
    choose: Callable[[], Generator[Exchange | Pause, Inbox, Job | None]],
    work: Callable[[int, Job], Steps[Outcome]],
    emit: Callable[[Outcome], Emitted | None],
) -> Generator[Exchange | Emitted, Inbox, None]:
    """Give each job that `choose` returns to `work` in the next of `count` lanes, until it returns None.

    A job runs up to its first wait before the next one begins. Outcomes go to `emit` in order, and what that
    returns, if anything, is yielded.
    """
    names = [str(lane) for lane in range(count)]
    lanes, begun, ended, has_more = _Lanes([*names, _CHOOSER]), 0, 0, True
    while has_more or ended < begun:
        if has_more and begun - ended < count and _CHOOSER not in lanes.running:
            lanes.start(_CHOOSER, choose())
        yield from lanes.advance()
        could_go_on = _CHOOSER in lanes.outcomes or names[ended % count] in lanes.outcomes
        if _CHOOSER in lanes.outcomes and (has_more := (job := lanes.outcomes.pop(_CHOOSER)) is not None):
            lanes.start(names[begun % count], work(begun % count, job))
            begun += 1
        while names[ended % count] in lanes.outcomes:
            emitted, ended = emit(lanes.outcomes.pop(names[ended % count])), ended + 1
            if emitted is not None:
                yield emitted
        if not could_go_on:
            lanes.deliver((yield Exchange(expect=neighbours, until=lanes.wake_at())))


class _Lanes:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = frozenset(names)
        # Oldest first, each with the step at which it waits.
        self.running: dict[str, tuple[_Program, Exchange | Pause | None]] = {}
        self.outcomes: dict[str, Any] = {}
        self._arrived: dict[tuple[str, str], deque[Message]] = defaultdict(deque)

    def start(self, lane: str, program: _Program) -> None:
        self.running[lane] = program, None

    def wake_at(self) -> float:
        return min((step.until for _, step in self.running.values() if isinstance(step, Pause)), default=math.inf)

    def deliver(self, inbox: Inbox) -> None:
        for sender, message in inbox.items():
            lane, _, kind = message.kind.partition(":")
            if lane not in self._names or len(self._arrived[lane, sender]) >= WINDOW:
                raise LinkError(f"Area {sender} is out of step: no frame in flight waits for its {message.kind}.")
            self._arrived[lane, sender].append(Message(kind, message.arrays, message.round))

    def advance(self) -> Steps[None]:
        """Run each lane until it has to wait."""
        for lane, (program, step) in list(self.running.items()):
            while not isinstance(step, Exchange) or all(self._arrived[lane, other] for other in step.expect):
                expected = step.expect if isinstance(step, Exchange) else ()
                try:
                    inbox = {other: self._arrived[lane, other].popleft() for other in expected}
                    step = next(program) if step is None else program.send(inbox)
                except StopIteration as stop:
                    self.outcomes[lane] = stop.value
                    del self.running[lane]
                    break
                self.running[lane] = program, step
                if isinstance(step, Pause):
                    break
                if step.send:
                    yield Exchange(
                        {to: Message(f"{lane}:{one.kind}", one.arrays, one.round) for to, one in step.send.items()}
                    )
