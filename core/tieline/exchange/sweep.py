"""A sweep over the message tree: inwards to its centre, and out again.

An area at depth d hears back after radius + d rounds, which is its eccentricity. If the diameter is odd
the tree has two centres. They swap their reports and each finishes the sum, which saves the extra round.
"""

from collections.abc import Callable, Iterable, Mapping
from operator import add
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tieline.area import Area
from tieline.arrays import Array, Floats, Ints
from tieline.exchange.messages import Inbox, Message, Steps, exchange

# Which sweeps an estimator makes, and what it decides from them. A group follows the lowest revision among its
# members, so that its nodes can be upgraded one at a time. The second puts more on each sweep, and so needs fewer.
# The third renews a lease on frames while the group is idle, does not follow a clock that has jumped ahead, tells
# the switches at a tie line's two ends apart, and tests what a filter remembers after an interruption.
FIRST_REVISION, THIRD_REVISION, REVISION = 1, 3, 3


class Totals(NamedTuple):
    """What `agree` returns."""

    sums: Floats
    maxima: Floats


class Tally(NamedTuple):
    """Numbers to be added, and numbers to be maximized, over all areas. They can ride on any sweep.

    They are few, and lists of a few numbers are quicker than arrays.
    """

    sums: list[float]
    maxima: list[float]

    def packed(self) -> Floats:
        """The form in which they travel."""
        return np.array(self.sums + self.maxima, float)

    def read(self, message: Message, name: str = "totals") -> "Tally":
        """The numbers of this form in a message."""
        count = len(self.sums)
        numbers = message.read(name, count + len(self.maxima)).tolist()
        return Tally(numbers[:count], numbers[count:])

    def plus(self, message: Message, name: str = "totals") -> "Tally":
        """These numbers together with those in a report."""
        sums, maxima = self.read(message, name)
        return Tally(list(map(add, self.sums, sums)), list(map(max, self.maxima, maxima)))


NO_TALLY = Tally([], [])


class Rider(NamedTuple):
    """A tally that rides on the next sweep, which is made on the guess that it comes out `as_expected`."""

    tally: Tally
    as_expected: Callable[[Tally], bool]


class WrongGuessError(Exception):
    """Raised in every area at the end of a sweep whose rider was not as expected."""

    def __init__(self, tally: Tally) -> None:
        self.tally = tally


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
        self.alone = not self.separators  # there is nobody to talk to
        self.revision = REVISION if self.alone else 0  # the group's, which the first `agree` finds out
        self.rider: Rider | None = None

    @property
    def is_revised(self) -> bool:
        """Whether all areas are known to be past the first revision."""
        return self.revision > FIRST_REVISION


class Sweep:
    """The three steps of one sweep, which count its rounds as it runs."""

    def __init__(self, seat: Seat, kind: str) -> None:
        self._seat, self._kind, self._rounds = seat, kind, 0
        self._rider, seat.rider = seat.rider, None
        self._riding = self._rider.tally if self._rider else None

    def collect(self) -> Steps[Inbox]:
        """Wait for the children's reports."""
        if not self._seat.children:
            return {}
        inbox = yield from exchange(self._kind, {}, self._seat.children)
        for report in inbox.values():
            self._note(report, is_outcome=False)
        return inbox

    def report(self, summary: Callable[[Ints], Mapping[str, Array]]) -> Steps[Message | None]:
        """Report on the parent's separator. The reply is the outcome, or at a centre the other centre's report."""
        parent = self._seat.parent
        if parent is None:
            return None
        send = {parent: self._with_rider(summary(self._seat.separators[parent]))}
        reply = (yield from exchange(self._kind, send, [parent], self._rounds + 1))[parent]
        self._note(reply, is_outcome=not self._seat.is_centre)
        return reply

    def distribute(self, outcome: Callable[[str, Ints], Mapping[str, Array]]) -> Steps[None]:
        """Tell each child the outcome on its separator."""
        seat = self._seat
        if seat.children:
            send = {child: self._with_rider(outcome(child, seat.separators[child])) for child in seat.children}
            yield from exchange(self._kind, send, (), self._rounds + 1)
        if self._rider and self._riding and not self._rider.as_expected(self._riding):
            raise WrongGuessError(self._riding)

    def _with_rider(self, arrays: Mapping[str, Array]) -> Mapping[str, Array]:
        return {**arrays, "rider": self._riding.packed()} if self._riding else arrays

    def _note(self, message: Message, *, is_outcome: bool) -> None:
        self._rounds = max(self._rounds, message.round)
        self._seat.rounds = max(self._seat.rounds, self._rounds)
        if self._riding:
            self._riding = (self._riding.read if is_outcome else self._riding.plus)(message, "rider")


def agree(seat: Seat, sums: ArrayLike = (), maxima: ArrayLike = ()) -> Steps[Totals]:
    """Sums and maxima over all areas. Each gets the same bits, so all take the same decision from them."""
    own = Tally(np.asarray(sums, float).tolist(), np.asarray(maxima, float).tolist())
    return Totals(*map(np.array, (yield from tallied(seat, own))))


def tallied(seat: Seat, tally: Tally) -> Steps[Tally]:
    """`agree`, in lists."""
    if seat.alone:
        return tally
    sweep, heard = Sweep(seat, "totals"), list[Message]()

    def packed(*_: object) -> dict[str, Array]:
        arrays: dict[str, Array] = {"totals": tally.packed()}
        return arrays if seat.revision else arrays | {"revision": np.array([_lowest_revision(heard)])}

    for message in (yield from sweep.collect()).values():
        tally = tally.plus(message)
        heard.append(message)
    if reply := (yield from sweep.report(packed)):
        tally = tally.plus(reply) if seat.is_centre else tally.read(reply)
        heard.append(reply)
    yield from sweep.distribute(packed)
    seat.revision = seat.revision or _lowest_revision(heard)
    return tally


def _lowest_revision(messages: Iterable[Message]) -> int:
    """A node of the first revision names none and passes none on, whichever way the sweep goes through it."""
    named = (int(one.read("revision", 1)[0]) if "revision" in one.arrays else FIRST_REVISION for one in messages)
    return max(min([REVISION, *named]), FIRST_REVISION)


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
