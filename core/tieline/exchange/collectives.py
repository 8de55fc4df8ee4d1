"""The simple collectives: totals over all areas, and sums at the buses that they share."""

from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.exchange.group import Group
from tieline.exchange.messages import Body, Steps, declared, shaped
from tieline.exchange.sweep import Collective, sweep
from tieline.exchange.totals import adopted, combined


class _AllReduce(Collective[Body, Body]):
    def __init__(self, share: Body) -> None:
        self.total = share
        self.report_type = self.reply_type = type(share)

    def absorb(self, sender: str, report: Body) -> None:
        self.total = combined(self.total, report)

    def report(self, parent: str) -> Body:
        return self.total

    def conclude(self, reply: Body | None) -> None:
        if reply is not None:
            self.total = adopted(self.total, reply)

    def reply(self, child: str) -> Body:
        return self.total


def all_reduce(group: Group, share: Body) -> Steps[Body]:
    """Totals over all areas. Each gets the same bits."""
    if group.alone:
        return share
    collective = _AllReduce(share)
    yield from sweep(group, collective)
    return collective.total


def all_reduce_with(group: Group, share: Body, piggyback: Any) -> Steps[tuple[Body, Any]]:
    """Two kinds of totals in one sweep."""
    collective = _AllReduce(share)
    swept = yield from sweep(group, collective, piggyback)
    return collective.total, swept.piggyback


@declared
class BusSums(NamedTuple):
    """Sums at the buses of a separator."""

    values: Floats


@declared
class BusMaxima(NamedTuple):
    """The largest values at the buses of a separator."""

    values: Floats


class _ByBus(Collective[Any, Any]):
    def __init__(self, group: Group, values: Floats, kind: type[BusSums | BusMaxima], combine: np.ufunc) -> None:
        self._group, self._combine = group, combine
        self.report_type = self.reply_type = kind
        self.total = np.zeros((group.size, *values.shape[1:]))
        self.total[: len(values)] = values

    def absorb(self, sender: str, report: BusSums | BusMaxima) -> None:
        buses = self._group.separators[sender]
        self.total[buses] = self._combine(self.total[buses], shaped(report.values, len(buses), *self.total.shape[1:]))

    def report(self, parent: str) -> Any:
        return self.report_type(self.total[self._group.separators[parent]])

    def conclude(self, reply: BusSums | BusMaxima | None) -> None:
        if reply is not None and self._group.parent is not None:
            buses = self._group.separators[self._group.parent]
            self.total[buses] = shaped(reply.values, len(buses), *self.total.shape[1:])

    def reply(self, child: str) -> Any:
        return self.report(child)


def sum_by_bus(group: Group, values: Floats) -> Steps[Floats]:
    """For each bus of the area's grid, the sum of what all areas give for it. A row may have any shape."""
    collective = _ByBus(group, values, BusSums, np.add)
    yield from sweep(group, collective)
    return collective.total[: group.places.known]


def max_by_bus(group: Group, values: Floats) -> Steps[Floats]:
    """`sum_by_bus`, for the largest of values that are not negative."""
    collective = _ByBus(group, values, BusMaxima, np.maximum)
    yield from sweep(group, collective)
    return collective.total[: group.places.known]
