"""A solved window as an `Estimate`."""

from typing import Any, NamedTuple

import numpy as np

from tieline.analysis.islands import LIVE_VOLTAGE
from tieline.arrays import Bools, Complexes, Floats
from tieline.estimates import BusStatus, Estimate, MeterStatus
from tieline.estimators.horizon.kernels import fitted_readings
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


def estimate_of(model: PhasorModel, frame: Frame, outcome: Outcome, **others: Any) -> Estimate:
    """Put the outcome in polar form, and give every bus and meter its status. `others` are more fields."""
    voltage, magnitude = outcome.voltage, np.abs(outcome.voltage)
    state, std = np.empty((len(voltage), 2)), np.sqrt(outcome.variance)
    state[:, 0], state[:, 1] = magnitude, np.angle(voltage)
    std[:, 1] /= np.maximum(magnitude, LIVE_VOLTAGE)
    status, empty = np.zeros(len(voltage), np.uint8), ~outcome.known | (magnitude < LIVE_VOLTAGE)
    if empty.any():
        why = np.where(outcome.known, BusStatus.DEAD, BusStatus.UNOBSERVABLE)
        status[empty] = np.where(model.connected, why, BusStatus.ISOLATED)[empty]
        state[empty] = std[empty] = np.nan
    meter_status = np.full(len(frame.values), MeterStatus.UNUSED.value, np.uint8)
    meter_status[model.meters[outcome.used]] = MeterStatus.OK.value
    return Estimate(
        frame=frame,
        state=state,
        bus_status=status,
        closed=model.ports.closed,
        fitted=fitted_readings(model.matrix, model.meters, voltage, outcome.known, frame.values),
        meter_status=meter_status,
        objective=outcome.objective,
        degrees_of_freedom=outcome.degrees_of_freedom,
        state_std=std,
        **others,
    )
