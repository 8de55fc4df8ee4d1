"""The table of unknowns. They come in pairs, and each pair is one 2x2 block of the gain matrix."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tieline.arrays import Codes, Columns, Ints


class VariableKind(IntEnum):
    """What a pair of unknowns is."""

    VOLTAGE = 0  # a bus's (vm, va)
    SWITCH_FLOW = 1  # (P, Q) through a switch
    TAP = 2  # a transformer's (ratio, shift)
    IMPEDANCE = 3  # a branch's (r, x)
    PMU_ERROR = 4  # a device's (gain, offset)


@dataclass(frozen=True, eq=False)
class Variables(Columns):
    """One row per block. The voltages come first, in the order of the buses. Only they are shared between areas."""

    kinds: Codes
    elements: Ints  # the bus, branch or device

    @classmethod
    def voltages(cls, buses: int) -> "Variables":
        """The voltages of so many buses."""
        return cls(np.full(buses, VariableKind.VOLTAGE.value, np.uint8), np.arange(buses))

    def extended(self, kind: VariableKind, elements: Ints) -> "Variables":
        """With a further block for each of these elements."""
        return Variables.joined([self, Variables(np.full(len(elements), kind, np.uint8), elements)])
