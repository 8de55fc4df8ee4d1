"""The inline driver for endpoints: a seeded network on a simulated clock, which promises as little as a real one."""

import heapq
import math
import random
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Protocol

from tieline.exchange.inline import Conditions
from tieline_node.wire.packets import Packet


class Party(Protocol):
    """What runs at one area."""

    def receive(self, packet: Packet) -> None:
        """Take in a packet."""

    def run(self) -> float:
        """Do what can be done now, and return when to be called again at the latest."""


class PacketNetwork:
    """Packets are lost, delayed, reordered and repeated. Change `conditions`, `cut` and `parties` at any time."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self.repeats = 0.0  # the chance that a packet comes again, up to a second later
        self.cut: set[tuple[str, str]] = set()  # (sender, receiver) between which nothing passes
        self.parties: dict[str, Party] = {}  # those that run; what is sent to another is lost
        self.now = 0.0
        self._random = random.Random(conditions.seed)
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()
        self._alarms: dict[str, float] = {}
        self._paused: dict[str, list[Packet]] = {}

    def clock(self) -> float:
        """The simulated time."""
        return self.now

    def at(self, time: float, event: Callable[[], object]) -> None:
        """Let something happen."""
        heapq.heappush(self._events, (time, next(self._order), event))

    def transmit(self, receiver: str, packet: Packet) -> None:
        """Put a packet on its way."""
        conditions, draw = self.conditions, self._random.random
        if (packet.sender, receiver) in self.cut or draw() < conditions.loss:
            return
        arrival, arrive = (
            self.now + conditions.delay + conditions.jitter * draw(),
            partial(self._arrive, receiver, packet),
        )
        self.at(arrival, arrive)
        if draw() < self.repeats:
            self.at(arrival + draw(), arrive)

    def pause(self, name: str) -> None:
        """Freeze a party. Its packets wait for it."""
        self._paused.setdefault(name, [])

    def resume(self, name: str) -> None:
        """Let a party go on."""
        waiting = self._paused.pop(name, [])
        self.wake(name)
        for packet in waiting:
            self._arrive(name, packet)

    def wake(self, name: str) -> None:
        """Let a party run now, if it can."""
        if name in self.parties and name not in self._paused:
            due = max(self.parties[name].run(), self.now)
            if not self.now < self._alarms.get(name, -math.inf) <= due:
                self._alarms[name] = due
                self.at(due, partial(self._ring, name, due))

    def run_until(self, time: float) -> None:
        """Let all happen that is due by then."""
        while self._events and self._events[0][0] <= time:
            self.now, _, event = heapq.heappop(self._events)
            event()
        self.now = time

    def _ring(self, name: str, due: float) -> None:
        if self._alarms[name] == due:
            self.wake(name)

    def _arrive(self, name: str, packet: Packet) -> None:
        if name in self._paused:
            self._paused[name].append(packet)
        elif name in self.parties:
            self.parties[name].receive(packet)
            self.wake(name)
