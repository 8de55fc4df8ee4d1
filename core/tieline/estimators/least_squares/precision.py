"""How precise the group's readings are, and the scale of power that follows from it.

The MVA base is arbitrary, so no decision may compare a power in per unit with a constant. Constants are written for
meters of 0.01 pu, and multiplied by `Precision.scale_on`. Totals are in MVA, as each operator has its own base.
"""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Bools, Floats
from tieline.exchange.messages import declared
from tieline.exchange.totals import AnyArea, Count, Max, Min, Sum
from tieline.measurements.functions import CURRENT, POWER
from tieline.measurements.ports import Ports

_USUAL_STD = 0.01
# With finer deviations than the first, the valleys of the cost are too narrow to follow from afar, so the
# coarse steps use none finer than the second.
_STIFF_STD, _COARSE_STD = 1e-5, 1e-3
_UNEVEN_STD = 3e-4
# A weight that pins the voltages down more finely (pu) would let the gradient's rounding outweigh ordinary readings.
_RESOLUTION, _CURRENT_ANGLE_RESOLUTION = 1e-10, 1e-8
# Beside a tiny impedance every reading is that fine, so only those below this deviation count as too fine.
_FINE_STD = 5e-4
# The typical deviation over the typical admittance: at least the first, and the second if all readings are exact.
_LEAST_TYPICAL, _ASSUMED_TYPICAL = 1e-7, 1e-3
_ROUNDING, _LARGEST_NOISE = 2e-15, 1e-5
_NONE = 1e100


def flow_rows(ports: Ports) -> Bools:
    """The rows that are in per unit of the MVA base: p, q and im."""
    is_power = ports.family == POWER
    return np.column_stack([is_power | (ports.family == CURRENT), is_power])


@declared
class Precision(NamedTuple):
    """Totals over the group's power and current readings. Without the capability: the first two, in per unit."""

    finest_std: Min
    has_exact: AnyArea
    std_roots: Sum = 0.0
    stds: Count = 0
    impedances: Sum = 0.0
    ports: Count = 0
    finest_unresolved: Min = 0.0
    largest_admittance: Max = 0.0

    @classmethod
    def of(cls, ports: Ports, std: Floats, *, is_scale_free: bool) -> "Precision":
        """One area's share. `std` is per port and row, and infinite where nothing is read."""
        is_flow, has_exact = flow_rows(ports), bool((std == 0).any())
        positive = std[is_flow & (std > 0) & (std < np.inf)]
        if not is_scale_free:
            return cls(float(positive.min(initial=1.0)), has_exact)
        admittance = ports.own_admittance[is_flow[:, 0] & (np.minimum(std[:, 0], std[:, 1]) < np.inf)]
        base = ports.grid.base_mva
        positive, admittance = base * positive, base * admittance[admittance > 0]
        unresolved = (std > 0) & (std < _resolution(ports))
        return cls(
            finest_std=float(positive.min(initial=_NONE)),
            has_exact=has_exact or bool((unresolved & ~is_flow).any()),
            std_roots=float(np.sqrt(np.sqrt(positive)).sum()),
            stds=len(positive),
            impedances=float((1 / admittance).sum()),
            ports=len(admittance),
            finest_unresolved=float((base * std[unresolved & is_flow]).min(initial=_NONE)),
            largest_admittance=float(admittance.max(initial=0)),
        )

    @property
    def scale(self) -> float:
        """The typical deviation over 0.01. It is a mean of fourth roots, which extreme ones hardly move."""
        if not self.ports:
            return 1.0
        admittance = self.ports / self.impedances
        typical = (self.std_roots / self.stds) ** 4 if self.stds else _ASSUMED_TYPICAL * admittance
        return max(typical, _LEAST_TYPICAL * admittance) / _USUAL_STD

    def scale_on(self, ports: Ports) -> float:
        """`scale` in the per unit of one area."""
        return self.scale / ports.grid.base_mva if self.ports else 1.0

    @property
    def is_stiff(self) -> bool:
        """Whether the weights differ by so much that an iteration needs more care."""
        return self.finest_std < _STIFF_STD * self.scale

    @property
    def is_uneven(self) -> bool:
        """Whether some readings are so much finer than the rest that the gain goes stale over the shortest step."""
        return self.ports > 0 and self.finest_std < _UNEVEN_STD * self.scale

    @property
    def has_constraints(self) -> bool:
        """Whether any reading is exact, or finer than `least_stds`."""
        return self.has_exact or 0 < self.finest_unresolved < _FINE_STD * self.scale

    @property
    def step_noise(self) -> float:
        """The steps do not get smaller than this: the rounding of the flow in a tiny impedance moves the others."""
        return min(_ROUNDING * self.largest_admittance * self.impedances / max(self.ports, 1), _LARGEST_NOISE)

    @property
    def has_fine_readings(self) -> bool:
        """Whether some that are not exact may be too fine for their residuals to show an error."""
        return self.finest_unresolved > 0 and (self.is_stiff or self.has_constraints)

    def least_stds(self, ports: Ports) -> Floats:
        """Per port and row: the finest deviation that a weight can stand for."""
        least = _resolution(ports) * (self.finest_unresolved > 0)
        return np.where(flow_rows(ports), np.minimum(least, _FINE_STD * self.scale_on(ports)), least)

    def coarse_stds(self, ports: Ports) -> Floats:
        """Per port and row: the finest deviation in the first steps on a stiff problem."""
        return np.where(flow_rows(ports), _COARSE_STD * self.scale_on(ports), _COARSE_STD)


def _resolution(ports: Ports) -> Floats:
    least = np.where(flow_rows(ports), _RESOLUTION * ports.own_admittance[:, None], _RESOLUTION)
    least[ports.family == CURRENT, 1] = _CURRENT_ANGLE_RESOLUTION
    return least
