"""The kernel that integrates the equations in `dynamics` for many states."""

import math

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Indices
from tieline.compiled import kernel

LOWEST_VOLTAGE = 0.05


@kernel
def integrate(
    states: Floats,
    offsets: Floats,
    starts: Indices,
    columns: Indices,
    admittance: Complexes,
    constants: Floats,
    load: Complexes,
    free: Bools,
    step: float,
    count: int,
) -> None:
    """Take Euler steps in place, at the buses that have a row of the admittance matrix.

    `offsets` has, for each state and bus, the P and Q that it draws beyond its constants. It may have no states.
    Angles take the new speeds, so that the method adds no energy to a swing.
    """
    voltage = np.empty(states.shape[1], np.complex128)
    for index in range(len(states)):
        for turn in range(count):
            for bus in range(len(load) if turn else len(voltage)):
                vm, va = states[index, bus, 0], states[index, bus, 1]
                voltage[bus] = complex(vm * math.cos(va), vm * math.sin(va))
            for bus in range(len(load)):
                if not free[bus, 0]:
                    continue
                current = 0j
                for entry in range(starts[bus], starts[bus + 1]):
                    current += admittance[entry] * voltage[columns[entry]]
                vm, exponent = max(states[index, bus, 0], LOWEST_VOLTAGE), constants[bus, 0]
                level = vm * constants[bus, 1]
                level = level**2 if exponent == 2 else level**exponent
                power = voltage[bus] * current.conjugate() + load[bus] * level
                if len(offsets):
                    power += complex(offsets[index, bus, 0], offsets[index, bus, 1]) * (1.0 if free[bus, 2] else level)
                if free[bus, 2]:
                    field, reactance, per_tdo = constants[bus, 2], constants[bus, 3], constants[bus, 4]
                    mechanical, damping, per_inertia = constants[bus, 5], constants[bus, 6], constants[bus, 7]
                    states[index, bus, 0] += step * (field - vm - reactance * power.imag / vm) * per_tdo
                    states[index, bus, 2] += (
                        step * (mechanical - power.real - damping * states[index, bus, 2]) * per_inertia
                    )
                    turning = states[index, bus, 2]
                else:
                    states[index, bus, 0] -= step * power.imag * constants[bus, 8]
                    turning = -power.real * constants[bus, 9]
                if free[bus, 1]:
                    states[index, bus, 1] += step * turning
