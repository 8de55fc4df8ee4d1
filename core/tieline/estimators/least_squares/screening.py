"""A rough fit that wild readings cannot move, for frames on which least squares finds no optimum.

Each step is Gauss-Newton with the weights of Geman and McClure: a weight is divided by (1 + (residual / reach)^2)^2.
The reach begins so wide that only absurd readings are ignored, and halves until it is some deviations. Until then a
precise reading weighs no more than any other, or it could outvote them all.
"""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.least_squares.gain import Staleness
from tieline.estimators.least_squares.iteration import LargestStep
from tieline.estimators.least_squares.meter_term import MeterTerm
from tieline.estimators.least_squares.precision import flow_rows
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.collectives import all_reduce
from tieline.exchange.group import Capability
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import Count, Sum
from tieline.linalg.assembly import transposed_times
from tieline.measurements.functions import CURRENT, VOLTAGE
from tieline.measurements.phasor_model import noise_radius

# The first reach in pu, that of a voltage magnitude, and the last in deviations.
_WIDEST, _WIDEST_MAGNITUDE, _NARROWEST = 2.0, 0.2, 10.0
_STEPS, _LONGEST_STEP = 16, 0.5
_USUAL_FLOW = 0.2
_LARGEST_DROP = 0.3  # pu across a branch
_IGNORED = 1e30  # reaches, beyond which a weight would underflow


@declared
class FlowSizes(NamedTuple):
    """The sum of the fourth roots of the power and current readings' sizes in MVA, and their number."""

    roots: Sum
    flows: Count


def robust_state(solver: Solver) -> Steps[Floats]:
    """A state that most of the used readings agree with. The meters' residuals are left at it."""
    problem, meters, ports, system = solver.problem, solver.meters, solver.ports, solver.gain.system
    meters.release()
    state = yield from solver.start(_tame_readings(meters))
    scale = yield from _power_scale(solver)
    widest = np.full_like(meters.std, _WIDEST * scale)
    widest[ports.family == VOLTAGE, 1] = _WIDEST
    widest[ports.family == VOLTAGE, 0] = _WIDEST_MAGNITUDE
    is_current = ports.family == CURRENT
    # A current's angle counts by how far it moves the phasor.
    widest[is_current, 1] /= noise_radius(meters.reading[is_current, 0], np.minimum(meters.std[is_current, 0], scale))
    for step in range(_STEPS):
        meters.gradient(state, coarse=True)  # in polar form, a small current would throw the steps about
        reach = np.maximum(widest * 0.5**step, _NARROWEST * meters.std)
        reaches = np.minimum(np.abs(meters.residual) / reach, _IGNORED)
        reaches[is_current] = reaches[is_current].max(axis=1, keepdims=True)  # either half spoils both parts
        weight = np.minimum(meters.linearize(state, coarse=True), (_NARROWEST / reach) ** 2) / (1 + reaches**2) ** 2
        gradient = transposed_times(*ports.groups, meters.jacobian, weight * meters.residual, len(state))
        problem.add_pulls(state, gradient)
        problem.fill(system.matrix, weight)
        change = (yield from system.solve(gradient, factor=True, smallest_pivot=1e-16)).values
        size = (yield from all_reduce(system.group, LargestStep(float(np.abs(change).max())))).size
        state += change * (_LONGEST_STEP / max(size, _LONGEST_STEP))
    solver.gain.age(Staleness.OUTDATED)
    meters.gradient(state)
    return state


def _tame_readings(meters: MeterTerm) -> Floats:
    """The readings, with zero for each flow that no branch could carry."""
    most = _LARGEST_DROP * meters.ports.own_admittance[:, None]
    return np.where(flow_rows(meters.ports) & (np.abs(meters.reading) > most), 0, meters.reading)


def _power_scale(solver: Solver) -> Steps[float]:
    """What takes the place of 1 pu: the start can miss a flow by a share of its size, however precise its meter."""
    meters, group = solver.meters, solver.area.group
    if not group.can(Capability.SCALE_FREE):
        return 1.0
    base = solver.area.grid.base_mva
    flows = base * np.abs(_tame_readings(meters)[flow_rows(meters.ports) & meters.rows])
    roots, count = yield from all_reduce(group, FlowSizes(float(np.sqrt(np.sqrt(flows)).sum()), len(flows)))
    return max(meters.precision.scale_on(meters.ports), (roots / max(count, 1)) ** 4 / (_USUAL_FLOW * base))
