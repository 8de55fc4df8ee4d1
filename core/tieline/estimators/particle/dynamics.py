"""Generator and load dynamics, for many states at once. A state is (vm, va, rotor speed) per bus.

With P + jQ the power that a bus sends into the network and into its own static load:

    generator   tdo dV/dt = Ef - V - xd_minus_xdp Q / V     dva/dt = w     inertia dw/dt = Pm - P - damping w
    load bus    kappa_q dV/dt = -Q                          kappa_p dva/dt = -P

A static load is its value in the grid file times (V / V0) ** load_exponent. The reference bus holds its angle.
Pm and Ef are constants that make the grid file's power flow an equilibrium. The integrator is semi-implicit Euler, with
as many sub-steps as the fastest bus needs.

With Y a bus's own admittance, S its generation and n = max(1, |Y| / 50, |S| / 2.5), the defaults are: inertia 1.26 n,
damping 2 n, tdo 0.25, xd_minus_xdp 0.865 / n^2, load_exponent 2, and each kappa 0.1 |Y|, with its sign reversed where Y
is capacitive. On IEEE 14, n is 1 and the generators are the paper's. They make the power flow a stable equilibrium on
IEEE 14, 39, 118 and 300.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from tieline.arrays import Array, Bools, Columns, Complexes, Floats
from tieline.errors import InputError, NotConvergedError
from tieline.estimators.particle.motion import LOWEST_VOLTAGE, integrate
from tieline.formats.files import PathLike
from tieline.formats.tables.dynamics_table import read_dynamics
from tieline.grid.model import BusType, Grid

# The time in which a state strays by `process_std`.
NOISE_PERIOD = 0.01
# The machine of Asif et al. serves a bus of up to this admittance and output (pu). A larger bus gets several.
_MACHINE_ADMITTANCE, _MACHINE_POWER = 50.0, 2.5
# The time in which a load bus follows its neighbours, by default.
_LOAD_SECONDS = 0.1
# The method's speeds are half a step ahead of its angles, so a swing needs far more steps than stability does.
_STEPS_IN_A_SWING = 16
_NO_OFFSETS = np.zeros((0, 0, 2))
MOST_SUBSTEPS = 1000
NO_GENERATOR = "The dynamics need a grid file with its generators and loads, and no generator runs in this."


@dataclass(frozen=True, eq=False)
class Machines(Columns):
    """One row per bus: its parameters, and the constant inputs that make the power flow an equilibrium."""

    generates: Bools
    inertia: Floats
    damping: Floats
    tdo: Floats
    xd_minus_xdp: Floats
    kappa_p: Floats
    kappa_q: Floats
    load_exponent: Floats
    load: Complexes
    mechanical_power: Floats
    field_voltage: Floats

    def packed(self) -> dict[str, Array]:
        """The columns by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def unpacked(cls, arrays: Mapping[str, Array]) -> Self:
        """The reverse of `packed`."""
        return cls(**{field.name: arrays[field.name] for field in fields(cls)})


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A grid's machines, its state at rest (0 where it is dead), and which parts of that state can move."""

    machines: Machines
    rest: Floats
    free: Bools


def parameters_of(grid: Grid, table: PathLike | None) -> dict[str, Floats]:
    """The table's parameters per bus, NaN where it gives none."""
    return {} if table is None else read_dynamics(table, grid)


def operating_point(grid: Grid, table: PathLike | None) -> OperatingPoint:
    """A whole grid at rest, as a simulation needs it."""
    buses = grid.buses
    if np.isnan(buses.setpoint).all():
        raise InputError(NO_GENERATOR)
    given = parameters_of(grid, table)
    # This brings SciPy, which a node has no need of.
    from tieline.analysis.power_flow import PowerFlow

    try:
        solved = PowerFlow(grid).solve(buses.generation - buses.load)
    except NotConvergedError as error:
        raise InputError(f"The dynamics start from the grid file's power flow. {error}") from None
    return at_rest(grid, solved, buses.types == BusType.REFERENCE, given)


def at_rest(grid: Grid, solved: Floats, is_reference: Bools, given: Mapping[str, Floats]) -> OperatingPoint:
    """Set each generator's inputs so that nothing moves in a solved state, which is NaN where the grid is dead."""
    buses, ends = grid.buses, grid.branches.ends()
    generates, live, (vm, va) = ~np.isnan(buses.setpoint), ~np.isnan(solved[:, 0]), np.nan_to_num(solved).T
    own, sent = buses.shunt.astype(complex), vm**2 * buses.shunt.conj()
    np.add.at(own, ends, grid.branches.admittances()[:, [0, 1], [0, 1]])
    np.add.at(sent, ends, grid.branches.flows(vm * np.exp(1j * va)))
    output = np.where(generates, sent + buses.load, 0)
    size = np.maximum(np.maximum(np.abs(own) / _MACHINE_ADMITTANCE, np.abs(output) / _MACHINE_POWER), 1)
    # Behind a series capacitor, power falls as the angle rises, and a bus settles only if its constant is negative.
    sign, kappa = np.where(own.imag > 0, -1, 1), _LOAD_SECONDS * np.maximum(np.abs(own), 1e-3)
    # The reactance falls faster, as no regulator holds the voltage of a large machine on a weak line.
    defaults = {"inertia": 1.26 * size, "damping": 2 * size, "tdo": 0.25, "xd_minus_xdp": 0.865 / size**2}
    defaults |= {"kappa_p": kappa, "kappa_q": kappa, "load_exponent": 2.0}
    chosen: dict[str, Any] = {}
    for name, default in defaults.items():
        values = given.get(name, np.full(len(buses), np.nan))
        chosen[name] = np.where(np.isnan(values), default, values) * (sign if name.startswith("kappa") else 1)
    machines = Machines(
        generates=generates,
        load=np.where(generates, buses.load, -sent),
        mechanical_power=output.real,
        field_voltage=vm + chosen["xd_minus_xdp"] * output.imag / np.where(live, vm, 1),
        **chosen,
    )
    free = np.column_stack([live, live & ~is_reference, live & generates])
    return OperatingPoint(machines, np.column_stack([vm, va, np.zeros(len(vm))]), free)


class Dynamics:
    """The motion of the first buses of a grid, one per machine. The other buses stand still."""

    def __init__(self, grid: Grid, closed: Bools, machines: Machines, rest: Floats, free: Bools) -> None:
        own, ends, buses = len(machines), grid.branches.ends(), np.arange(len(grid.buses))
        places = np.append(ends[:, :, None] * len(buses) + ends[:, None, :], buses * (len(buses) + 1))
        places, entry = np.unique(places, return_inverse=True)
        admittance = np.zeros(len(places), complex)
        np.add.at(admittance, entry, np.append(grid.branches.admittances(closed), grid.buses.shunt))
        rows, columns = np.divmod(places, len(buses))
        self._matrix = (
            np.searchsorted(rows, np.arange(own + 1)).astype(np.uint32),
            columns.astype(np.uint32),
            admittance,
        )
        self._free, self.load, rest_vm = free, machines.load, np.maximum(rest[:own, 0], LOWEST_VOLTAGE)
        self._constants = np.column_stack(
            [
                *(machines.load_exponent, 1 / rest_vm),
                *(machines.field_voltage, machines.xd_minus_xdp, 1 / machines.tdo),
                *(machines.mechanical_power, machines.damping, 1 / machines.inertia),
                *(1 / machines.kappa_q, 1 / machines.kappa_p),
            ]
        )
        coupling = np.bincount(rows, np.abs(admittance))[:own] + machines.load_exponent * np.abs(machines.load)
        coupling *= np.maximum(rest_vm, 1) ** 2
        swing = machines.damping / machines.inertia + _STEPS_IN_A_SWING * np.sqrt(coupling / machines.inertia)
        generator = np.maximum((1 + machines.xd_minus_xdp * coupling) / machines.tdo, swing)
        load = coupling / np.minimum(np.abs(machines.kappa_p), np.abs(machines.kappa_q))
        # Gershgorin's bound on each bus's fastest mode, per second.
        self.stiffness: Floats = np.where(machines.generates, generator, load) * free[:own, 0]
        # The kernel is compiled now, and not while neighbours wait for the first frame.
        self.advance(np.zeros((0, len(buses), 3)), 0.0)

    def substeps(self, seconds: float) -> int:
        """How many Euler steps keep the fastest mode well within the method's limit of 2."""
        return max(int(np.ceil(seconds * self.stiffness.max(initial=0) / 1.5)), 1)

    def advance(self, states: Floats, seconds: float, offsets: Floats = _NO_OFFSETS) -> None:
        """Move states, shaped (many, buses, 3), on by a little while. `offsets` are as for `integrate`."""
        count = self.substeps(seconds)
        integrate(states, offsets, *self._matrix, self._constants, self.load, self._free, seconds / count, count)

    def balancing(self, states: Floats) -> Floats:
        """The offsets with which nothing would move in these states, if the rotors stood still."""
        (starts, columns, admittance), own = self._matrix, len(self.load)
        exponent, per_rest, field, reactance, _, mechanical = self._constants.T[:6]
        voltage, vm = states[..., 0] * np.exp(1j * states[..., 1]), np.maximum(states[:, :own, 0], LOWEST_VOLTAGE)
        terms = admittance[: starts[-1]] * voltage[:, columns[: starts[-1]]]
        level = (vm * per_rest) ** exponent
        power = (
            voltage[:, :own] * np.add.reduceat(terms, starts[:-1].astype(np.int64), axis=1).conj() + self.load * level
        )
        reactive = np.where(reactance > 0, (field - vm) * vm / np.where(reactance > 0, reactance, 1), power.imag)
        offsets = np.where(self._free[:own, 2], mechanical + 1j * reactive - power, -power / level)
        return np.stack([offsets.real, offsets.imag], axis=-1)


def check_stiffness(grid: Grid, dynamics: Dynamics, seconds: float) -> None:
    """Refuse parameters that would take all day to integrate."""
    if dynamics.substeps(seconds) > MOST_SUBSTEPS:
        bus = int(dynamics.stiffness.argmax())
        raise InputError(
            f"The parameters of bus {grid.buses.labels[bus]} give it a time constant of about "
            f"{1 / dynamics.stiffness[bus]:.1g} s, too short to follow. They must be on the grid's MVA base."
        )
