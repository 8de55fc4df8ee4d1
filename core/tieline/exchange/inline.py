"""The driver that runs every area's program in one thread, deterministically."""

import heapq
import math
import random
from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np

from tieline.errors import LinkError, listed
from tieline.exchange.messages import Exchange, Inbox, Message, Outcome, Steps

_NUMBERS = frozenset({float, int, bool})


@dataclass(frozen=True)
class Conditions:
    """How the simulated links behave. Times are in seconds on a simulated clock."""

    delay: float = 0.0
    jitter: float = 0.0  # up to this much is added to each delay, which reorders messages
    loss: float = 0.0  # a lost message is sent again after `resend_after`, unless it is best effort
    resend_after: float = 0.05
    poll: float = 1e-3  # what a best-effort step takes
    count_computing: bool = False  # add real computing time to the clock, which is then the critical path
    seed: int = 0


def alone(program: Steps[Outcome]) -> Outcome:
    """Run the program of an area that has no neighbour."""
    try:
        next(program)
        while True:
            program.send({})
    except StopIteration as stop:
        outcome: Outcome = stop.value
        return outcome


def _size(fields: Sequence[Any]) -> int:
    """The bytes of the numbers in some fields."""
    size = 0
    for value in fields:
        if type(value) in _NUMBERS:
            size += 8
        elif type(value) is np.ndarray:
            size += value.nbytes
        elif value is not None:
            size += _size(value) if isinstance(value, (tuple, list)) else 8
    return size


class InlineNetwork:
    """Links between areas, each of which has its own clock. It can run many programs, one set after another."""

    def __init__(self, conditions: Conditions | None = None) -> None:
        self.conditions = conditions or Conditions()
        self.bytes_sent: Counter[str] = Counter()
        self.clock: dict[str, float] = defaultdict(float)
        self._reliable: dict[tuple[str, str], deque[tuple[float, Message]]] = defaultdict(deque)
        self._best_effort: dict[tuple[str, str], list[tuple[float, Message]]] = defaultdict(list)

    @cached_property
    def _random(self) -> random.Random:
        return random.Random(self.conditions.seed)

    def run(self, programs: Mapping[str, Steps[Outcome]]) -> dict[str, Outcome]:
        """Run each area's program to its end. The area whose clock is earliest always goes next."""
        outcomes: dict[str, Outcome] = {}
        waiting: dict[str, Exchange] = {}
        steps: dict[str, Exchange] = {}
        ready = sorted((self.clock[name], name) for name in programs)
        due = {name: time for time, name in ready}
        while ready:
            self_time, name = heapq.heappop(ready)
            if due.get(name) != self_time:
                continue  # a message that came sooner has woken it
            del due[name]
            waiting.pop(name, None)
            self.clock[name], began = self_time, perf_counter()
            try:
                step = programs[name].send(self._receive(name, steps[name])) if name in steps else next(programs[name])
            except StopIteration as stop:
                outcomes[name] = stop.value
                continue
            finally:
                self.clock[name] += (perf_counter() - began) * self.conditions.count_computing
            steps[name] = waiting[name] = step
            for receiver, message in step.send.items():
                self.send(name, receiver, message, best_effort=step.best_effort)
            for area in (name, *step.send):
                time = self._resumes_at(area, waiting[area]) if area in waiting else None
                if time is not None and time < due.get(area, math.inf):
                    due[area] = time
                    heapq.heappush(ready, (time, area))
        for name, step in waiting.items():
            silent = [other for other in step.expect if not self._reliable[other, name]]
            raise LinkError(f"Area {name} waits for area {listed(silent)}, which sends nothing.")
        self._best_effort.clear()
        return {name: outcomes[name] for name in programs}

    def send(self, sender: str, receiver: str, message: Message, *, best_effort: bool) -> None:
        """Put a message on its way."""
        conditions = self.conditions
        self.bytes_sent[sender] += _size((message.body, message.piggyback))
        arrival = self.clock[sender] + conditions.delay + conditions.jitter * self._random.random()
        while self._random.random() < conditions.loss:
            if best_effort:
                return
            arrival += conditions.resend_after
        (self._best_effort if best_effort else self._reliable)[sender, receiver].append((arrival, message))

    def _resumes_at(self, name: str, step: Exchange) -> float | None:
        if step.best_effort:
            return self.clock[name] + self.conditions.poll
        queues = [self._reliable[other, name] for other in step.expect]
        if step.until is not None:
            return max(self.clock[name], min(queue[0][0] for queue in queues if queue)) if any(queues) else None
        return max([self.clock[name], *(queue[0][0] for queue in queues)]) if all(queues) else None

    def _receive(self, name: str, step: Exchange) -> Inbox:
        if step.until is not None:
            queues = {other: self._reliable[other, name] for other in step.expect}
            return {
                other: queue.popleft()[1]
                for other, queue in queues.items()
                if queue and queue[0][0] <= self.clock[name]
            }
        if not step.best_effort:
            return {other: self._reliable[other, name].popleft()[1] for other in step.expect}
        inbox = {}
        for other in step.expect:
            queue = self._best_effort[other, name]
            arrived = [index for index, (arrival, _) in enumerate(queue) if arrival <= self.clock[name]]
            if arrived:
                inbox[other] = queue[arrived[-1]][1]
                del queue[: arrived[-1] + 1]
        return inbox
