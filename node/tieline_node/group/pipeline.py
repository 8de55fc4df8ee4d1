"""Several frames in flight at once, so that the delay of the links does not limit the frame rate.

Frame k runs in slot k mod n in every area. Each message names its slot, and within a slot all is as if the links were
its own.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from tieline.errors import LinkError
from tieline.exchange.group import Group
from tieline.exchange.messages import Exchange, Inbox, Message, Outcome, Pause, Steps
from tieline_node.group.endpoint import WINDOW
from tieline_node.wire.packets import CHOOSER, Halt, Halted

Job = TypeVar("Job")
Emitted = TypeVar("Emitted")
_Program = Generator[Exchange | Pause, Inbox, Any]


class HaltError(Exception):
    """Raised by a chooser whose area cannot do the next job, which the others may have begun."""


def overlapped(
    group: Group,
    count: int,
    choose: Callable[[], Generator[Exchange | Pause, Inbox, Job | None]],
    work: Callable[[int, Job], Steps[Outcome]],
    emit: Callable[[Outcome], Emitted | None],
    halted: Callable[[], None] = lambda: None,
) -> Generator[Exchange | Emitted, Inbox, None]:
    """Give each job that `choose` returns to `work` in the next of `count` slots, until it returns None.

    A job runs up to its first wait before the next one begins. Outcomes go to `emit` in order, and what that
    returns, if anything, is yielded. After a `HaltError` in any area, each finishes the jobs before that one, calls
    `halted`, and returns once all have. The links are then out of step, and must be emptied.
    """
    neighbours, slots, has_more = group.tree.neighbours[group.name], _Slots(count), True
    heard = tuple(dict.fromkeys([*neighbours, *group.live_neighbours]))  # the search for wrong models leaves the tree
    begun = ended = 0
    limit = math.inf
    while (has_more or ended < begun) and ended < limit:
        if has_more and begun < min(ended + count, limit) and CHOOSER not in slots.running:
            slots.start(CHOOSER, _or_halt(choose()))
        yield from slots.advance()
        could_go_on = CHOOSER in slots.outcomes or ended % count in slots.outcomes
        least = slots.halt
        if CHOOSER in slots.outcomes:
            if isinstance(job := slots.outcomes.pop(CHOOSER), HaltError):
                least = min(least, begun)
            elif has_more := job is not None:
                slots.start(begun % count, work(begun % count, job))
                begun += 1
        if least < limit:
            limit = least
            yield Exchange(dict.fromkeys(neighbours, Message(Halt(int(limit)))))
        while ended % count in slots.outcomes:
            emitted = emit(slots.outcomes.pop(ended % count))
            ended += 1
            if emitted is not None:
                yield emitted
        if not could_go_on and ended < limit:
            slots.deliver((yield Exchange(expect=heard, until=slots.wake_at())))
    if limit < math.inf:
        halted()
        yield from _all_halted(slots, neighbours)


def _or_halt(choosing: _Program) -> _Program:
    try:
        return (yield from choosing)
    except HaltError as halt:
        return halt


def _all_halted(slots: "_Slots", neighbours: Sequence[str]) -> Steps[None]:
    """Tell each neighbour on the tree when all on this side of it are done, until all have said so."""
    untold = list(neighbours)
    while True:
        busy = set(neighbours) - slots.halted
        send = {other: Message(Halted()) for other in untold if busy <= {other}}
        untold = [other for other in untold if other not in send]
        if not busy:
            yield Exchange(send)
            return
        slots.deliver((yield Exchange(send, neighbours, until=math.inf)))


class _Slots:
    def __init__(self, count: int) -> None:
        self._slots = range(CHOOSER, count)
        # Oldest first, each with the step at which it waits.
        self.running: dict[int, tuple[_Program, Exchange | Pause | None]] = {}
        self.outcomes: dict[int, Any] = {}
        self.halt: float = math.inf  # the fewest jobs that a neighbour has named
        self.halted: set[str] = set()
        self._arrived: dict[tuple[int | None, str], deque[Message]] = defaultdict(deque)

    def start(self, slot: int, program: _Program) -> None:
        self.running[slot] = program, None

    def wake_at(self) -> float:
        return min((step.until for _, step in self.running.values() if isinstance(step, Pause)), default=math.inf)

    def deliver(self, inbox: Inbox) -> None:
        for sender, message in inbox.items():
            if type(message.body) is Halt:
                self.halt = min(self.halt, message.body.jobs)
            elif type(message.body) is Halted:
                self.halted.add(sender)
            elif message.slot in self._slots and len(self._arrived[message.slot, sender]) < WINDOW:
                self._arrived[message.slot, sender].append(message)
            else:
                raise LinkError(f"Area {sender} is out of step: no frame in flight waits for its message.")

    def advance(self) -> Steps[None]:
        """Run each slot until it has to wait."""
        for slot, (program, step) in list(self.running.items()):
            while not isinstance(step, Exchange) or all(self._arrived[slot, other] for other in step.expect):
                expected = step.expect if isinstance(step, Exchange) else ()
                try:
                    inbox = {other: self._arrived[slot, other].popleft() for other in expected}
                    step = next(program) if step is None else program.send(inbox)
                except StopIteration as stop:
                    self.outcomes[slot] = stop.value
                    del self.running[slot]
                    break
                self.running[slot] = program, step
                if isinstance(step, Pause):
                    break
                if step.send:
                    yield Exchange({to: Message(*message[:-1], slot) for to, message in step.send.items()})
