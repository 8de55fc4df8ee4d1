"""A solved window as an `Estimate`."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from tieline.analysis.islands import LIVE_VOLTAGE
from tieline.arrays import Bools, Codes, Complexes, Floats, Indices, Ints
from tieline.compiled import kernel
from tieline.estimates import BusStatus, Estimate, MeterStatus
from tieline.estimators.horizon.readings import PhasorModel
from tieline.measurements.meters import Frame

_UNOBSERVABLE, _ISOLATED, _DEAD = BusStatus.UNOBSERVABLE.value, BusStatus.ISOLATED.value, BusStatus.DEAD.value
_OK, _UNUSED = MeterStatus.OK.value, MeterStatus.UNUSED.value
# To amend an estimate takes a fraction of the time that making one does.
_NONE, _NO_CODES = np.zeros(0), np.zeros(0, np.uint8)
_BLANK = Estimate(Frame(_NONE, _NONE), _NONE, _NO_CODES, np.zeros(0, bool), _NONE, _NO_CODES, 0.0, 0)


class Outcome(NamedTuple):
    """The newest frame's result, for the area's whole grid."""

    voltage: Complexes  # in the meters' angles
    variance: Floats  # along and across each voltage
    known: Bools
    used: Bools  # per phasor
    objective: float = 0.0
    degrees_of_freedom: int = 0
    jumped: bool = False

    @classmethod
    def nothing(cls, model: PhasorModel) -> "Outcome":
        """That of a frame which could not be solved."""
        count, size = model.matrix.shape
        return cls(np.ones(size, complex), np.zeros((size, 2)), np.zeros(size, bool), np.zeros(count, bool))


def estimate_of(model: PhasorModel, frame: Frame, outcome: Outcome, **others: Any) -> Estimate:
    """Put the outcome in polar form, and give every bus and meter its status. `others` are more fields."""
    state, std, status = _polar(outcome.voltage, outcome.variance, outcome.known, model.connected, LIVE_VOLTAGE)
    fitted, meter_status = _fitted(
        *model.groups, model.coefficients, model.meters, outcome.used, outcome.voltage, outcome.known, frame.values
    )
    return _BLANK.amended(
        frame=frame,
        state=state,
        bus_status=status,
        closed=model.ports.closed,
        fitted=fitted,
        meter_status=meter_status,
        objective=outcome.objective,
        degrees_of_freedom=outcome.degrees_of_freedom,
        state_std=std,
        **others,
    )


@kernel
def _length(phasor: complex) -> float:
    """Quicker than `abs`, which guards against overflow."""
    return math.sqrt(phasor.real**2 + phasor.imag**2)


@kernel
def in_meter_angles(
    newest: Complexes, phase: Floats, covariance: Floats, more: Floats, turn_std: Floats, known: Bools, forgotten: float
) -> tuple[Complexes, Floats, Bools]:
    """The first three fields of an `Outcome`, from voltages in the window's axes.

    `covariance` is that of the first buses. Each bus has `more` variance in both directions.
    """
    voltage, variance, still_known = np.empty_like(newest), np.empty((len(newest), 2)), known.copy()
    for bus in range(len(newest)):
        mean = swing = 0.0
        if 2 * bus < len(covariance):
            real, imaginary, twice = covariance[2 * bus, 2 * bus], covariance[2 * bus + 1, 2 * bus + 1], newest[bus]
            twice, mean = twice * twice, (real + imaginary) / 2
            swing = (real - imaginary) / 2 * twice.real + covariance[2 * bus, 2 * bus + 1] * twice.imag
            swing /= max(_length(twice), 1e-300)
        along, across = max(mean + swing, 0) + more[bus], max(mean - swing, 0) + more[bus]
        voltage[bus] = newest[bus] * cmath.rect(1.0, phase[bus])
        variance[bus, 0], variance[bus, 1] = along, across + turn_std[bus] ** 2
        still_known[bus] &= along + across < 2 * forgotten
    return voltage, variance, still_known


@kernel
def _polar(
    voltage: Complexes, variance: Floats, known: Bools, connected: Bools, least: float
) -> tuple[Floats, Floats, Codes]:
    """Each bus's (vm, va), their deviations, and its status. Below the `least` magnitude it is dead."""
    size = len(voltage)
    state, std, status = np.full((size, 2), np.nan), np.full((size, 2), np.nan), np.zeros(size, np.uint8)
    for bus in range(size):
        magnitude = _length(voltage[bus])
        if known[bus] and magnitude >= least:
            state[bus, 0], state[bus, 1] = magnitude, cmath.phase(voltage[bus])
            std[bus, 0], std[bus, 1] = math.sqrt(variance[bus, 0]), math.sqrt(variance[bus, 1]) / magnitude
        else:
            status[bus] = _ISOLATED if not connected[bus] else _DEAD if known[bus] else _UNOBSERVABLE
    return state, std, status


@kernel
def _fitted(
    starts: Indices,
    buses: Indices,
    coefficients: Complexes,
    meters: Ints,
    used: Bools,
    voltage: Complexes,
    known: Bools,
    readings: Floats,
) -> tuple[Floats, Codes]:
    """What each meter would read, with angles near their readings or NaN if a bus is not known, and its status."""
    fitted, status = np.full(len(readings), np.nan), np.full(len(readings), _UNUSED, np.uint8)
    for row in range(len(meters)):
        phasor, defined = 0j, True
        for term in range(starts[row], starts[row + 1]):
            if coefficients[term] != 0:
                phasor, defined = phasor + coefficients[term] * voltage[buses[term]], defined and known[buses[term]]
        if defined:
            angle, read = cmath.phase(phasor), readings[meters[row, 1]]
            turns = np.rint((read - angle) / math.tau) if math.isfinite(read) else 0.0
            fitted[meters[row, 0]], fitted[meters[row, 1]] = _length(phasor), angle + math.tau * turns
        if used[row]:
            status[meters[row, 0]] = status[meters[row, 1]] = _OK
    return fitted, status
