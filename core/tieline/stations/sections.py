"""The topology processor: the buses that the closed switches form, and what a meter on such a switch then reads."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Ints, rows_where
from tieline.exchange.components import component_of
from tieline.measurements.meters import MeterType
from tieline.stations.wiring import Wiring, members_of


class Terminal(NamedTuple):
    """The end of a branch whose flow a meter reads, or with a sign of -1 its opposite."""

    branch: int
    node: int
    sign: float


class Sections:
    """A closed switch vanishes in its bus. A meter on it moves to the one branch, or to the units, that it feeds.

    If it feeds more than that, as a coupler does, the switch is `kept` as a branch. In a loop of closed switches the
    flow depends on impedances that no file gives, so the meter is not used.
    """

    def __init__(self, wiring: Wiring, closed: Bools) -> None:
        self.wiring, self.closed = wiring, closed
        self.conducting = wiring.conducting(closed)
        self.covers = dict(wiring.covers)
        self.moved: dict[int, Terminal] = {}
        self.idle: list[int] = []  # the meters on switches that feed nothing
        self.kept = np.zeros(len(closed), bool)
        self.first: Ints = wiring.joined(self.conducting)  # each node's bus, by the first of its nodes
        meters = wiring.meters
        on_switch = np.append(self.conducting, False)[meters.branch] & ~meters.are_settings()
        if on_switch.any():
            self._place(np.flatnonzero(on_switch))
            self.first = wiring.joined(self.conducting & ~self.kept)

    def _place(self, metering: Ints) -> None:
        wiring, meters = self.wiring, self.wiring.meters
        ends, switches = wiring.point[wiring.ends], np.flatnonzero(self.conducting)
        terminals = np.argwhere(np.repeat(~wiring.is_switch[:, None], 2, axis=1))
        terminal_node, injector_node = ends[tuple(terminals.T)], wiring.point[wiring.injector_node]
        nodes_in, switches_in, terminals_in, injectors_in = (
            members_of(self.first[nodes])
            for nodes in (np.arange(wiring.size), ends[switches, 0], terminal_node, injector_node)
        )
        for switch, rows in members_of(meters.branch[metering]).items():
            bus, own = int(self.first[ends[switch, 0]]), metering[rows]
            nodes, others = np.array(nodes_in[bus]), switches[switches_in[bus]]
            side_of = component_of(len(nodes), np.searchsorted(nodes, ends[others[others != switch]]))
            sides = side_of[np.searchsorted(nodes, ends[switch])]
            if sides[0] == sides[1]:
                continue
            is_power = bool(np.isin(meters.types[own], (MeterType.P, MeterType.Q)).all())
            for end, side in enumerate(sides):
                beyond = set(nodes[side_of == side].tolist())
                fed = [one for one in terminals_in[bus] if terminal_node[one] in beyond]
                units = tuple(one for one in injectors_in[bus] if injector_node[one] in beyond)
                if wiring.has_shunt[list(beyond)].any() or len(fed) + bool(units) > 1 or (units and not is_power):
                    continue
                for meter in own.tolist():
                    # The power that a meter sees entering the switch leaves the side on which it stands.
                    sign = 1.0 if meters.bus[meter] == wiring.ends[switch, end] else -1.0
                    if units:
                        self.covers[meter] = sign, units
                    elif fed:
                        branch, at = terminals[fed[0]].tolist()
                        self.moved[meter] = Terminal(branch, int(wiring.ends[branch, at]), -sign)
                    else:
                        self.idle.append(meter)
                break
            else:
                self.kept[switch] = True

    @cached_property
    def is_stranded(self) -> Bools:
        """The nodes whose bus has neither a branch nor a unit, and so cannot have a voltage."""
        wiring = self.wiring
        fed = np.append(wiring.ends[~wiring.is_switch | self.kept], wiring.injector_node)
        return np.asarray(np.bincount(self.first[fed], minlength=wiring.size)[self.first] == 0)

    def looped(self) -> list[int]:
        """The branches, switches aside, that have both ends on one bus."""
        ends = self.first[self.wiring.ends]
        return rows_where((ends[:, 0] == ends[:, 1]) & ~self.wiring.is_switch)
