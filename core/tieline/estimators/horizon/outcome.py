"""A solved window as an `Estimate`."""

from typing import NamedTuple

import numpy as np

from tieline.analysis.islands import LIVE_VOLTAGE
from tieline.area import Area
from tieline.arrays import Bools, Complexes, Floats, wrapped
from tieline.estimates import BusStatus, Estimate, MeterStatus
from tieline.estimators.horizon.readings import PhasorModel
from tieline.measurements.meters import Frame


class Outcome(NamedTuple):
    """The newest frame's result, for the area's whole grid."""

    voltage: Complexes  # in the meters' angles
    variance: Floats  # along and across each voltage
    known: Bools
    used: Bools  # per phasor
    objective: float = 0.0
    degrees_of_freedom: int = 0

    @classmethod
    def nothing(cls, model: PhasorModel) -> "Outcome":
        """That of a frame which could not be solved."""
        count, size = model.matrix.shape
        return cls(np.ones(size, complex), np.zeros((size, 2)), np.zeros(size, bool), np.zeros(count, bool))


def polar_variances(voltage: Complexes, covariance: Floats) -> Floats:
    """Each bus's variance along its voltage and across it."""
    diagonal, direction = covariance.diagonal(), np.exp(2j * np.angle(voltage))
    real, imaginary = diagonal[::2], diagonal[1::2]
    swing = (real - imaginary) / 2 * direction.real + covariance.diagonal(1)[::2] * direction.imag
    return np.maximum((real + imaginary)[:, None] / 2 + swing[:, None] * np.array([1, -1]), 0)


def estimate_of(area: Area, model: PhasorModel, frame: Frame, outcome: Outcome) -> Estimate:
    """Put the outcome in polar form, and give every bus and meter its status."""
    voltage, magnitude = outcome.voltage, np.abs(outcome.voltage)
    status = np.full(len(voltage), BusStatus.OK, np.uint8)
    status[magnitude < LIVE_VOLTAGE] = BusStatus.DEAD
    status[~outcome.known] = BusStatus.UNOBSERVABLE
    status[~model.connected & (status != BusStatus.OK)] = BusStatus.ISOLATED
    state, std = np.column_stack([magnitude, np.angle(voltage)]), np.sqrt(outcome.variance)
    std[:, 1] /= np.maximum(magnitude, LIVE_VOLTAGE)
    state[status != BusStatus.OK] = std[status != BusStatus.OK] = np.nan

    fitted, meter_status = np.full(len(area.meters), np.nan), np.full(len(area.meters), MeterStatus.UNUSED, np.uint8)
    fitted[model.meters], angles = model.fitted(voltage, outcome.known), model.meters[outcome.used, 1]
    fitted[angles] = frame.values[angles] + wrapped(fitted[angles] - frame.values[angles])
    meter_status[model.meters[outcome.used]] = MeterStatus.OK
    return Estimate(
        frame=frame,
        state=state,
        bus_status=status,
        closed=model.ports.closed,
        fitted=fitted,
        meter_status=meter_status,
        objective=outcome.objective,
        degrees_of_freedom=outcome.degrees_of_freedom,
        state_std=std,
    )
