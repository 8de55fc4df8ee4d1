"""In real time: which buses an angle reading has reached. The news spreads along branches, and rides on the gossip."""

from collections.abc import Callable

import numpy as np

from tieline.area import Area
from tieline.arrays import Bools, Ints
from tieline.estimators.bp.border import Border
from tieline.exchange.components import component_of
from tieline.exchange.messages import shaped


class Synchronized:
    """A mark on each bus, which is never taken off. The border must have one variable per bus."""

    def __init__(self, area: Area, border: Border, on_news: Callable[[], None]) -> None:
        self._ends, self._border, self._on_news = area.grid.branches.ends(), border, on_news
        self.buses: Bools = np.zeros(len(area.grid.buses), bool)
        self.switch(area.grid.branches.closed)

    def switch(self, closed: Bools) -> None:
        """Take these branches as the closed ones."""
        self._part = component_of(len(self.buses), self._ends[closed])
        self.mark(np.flatnonzero(self.buses))

    def mark(self, buses: Ints) -> None:
        """Mark these buses, and all that are joined to them."""
        if len(buses):
            self.buses |= np.isin(self._part, self._part[buses])
            self._on_news()

    def outgoing(self, name: str) -> Bools:
        """The marks of the buses that a neighbour shares."""
        return self.buses[self._border.shared(name)]

    def absorb(self, name: str, marks: Bools | None) -> bool:
        """Take in a neighbour's marks, and say whether any is new."""
        buses = self._border.shared(name)
        buses = buses[shaped(marks, len(buses))]
        if is_news := not self.buses[buses].all():
            self.mark(buses)
        return is_news
