"""Which gross errors are so far apart that they can be dropped together.

An error shows most in its own reading and fades with distance. So a reading that is the worst of all that share a bus
with it is one that the search would also come to by itself. Only where two are all but tied can the order tell.
"""

from typing import NamedTuple

import numpy as np

from tieline.analysis.bad_data import rounded_scores
from tieline.analysis.observability import MOVES, UnitModel
from tieline.arrays import Bools, Floats, Ints, any_in_row
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import all_reduce, max_by_bus, sum_by_bus
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import Count
from tieline.measurements.meters import MeterType
from tieline.measurements.ports import Ports

_ROWS = 2**24
_ALIKE = 0.6  # the smaller of two errors over the larger, if one wrong flow may be behind both
_CROWD, _CROWDED_SHARE = 3, 0.2  # dropped readings at one bus, and of all there


@declared
class Suspects(NamedTuple):
    """A number of readings."""

    readings: Count


def counted(solver: Solver, marked: Bools) -> Steps[int]:
    """How many readings all areas have marked."""
    return (yield from all_reduce(solver.area.group, Suspects(int(np.count_nonzero(marked))))).readings


def worst_nearby(solver: Solver, scores: Floats, least: float) -> Steps[Bools]:
    """The readings above `least` that are the worst at all their buses. Among equals the first row is."""
    meters, chosen = np.flatnonzero(scores > least), np.zeros(len(scores), bool)
    ranks = rounded_scores(scores[meters]) * _ROWS - solver.area.meters.rows[meters] % _ROWS
    owner, buses = _buses_of(solver.ports, meters)
    highest = np.zeros(len(solver.area.grid.buses))
    np.maximum.at(highest, buses, ranks[owner])
    highest = yield from max_by_bus(solver.area.group, highest)
    chosen[meters] = np.bincount(owner, highest[buses] > ranks[owner], len(meters)) == 0
    return chosen


def dispensable(solver: Solver, model: UnitModel, chosen: Bools) -> Steps[Bools]:
    """Without those that the grid cannot spare all at once: readings far apart may be each other's only check."""
    ports, topology = solver.ports, solver.topology
    for is_last in (False, True):
        left = ports.by_port(solver.meters.completed(solver.selection.used & ~chosen), blank=False)
        moves = yield from model.null_vector(left, topology.known | ~topology.seen[:, None])
        if not model.missing_rank:
            break
        floating = ports.touching(any_in_row(np.abs(moves) > MOVES))
        chosen = chosen & ~(floating[ports.row_of_meter // 2] | is_last)
    return chosen


def of_one_cause(solver: Solver, dropped: Bools, misfit: Floats) -> Steps[Bools]:
    """The dropped readings that a wrong model may be behind: a crowd at one bus, or two that miss the same flow."""
    area, meters, ends = solver.area, solver.area.meters, solver.area.grid.branches.ends()
    rows = np.flatnonzero(dropped)
    bus, branch, part = meters.bus[rows], meters.branch[rows], meters.types[rows].astype(np.int64) - MeterType.P
    is_power, error = (part == 0) | (part == 1), misfit[rows] * area.grid.base_mva
    at_buses = np.zeros((len(area.grid.buses), 4))  # the errors of P and Q injections, the dropped, and all
    np.add.at(at_buses, (bus[is_power & (branch < 0)], part[is_power & (branch < 0)]), error[is_power & (branch < 0)])
    np.add.at(at_buses[:, 2], bus, 1)
    at_buses[:, 3] = np.bincount(meters.bus, minlength=len(at_buses))
    at_buses = yield from sum_by_bus(area.group, at_buses)
    marks = (at_buses[:, 2] >= np.maximum(_CROWD, _CROWDED_SHARE * at_buses[:, 3])).astype(float)
    marks[ends[any_in_row(_alike(at_buses[ends[:, 0], :2], -at_buses[ends[:, 1], :2]))]] = 1
    flows = np.flatnonzero(is_power & (branch >= 0))
    near, far = bus[flows], ends[branch[flows]].sum(axis=1) - bus[flows]
    is_shared = _alike(error[flows], at_buses[near, part[flows]]) | _alike(error[flows], -at_buses[far, part[flows]])
    marks[ends[branch[flows[is_shared]]]] = 1
    return np.asarray(dropped & ((yield from sum_by_bus(area.group, marks)) > 0)[meters.bus])


def _alike(one: Floats, other: Floats) -> Bools:
    return np.asarray(one * other > _ALIKE * np.maximum(one**2, other**2))


def _buses_of(ports: Ports, meters: Ints) -> tuple[Ints, Ints]:
    """The buses that each meter's reading depends on, with the meter's position in the list for each."""
    port, starts = ports.row_of_meter[meters] // 2, ports.groups.starts.astype(np.int64)
    counts = starts[port + 1] - starts[port]
    owner = np.repeat(np.arange(len(meters)), counts)
    terms = np.arange(len(owner)) + (starts[port] - np.cumsum(counts) + counts)[owner]
    # A split leaves open tie lines out, so no open branch may count.
    is_real = (ports.admittance[terms] != 0) | (terms == starts[port][owner])
    return owner[is_real], ports.groups.members[terms[is_real]].astype(np.int64)
