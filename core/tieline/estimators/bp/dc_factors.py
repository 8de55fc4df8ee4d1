"""The DC model's residuals, for estimates by frames and in real time."""

from tieline.arrays import Floats, wrapped
from tieline.linalg.assembly import times
from tieline.measurements.dc_model import DcModel
from tieline.measurements.ports import Ports


def dc_residual(ports: Ports, model: DcModel, state: Floats, reading: Floats) -> Floats:
    """Per port and row, the reading minus its value in a state."""
    residual: Floats = reading - times(*ports.groups, model.jacobian, state)
    residual[:, 0] -= model.offset
    residual[:, 1] = wrapped(residual[:, 1])
    return residual
