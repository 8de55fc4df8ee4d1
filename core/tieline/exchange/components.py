"""Totals over the connected components of a graph on the buses, whose edges are spread over the areas."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Array, Floats, Ints
from tieline.compiled import kernel
from tieline.errors import LinkError
from tieline.exchange.group import Group
from tieline.exchange.messages import Body, Steps, declared, shaped
from tieline.exchange.sweep import Collective, sweep


@kernel
def component_of(size: int, edges: Ints) -> Ints:
    """For each vertex, the lowest vertex that it is connected to."""
    root = np.arange(size)
    for edge in range(len(edges)):
        one, other = edges[edge, 0], edges[edge, 1]
        while root[one] != root[other]:
            if root[one] < root[other]:
                one, other = other, one
            above = root[one]
            root[one] = root[other]
            one = above
    for vertex in range(size):
        root[vertex] = root[root[vertex]]
    return root


class _OverComponents(Collective[Body, Body]):
    """A report says only which buses of the separator are connected behind the sender, and their totals.

    Each such set of buses joins the graph as one more vertex, which holds those totals.
    """

    def __init__(self, group: Group, edges: Ints, own: Body, total: Callable[[Ints, Body], Body]) -> None:
        self._group = group
        self._edges = [edges]
        self._total = total
        self._kind: Any = type(own)
        self.report_type = self.reply_type = self._kind
        self.columns: list[Array] = list(own[:-1])
        if relayed := group.size - group.places.known:
            self._append([np.zeros(relayed, column.dtype) for column in self.columns])

    def absorb(self, sender: str, report: Body) -> None:
        buses = self._group.separators[sender]
        first = shaped(report[-1], len(buses))
        if not np.all((first >= 0) & (first < len(buses))):
            raise LinkError(f"Area {sender} reports buses outside our separator.")
        leading = np.flatnonzero(first == np.arange(len(buses)))
        added = len(self.columns[0]) + np.arange(len(leading))
        self._edges += [np.column_stack([buses, buses[first]]), np.column_stack([buses[leading], added])]
        self._append([shaped(column, len(buses))[leading] for column in report[:-1]])

    def report(self, parent: str) -> Body:
        buses = self._group.separators[parent]
        root, totals = self._totals()
        _, first, which = np.unique(root[buses], return_index=True, return_inverse=True)
        report: Body = self._kind(*(column[buses] for column in totals), first[which].astype(np.int64))
        return report

    def conclude(self, reply: Body | None) -> None:
        root, self.columns = self._totals()
        if reply is not None and self._group.parent is not None:
            buses = self._group.separators[self._group.parent]
            for column, told in zip(self.columns, reply[:-1], strict=True):
                column[root[buses]] = shaped(told, len(buses))
            self.columns = [column[root] for column in self.columns]

    def reply(self, child: str) -> Body:
        reply: Body = self._kind(*(column[self._group.separators[child]] for column in self.columns))
        return reply

    def _append(self, rows: list[Array]) -> None:
        self.columns = [np.concatenate(pair) for pair in zip(self.columns, rows, strict=True)]

    def _totals(self) -> tuple[Ints, list[Array]]:
        root = component_of(len(self.columns[0]), np.concatenate(self._edges))
        return root, list(self._total(root, self._kind(*self.columns))[:-1])


def over_components(group: Group, edges: Ints, own: Body, total: Callable[[Ints, Body], Body]) -> Steps[Body]:
    """For each bus, the totals of its grid-wide component.

    `own` has a column for each quantity with a row for each bus, and a last field `first`, which is left unset.
    `total` is given each row's component, and returns each row's totals. A row of zeros must not change them.
    """
    collective = _OverComponents(group, edges, own, total)
    yield from sweep(group, collective)
    kind: Any = type(own)
    totals: Body = kind(*(column[: group.places.known] for column in collective.columns))
    return totals


@declared
class ComponentSums(NamedTuple):
    """A sum over each bus's component."""

    sums: Floats
    first: Ints | None = None


def sum_over_components(group: Group, edges: Ints, values: Floats) -> Steps[Floats]:
    """For each bus, the sum of the values in its grid-wide component."""

    def total(root: Ints, rows: ComponentSums) -> ComponentSums:
        return ComponentSums(np.bincount(root, rows.sums).astype(float)[root])

    return (yield from over_components(group, edges, ComponentSums(values), total)).sums
