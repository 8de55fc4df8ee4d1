"""Which of many dropped readings may have one cause in the model.

A wrong branch looks like an extra flow through it. The readings that go for that are those at its ends, or the flows
around a loop that it is in, and they miss the same amount. A wrong tap can also shift all voltages behind it.
"""

import numpy as np

from tieline.arrays import Array, Bools, Floats, Ints, any_in_row
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import max_by_bus, sum_by_bus
from tieline.exchange.messages import Steps
from tieline.measurements.meters import MeterType

_ALIKE = 0.7  # the smaller of two errors over the larger, if one fault may be behind both
_CROWD, _CROWDED_SHARE = 3, 0.2  # dropped readings at one bus, and of all there
_POWERS = (MeterType.P, MeterType.Q)


def of_one_cause(solver: Solver, dropped: Ints, misfit: Floats) -> Steps[Bools]:
    """For each dropped meter: whether it is at a bus with a crowd of them, or with two that miss the same amount."""
    area, meters, ends = solver.area, solver.area.meters, solver.area.grid.branches.ends()
    bus, branch, kind = meters.bus[dropped], meters.branch[dropped], meters.types[dropped]
    error = misfit * np.where(np.isin(kind, _POWERS), area.grid.base_mva, 1)
    far = bus.copy()
    far[branch >= 0] = ends[branch[branch >= 0]].sum(axis=1) - bus[branch >= 0]
    marks = (yield from _crowded(solver, bus)) | (yield from _unbalanced(solver, bus, far, kind, error))
    at_buses = np.zeros((len(area.grid.buses), 3))
    for column, one in enumerate((*_POWERS, MeterType.VM)):
        there = (kind == one) & (branch < 0)
        np.add.at(at_buses[:, column], bus[there], error[there])
    at_buses = yield from sum_by_bus(area.group, at_buses)
    closed = ends[solver.topology.closed]
    marks[closed[any_in_row(_alike(at_buses[closed[:, 0]], at_buses[closed[:, 1]] * [-1, -1, 1]))]] = True
    marks = (yield from sum_by_bus(area.group, marks.astype(float))) > 0
    return np.asarray(marks[bus] | marks[far])


def next_to(solver: Solver, buses: Bools) -> Steps[Bools]:
    """The buses that any area has marked, and their neighbours."""
    area = solver.area
    ends = area.grid.branches.ends()[solver.topology.closed]
    marks = yield from sum_by_bus(area.group, buses.astype(float))
    marks[ends[any_in_row(marks[ends] > 0)]] = 1
    return np.asarray((yield from sum_by_bus(area.group, marks)) > 0)


def _crowded(solver: Solver, bus: Ints) -> Steps[Bools]:
    area = solver.area
    counts = np.column_stack([np.bincount(at, minlength=len(area.grid.buses)) for at in (bus, area.meters.bus)])
    dropped, of_all = (yield from sum_by_bus(area.group, counts.astype(float))).T
    return np.asarray(dropped >= np.maximum(_CROWD, _CROWDED_SHARE * of_all))


def _unbalanced(solver: Solver, bus: Ints, far: Ints, kind: Array, error: Floats) -> Steps[Bools]:
    """The buses at which one reading has about as much more power coming in as another has going out."""
    largest = np.zeros((len(solver.area.grid.buses), len(_POWERS), 2))  # of what comes in, and of what goes out
    for column, one in enumerate(_POWERS):
        flows, injections = (kind == one) & (far != bus), (kind == one) & (far == bus)
        at = np.concatenate([bus[injections], far[flows], bus[flows]])
        inwards = np.concatenate([error[injections], error[flows], -error[flows]])
        np.maximum.at(largest[:, column], (at, (inwards < 0).astype(np.int64)), np.abs(inwards))
    largest = yield from max_by_bus(solver.area.group, largest)
    return any_in_row(_alike(largest[..., 0], largest[..., 1]))


def _alike(one: Floats, other: Floats) -> Bools:
    return np.asarray(one * other > _ALIKE * np.maximum(one**2, other**2))
