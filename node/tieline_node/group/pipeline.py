"""Several frames in flight at once, so that the delay of the links does not limit the frame rate.

Frame k runs in lane k mod n in every area. A message's kind is prefixed with its lane, and within a lane all is as if
the links were its own.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

import numpy as np

from tieline.errors import LinkError
from tieline.exchange.messages import Exchange, Inbox, Message, Outcome, Pause, Steps
from tieline_node.group.endpoint import WINDOW

Job = TypeVar("Job")
Emitted = TypeVar("Emitted")
_Program = Generator[Exchange | Pause, Inbox, Any]
_CHOOSER, _HALT, _DONE = "next", "halt", "done"


class HaltError(Exception):
    """Raised by a chooser whose area cannot do the next job, which the others may have begun."""


def overlapped(
    neighbours: Sequence[str],
    count: int,
    choose: Callable[[], Generator[Exchange | Pause, Inbox, Job | None]],
    work: Callable[[int, Job], Steps[Outcome]],
    emit: Callable[[Outcome], Emitted | None],
    halted: Callable[[], None] = lambda: None,
) -> Generator[Exchange | Emitted, Inbox, None]:
    """Give each job that `choose` returns to `work` in the next of `count` lanes, until it returns None.

    A job runs up to its first wait before the next one begins. Outcomes go to `emit` in order, and what that
    returns, if anything, is yielded. After a `HaltError` in any area, each finishes the jobs before that one, calls
    `halted`, and returns once all have. The links are then out of step, and must be emptied.
    """
    names = [str(lane) for lane in range(count)]
    lanes, begun, ended, has_more, limit = _Lanes([*names, _CHOOSER, _HALT, _DONE]), 0, 0, True, math.inf
    while (has_more or ended < begun) and ended < limit:
        if has_more and begun < min(ended + count, limit) and _CHOOSER not in lanes.running:
            lanes.start(_CHOOSER, _or_halt(choose()))
        yield from lanes.advance()
        could_go_on = _CHOOSER in lanes.outcomes or names[ended % count] in lanes.outcomes
        limits = [int(message.read("jobs", 1)[0]) for other in neighbours for message in lanes.taken(_HALT, other)]
        if _CHOOSER in lanes.outcomes:
            if isinstance(job := lanes.outcomes.pop(_CHOOSER), HaltError):
                limits.append(begun)
            elif has_more := job is not None:
                lanes.start(names[begun % count], work(begun % count, job))
                begun += 1
        if limits and min(limits) < limit:
            limit = min(limits)
            yield Exchange(dict.fromkeys(neighbours, Message(f"{_HALT}:", {"jobs": np.array([limit])})))
        while names[ended % count] in lanes.outcomes:
            emitted, ended = emit(lanes.outcomes.pop(names[ended % count])), ended + 1
            if emitted is not None:
                yield emitted
        if not could_go_on and ended < limit:
            lanes.deliver((yield Exchange(expect=neighbours, until=lanes.wake_at())))
    if limit < math.inf:
        halted()
        yield from _all_done(lanes, neighbours)


def _or_halt(choosing: _Program) -> _Program:
    try:
        return (yield from choosing)
    except HaltError as halt:
        return halt


def _all_done(lanes: "_Lanes", neighbours: Sequence[str]) -> Steps[None]:
    """Tell each neighbour on the tree when all on this side of it are done, until all have said so."""
    busy, untold = set(neighbours), list(neighbours)
    while True:
        busy = {other for other in busy if not lanes.taken(_DONE, other)}
        send = {other: Message(f"{_DONE}:", {}) for other in untold if busy <= {other}}
        untold = [other for other in untold if other not in send]
        if not busy:
            yield Exchange(send)
            return
        lanes.deliver((yield Exchange(send, neighbours, until=math.inf)))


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

    def taken(self, lane: str, sender: str) -> Sequence[Message]:
        """What has arrived for a lane that has no program."""
        return self._arrived.pop((lane, sender), ())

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
