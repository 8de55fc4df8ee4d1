"""The linear PMU model: each phasor is a complex multiple of bus voltages, plus noise.

The noise is the magnitude's along the measured phasor, and the angle's times the magnitude across it.
"""

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, rows_where
from tieline.errors import InputError
from tieline.measurements.functions import POWER, VOLTAGE
from tieline.measurements.meters import Meters
from tieline.measurements.ports import Ports


def whole_phasors(ports: Ports, present: Bools) -> Bools:
    """Of the meters that are present, those whose other half is too."""
    rows = ports.by_port(present, blank=False)
    whole = rows[:, 0] & rows[:, 1] & (ports.family != POWER)
    return ports.by_meter(np.column_stack([whole, whole]), blank=False)


def check_pairs(ports: Ports, meters: Meters) -> None:
    """Refuse meters for which it is unclear which magnitude belongs to which angle."""
    phasors = np.flatnonzero(ports.family != POWER)
    first = ports.meter[phasors].max(axis=1)
    places = list(
        zip(ports.family[phasors], ports.bus[phasors], ports.end[phasors], meters.devices[first], strict=True)
    )
    is_whole = (ports.meter[phasors] >= 0).all(axis=1)
    paired = {places[index] for index in rows_where(is_whole)}
    for index in rows_where(~is_whole):
        if places[index] in paired:
            raise InputError(
                f"Meter {meters.ids[first[index]]} shares its place at bus {ports.grid.buses.labels[places[index][1]]} "
                "with a phasor, so it is unclear which magnitude goes with which angle. Add a device column."
            )


def phasor_coefficients(ports: Ports) -> Complexes:
    """For each term, what its bus's voltage is multiplied by: 1 in a voltage phasor, an admittance in a current."""
    return np.where(ports.per_term(ports.family == VOLTAGE), 1, ports.admittance)


def noise_radius(magnitude: Floats, magnitude_std: Floats) -> Floats:
    """The length by which an angle's deviation becomes one across the phasor.

    It is the measured magnitude, but a phasor smaller than its own noise is not therefore known exactly.
    """
    return np.maximum(np.maximum(np.abs(magnitude), magnitude_std), 1e-9)
