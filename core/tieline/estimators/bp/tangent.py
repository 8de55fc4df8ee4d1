"""The AC model's tangent at a state, as a factor graph takes it."""

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.bp.graph import FactorGraph
from tieline.estimators.least_squares.meter_term import coarse_weights
from tieline.measurements.functions import EXACT
from tieline.measurements.ports import Ports

# The weight of a factor that is in the graph but is to say nothing for now.
_MUTE = 1e-200


def ac_residual(ports: Ports, state: Floats, reading: Floats) -> Floats:
    """Per port and row, the reading minus its value in a state."""
    residual = np.empty_like(reading)
    ports.gradient(state, reading, np.zeros_like(reading), residual)
    return residual


def linearize_ac(
    graph: FactorGraph, ports: Ports, state: Floats, reading: Floats, variance: Floats, *, coarse: bool = False
) -> None:
    """Set the graph's factors. With `coarse`, currents are read as far from a solution."""
    weight, at = coarse_weights(ports, graph.rows, reading, 1 / variance) if coarse else (1 / variance, EXACT)
    residual = np.empty_like(reading)
    ports.gradient(state, reading, weight, residual, at)
    graph.weigh(1 / np.maximum(weight, _MUTE))
    graph.linearize(ports.jacobian(state, at), residual, state)
