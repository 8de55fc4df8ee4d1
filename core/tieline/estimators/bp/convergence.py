"""The spectral radius of an iteration of the means, which converges exactly if that is below 1.

Once the variances have settled, the means follow z <- b - Omega z. The matrix is never formed: with readings of
zero, an iteration of the graph is a product with it, which is all that Arnoldi's method needs.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.estimators.bp.graph import FactorGraph
from tieline.estimators.bp.settings import PropagationSettings, Schedule

# Eigenvalues crowd near 1. Those of this power of the matrix stand further apart.
_POWER = 32
_KRYLOV = 24
_WORK = 5e8  # edges times iterations, after which Arnoldi's method gives way to the plain rate of growth


class Radius(NamedTuple):
    """A spectral radius."""

    value: float
    rough: bool = False  # it is only the rate at which a random error grew or shrank


def spectral_radius(graph: FactorGraph) -> Radius:
    """The radius of a graph with no neighbours, as it is linearized and damped now. Its messages are lost."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    graph.factors.target[:] = graph.variables.local[:, 1] = 0
    graph.begin()
    sent = graph.messages.to_variable
    for _ in range(200):
        earlier = sent.copy()
        graph.iterate(_POWER)
        if graph.motion(earlier).precisions < 1e-9:
            break

    def power(means: Floats) -> Floats:
        sent[:, 1] = means.ravel()
        graph.from_variables()
        graph.iterate(_POWER)
        return sent[:, 1].copy()

    def growth(means: Floats, count: int) -> tuple[Floats, float]:
        logarithm = 0.0
        for _ in range(count):
            means = power(means)
            if not (size := float(np.abs(means).max(initial=0))):
                return means, 0.0
            means, logarithm = means / size, logarithm + math.log(size)
        return means, math.exp(logarithm / (count * _POWER))

    means, rate = growth(np.random.default_rng(0).standard_normal(len(sent)), 2)
    if not rate or len(sent) <= _KRYLOV:
        matrix = np.array([power(unit) for unit in np.eye(len(sent))]) if rate else np.zeros((1, 1))
        return Radius(float(np.abs(np.linalg.eigvals(matrix)).max() ** (1 / _POWER)))
    restarts = int(np.clip(_WORK / (len(sent) * _POWER * _KRYLOV), 1, 200))
    operator = LinearOperator((len(sent), len(sent)), power, dtype=float)
    try:
        values = eigs(operator, 1, v0=means, ncv=_KRYLOV, maxiter=restarts, tol=1e-7, return_eigenvectors=False)
    except ArpackError:
        count = restarts * _KRYLOV // 4
        return Radius(growth(growth(means, count)[0], count)[1], rough=True)
    return Radius(float(np.abs(values).max() ** (1 / _POWER)))


def diagnosis(radii: Mapping[Schedule, Radius], settings: PropagationSettings) -> dict[str, str | float]:
    """Labelled lines on both schedules."""
    lines: dict[str, str | float] = {}
    for schedule, (radius, rough) in radii.items():
        lines[f"spectral radius, {schedule}"] = radius
        if radius >= 1:
            outlook = "diverges"
            if schedule == Schedule.DAMPED and settings.extrapolate:
                outlook += " unless extrapolation holds it"
        else:
            iterations = math.ceil(math.log(0.1) / math.log(max(radius, 0.1)))
            outlook = f"converges, by a digit in {iterations} plain iterations"
        lines[f"schedule={schedule}"] = outlook + " (a rough figure)" * rough
    return lines
