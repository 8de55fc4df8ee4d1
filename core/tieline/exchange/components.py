"""Connected components of a graph on the buses, whose edges are spread over the areas."""

import numpy as np

from tieline.arrays import Array, Floats, Ints
from tieline.compiled import kernel
from tieline.errors import LinkError
from tieline.exchange.messages import Message, Steps
from tieline.exchange.sweep import Seat, Sweep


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


@kernel
def _reduced(root: Ints, values: Floats) -> Floats:
    """For each vertex: its component's sum of the first column, and its maximum of each other column."""
    total = np.zeros_like(values)
    for vertex in range(len(root)):
        total[root[vertex], 0] += values[vertex, 0]
        for column in range(1, values.shape[1]):
            total[root[vertex], column] = max(total[root[vertex], column], values[vertex, column])
    for vertex in range(len(root)):
        for column in range(values.shape[1]):
            total[vertex, column] = total[root[vertex], column]
    return total


def over_components(seat: Seat, edges: Ints, count: Floats, marks: Floats) -> Steps[tuple[Floats, Floats]]:
    """For each bus, the sum of `count` and the maxima of the non-negative `marks` over its grid-wide component.

    A report says only which buses of the separator are connected behind the sender, and their totals.
    """
    values = np.zeros((seat.size, 1 + marks.shape[1]))
    values[: seat.known] = np.column_stack([count, marks])
    links, sweep = [edges], Sweep(seat, "components")

    def absorb(name: str, report: Message) -> None:
        buses = seat.separators[name]
        first, totals = report.read("first", len(buses)), report.read("totals", len(buses), values.shape[1])
        if first.dtype != np.int64 or not np.all((first >= 0) & (first < len(buses))):
            raise LinkError(f"Area {name} reports buses outside our separator.")
        links.append(np.column_stack([buses, buses[first]]))
        values[buses, 0] += totals[:, 0] * (first == np.arange(len(buses)))
        values[buses, 1:] = np.maximum(values[buses, 1:], totals[:, 1:])

    def summary(buses: Ints) -> dict[str, Array]:
        root = component_of(seat.size, np.concatenate(links))
        _, first, which = np.unique(root[buses], return_index=True, return_inverse=True)
        return {"first": first[which].astype(np.int64), "totals": _reduced(root, values)[buses]}

    for child, report in (yield from sweep.collect()).items():
        absorb(child, report)
    reply = yield from sweep.report(summary)
    if reply and seat.parent is not None and seat.is_centre:
        absorb(seat.parent, reply)
    root = component_of(seat.size, np.concatenate(links))
    result = _reduced(root, values)
    if reply and seat.parent is not None and not seat.is_centre:
        buses = seat.separators[seat.parent]
        result[root[buses]] = reply.read("totals", len(buses), values.shape[1])
        result = result[root]
    yield from sweep.distribute(lambda _, buses: {"totals": result[buses]})
    return result[: seat.known, 0], result[: seat.known, 1:]
