"""A sweep over the message tree: inwards to its centre, and out again.

An area at depth d hears back after radius + d rounds, which is its eccentricity. If the diameter is odd
the tree has two centres. They swap their reports and each finishes the sum, which saves the extra round.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tieline.area import Area
from tieline.arrays import Array, Floats, Ints
from tieline.exchange.messages import Inbox, Message, Steps, exchange


class Seat:
    """An area's place in the tree. Buses that it only passes on are numbered after those of its grid."""

    def __init__(self, area: Area) -> None:
        tree, name = area.tree, area.name
        self.name = name
        self.parent = tree.parent(name)
        self.children = tuple(other for other in tree.neighbours[name] if other != self.parent)
        self.is_centre = name in tree.centres
        self.known = len(area.grid.buses)
        index = dict(area.grid.bus_index) if tree.neighbours[name] else {}
        self.separators: dict[str, Ints] = {
            other: np.array([index.setdefault(bus, len(index)) for bus in tree.separator(name, other)], np.int64)
            for other in tree.neighbours[name]
        }
        self.size = max(len(index), self.known)
        self.rounds = 0  # the most that a sweep has taken since this was last reset

    @property
    def alone(self) -> bool:
        """Whether there is nobody to talk to."""
        return not self.separators


class Sweep:
    """The three steps of one sweep, which count its rounds as it runs."""

    def __init__(self, seat: Seat, kind: str) -> None:
        self._seat, self._kind, self._rounds = seat, kind, 0

    def collect(self) -> Steps[Inbox]:
        """Wait for the children's reports."""
        return self._counted((yield from exchange(self._kind, {}, self._seat.children)))

    def report(self, summary: Callable[[Ints], Mapping[str, Array]]) -> Steps[Message | None]:
        """Report on the parent's separator. The reply is the outcome, or at a centre the other centre's report."""
        parent = self._seat.parent
        if parent is None:
            return None
        send = {parent: summary(self._seat.separators[parent])}
        return self._counted((yield from exchange(self._kind, send, [parent], self._rounds + 1)))[parent]

    def distribute(self, outcome: Callable[[str, Ints], Mapping[str, Array]]) -> Steps[None]:
        """Tell each child the outcome on its separator."""
        send = {child: outcome(child, self._seat.separators[child]) for child in self._seat.children}
        yield from exchange(self._kind, send, (), self._rounds + 1)

    def _counted(self, inbox: Inbox) -> Inbox:
        for message in inbox.values():
            self._rounds = max(self._rounds, message.round)
        self._seat.rounds = max(self._seat.rounds, self._rounds)
        return inbox


class Totals(NamedTuple):
    """Numbers to be added, and numbers to be maximized, over all areas. They can ride on any sweep."""

    sums: Floats
    maxima: Floats

    @classmethod
    def of(cls, sums: ArrayLike = (), maxima: ArrayLike = ()) -> "Totals":
        """One area's numbers."""
        return cls(np.array(sums, float), np.array(maxima, float))

    def packed(self) -> dict[str, Array]:
        """The form in which they travel."""
        return {"totals": np.concatenate(self)}

    def read(self, message: Message) -> "Totals":
        """The numbers of this form in a message."""
        numbers = message.read("totals", len(self.sums) + len(self.maxima))
        return Totals(numbers[: len(self.sums)], numbers[len(self.sums) :])

    def plus(self, message: Message) -> "Totals":
        """These numbers together with those in a report."""
        other = self.read(message)
        return Totals(self.sums + other.sums, np.maximum(self.maxima, other.maxima))


def agree(seat: Seat, sums: ArrayLike = (), maxima: ArrayLike = ()) -> Steps[Totals]:
    """Sums and maxima over all areas. Each gets the same bits, so all take the same decision from them."""
    totals = Totals.of(sums, maxima)
    if seat.alone:
        return totals
    sweep = Sweep(seat, "totals")
    for message in (yield from sweep.collect()).values():
        totals = totals.plus(message)
    if reply := (yield from sweep.report(lambda _: totals.packed())):
        totals = totals.plus(reply) if seat.is_centre else totals.read(reply)
    yield from sweep.distribute(lambda *_: totals.packed())
    return totals


def sum_by_bus(seat: Seat, values: Floats) -> Steps[Floats]:
    """For each bus of the area's grid, the sum of what all areas give for it. A row may have any shape."""
    total = np.zeros((seat.size, *values.shape[1:]))
    total[: len(values)] = values
    sweep = Sweep(seat, "border")
    for child, message in (yield from sweep.collect()).items():
        total[seat.separators[child]] += message.read("values", len(seat.separators[child]), *values.shape[1:])
    reply = yield from sweep.report(lambda buses: {"values": total[buses]})
    if reply and seat.parent is not None:
        buses = seat.separators[seat.parent]
        total[buses] = reply.read("values", len(buses), *values.shape[1:]) + (total[buses] if seat.is_centre else 0)
    yield from sweep.distribute(lambda _, buses: {"values": total[buses]})
    return total[: seat.known]


def union(seat: Seat, numbers: Floats) -> Steps[Floats]:
    """Every number that any area gives, once each and sorted."""
    sweep, numbers = Sweep(seat, "union"), np.unique(numbers)
    for message in (yield from sweep.collect()).values():
        numbers = np.union1d(numbers, message.read("numbers", -1))
    if reply := (yield from sweep.report(lambda _: {"numbers": numbers})):
        numbers = np.union1d(numbers, reply.read("numbers", -1))
    yield from sweep.distribute(lambda *_: {"numbers": numbers})
    return numbers
