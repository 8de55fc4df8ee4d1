"""The messages that cross an area's border.

A factor lives in its meter's area and a variable in its bus's. Of the messages from an area's factors to one
foreign variable only their product matters outside, so that is what travels, and the product of all the rest
comes back: two numbers each way per variable, whatever the meters are.
"""

from collections import defaultdict

import numpy as np

from tieline.area import Area
from tieline.arrays import Floats, Ints
from tieline.compiled import lean_kernel
from tieline.errors import LinkError
from tieline.estimators.bp import kernels
from tieline.estimators.bp.kernels import Messages, Variables
from tieline.exchange.messages import shaped
from tieline.grid.area_graph import BusKey

_LARGEST = 1e200


class Border:
    """The variables shared with each live neighbour, in an order that both know from the area graph."""

    def __init__(self, area: Area, parts: tuple[int, ...]) -> None:
        self.parts = parts
        group = area.group
        self.neighbours = group.live_neighbours
        # For each border bus, the live areas other than its owner that have a tie line to it.
        guests: dict[BusKey, set[str]] = defaultdict(set)
        for tie in area.graph.ties:
            if group.links is None or frozenset((tie.from_area, tie.to_area)) in group.links:
                guests[tie.ends[0]].add(tie.to_area)
                guests[tie.ends[1]].add(tie.from_area)
        # What one guest says reaches another through the owner, which takes a second exchange.
        crowded = [bus for key, bus in group.places.buses.items() if len(guests[key]) > 1]
        shared = {name: group.frontiers[name].shared for name in self.neighbours}
        self.relayed = tuple(name for name, buses in shared.items() if np.isin(buses, crowded).any())
        buses = np.concatenate([np.zeros(0, np.int64), *shared.values()])
        self.variables: Ints = (buses[:, None] * len(parts) + np.arange(len(parts))).ravel()
        self._distinct = np.unique(self.variables).astype(np.uint32)
        self._edges: dict[str, slice] = {}
        first = -len(self.variables)
        for name in self.neighbours:
            last = first + len(shared[name]) * len(parts)
            self._edges[name], first = slice(first, last or None), last

    def shared(self, name: str) -> Ints:
        """The variables that a neighbour shares."""
        return self.variables[self._edges[name]]

    def outgoing(self, variables: Variables, messages: Messages, names: tuple[str, ...]) -> dict[str, Floats]:
        """For each of these neighbours, the (variance, mean) of all that is known here but for what it said."""
        kernels.from_variables(variables, messages, self._distinct)
        said = messages.to_factor[-len(self.variables) :].copy()
        _make_finite(said)
        return {name: said[self._edges[name]] for name in names}

    def absorb(self, messages: Messages, name: str, beliefs: Floats) -> None:
        """Take in what a neighbour said."""
        heard = messages.to_variable[self._edges[name]]
        # A copy is of one type, whether it came inline or over a socket.
        if not _absorbed(shaped(beliefs, len(heard), 2).copy(), heard):
            raise LinkError(f"Area {name} sent a belief whose variance is not positive.")


@lean_kernel
def _make_finite(beliefs: Floats) -> None:
    """A run that diverges must still be able to tell its neighbours so. NaN becomes the largest number."""
    for row in range(len(beliefs)):
        variance, mean = beliefs[row, 0], beliefs[row, 1]
        beliefs[row, 0] = max(variance, 1 / _LARGEST) if variance < _LARGEST else _LARGEST
        beliefs[row, 1] = max(mean, -_LARGEST) if mean < _LARGEST else _LARGEST


@lean_kernel
def _absorbed(beliefs: Floats, heard: Floats) -> bool:
    """Write them as (precision, mean), unless a variance is not positive."""
    for row in range(len(beliefs)):
        if not beliefs[row, 0] > 0:
            return False
    for row in range(len(beliefs)):
        heard[row, 0], heard[row, 1] = 1 / beliefs[row, 0], beliefs[row, 1]
    return True
