"""Loading, and the ratings and voltage limits that an estimate exceeds."""

import math
from collections.abc import Sequence
from datetime import datetime
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tieline.analysis.powers import base_ka, is_lossless
from tieline.arrays import Bools, Complexes, Floats, Ints
from tieline.calls import Call, call
from tieline.compiled import lean_kernel
from tieline.estimates import Estimate
from tieline.grid.model import Grid

_ERROR_BAR = 1.96  # deviations, which hold 95% of the estimates
_ROUNDING = 1e-6  # a generator that holds its bus at the limit does not violate it
_FROM_STATE = np.zeros((0, 2), complex)
_MOST_SHOWN = 10


class ViolationKind(StrEnum):
    """Which limit is exceeded."""

    OVERLOAD = "overload"
    UNDERVOLTAGE = "undervoltage"
    OVERVOLTAGE = "overvoltage"


class Violation(NamedTuple):
    """A row of violations.csv, and where in the grid it is."""

    kind: str
    element: str  # a branch's row, or a bus's label
    value: float
    limit: float
    unit: str
    std: float
    bus: int  # of an overload: the end that is loaded most
    branch: int = -1

    @property
    def within_error_bar(self) -> bool | None:
        """Whether the true value may well be within the limit. None without a deviation."""
        return None if math.isnan(self.std) else abs(self.value - self.limit) < _ERROR_BAR * self.std

    @property
    def excess(self) -> float:
        """By what share of the limit."""
        return abs(self.value / self.limit - 1)

    def text(self, grid: Grid) -> str:
        """As a sentence."""
        if self.branch < 0:
            return self.sentence("")
        branches, labels = grid.branches, grid.buses.labels
        ends = f"{labels[branches.from_bus[self.branch]]} to {labels[branches.to_bus[self.branch]]}"
        return self.sentence(", ".join(filter(None, (branches.names[self.branch], ends))))

    def sentence(self, branch: str) -> str:
        """`text`, given some words on the branch."""
        bar = "" if math.isnan(self.std) else f" ± {_ERROR_BAR * self.std:.2g}"
        value, limit = f"{_rounded(self.value)}{bar} {self.unit}", f"{_rounded(self.limit)} {self.unit}"
        doubt = " That is within the error bar." * bool(self.within_error_bar)
        if self.kind != ViolationKind.OVERLOAD:
            side = "below" if self.kind == ViolationKind.UNDERVOLTAGE else "above"
            return f"Bus {self.element} is at {value}, {side} its limit of {limit}.{doubt}"
        share = f"{self.value / self.limit:.0%} of its rating"
        return f"Branch {self.element} ({branch}) is at {share}: {value} against {limit}.{doubt}"


def _rounded(number: float) -> str:
    return f"{number:.4g}" if number < 1000 else f"{number:.0f}"


class Limits:
    """Those of a grid, or of an area with its `own` first buses, laid out so that a frame is checked in one kernel."""

    def __init__(self, grid: Grid, own: int | None = None) -> None:
        branches, buses = grid.branches, grid.buses
        self._grid, self._ends = grid, branches.ends()
        self._admittances = branches.admittances(np.ones(len(branches), bool))
        self._bases = np.stack([np.full(self._ends.shape, grid.base_mva), base_ka(grid)], axis=2)
        given = [[branches.from_mva, branches.from_ka], [branches.to_mva, branches.to_ka]]
        self._ratings = np.ascontiguousarray(np.transpose(given, (2, 0, 1)) / self._bases)
        self._weights = self._ratings**-2
        self._range = np.column_stack([buses.vm_min, buses.vm_max])[:own].copy()
        self._model = self._ends, self._admittances, self._weights, self._range
        self.exist = not (np.isnan(self._ratings).all() and np.isnan(self._range).all())

    def loading(self, estimate: Estimate) -> Floats:
        """Per branch: the largest share that it carries of any of its ratings."""
        return self._checked(estimate)[0]

    def violations(self, estimate: Estimate) -> list[Violation]:
        """Overloads and then voltages, each with the worst first."""
        if not (self.exist and estimate.converged):
            return []
        loading, worst, branches, buses = self._checked(estimate)
        if not (len(branches) or len(buses)):
            return []
        found = [self._overload(estimate, at, float(loading[at]), int(worst[at])) for at in branches.tolist()]
        if len(buses) and not is_lossless(estimate):
            found += self._voltages(estimate, buses.tolist())
        return sorted(found, key=lambda one: (one.branch < 0, -one.excess))

    def with_stds(self, overloads: Sequence[Violation], flow_stds: Floats) -> list[Violation]:
        """Overloads with their deviations, from a row of `flow_std` for each."""
        places = map(self._place, overloads)
        return [
            one._replace(std=float(row[side, 2 + kind] * self._bases[branch, side, kind]))
            for one, row, (branch, side, kind) in zip(overloads, flow_stds, places, strict=True)
        ]

    def with_error_bars(self, estimate: Estimate, violations: Sequence[Violation]) -> Estimate:
        """The reverse, for an estimate without `flow_std`: it gets those of its overloads, and NaN for the rest."""
        overloads = [one for one in violations if 0 <= one.branch < len(self._ends) and not math.isnan(one.std)]
        if estimate.flow_std is not None or not overloads:
            return estimate
        stds = np.full((len(self._ends), 2, 4), np.nan)
        for one in overloads:
            branch, side, kind = self._place(one)
            stds[branch, side, 2 + kind] = one.std / self._bases[branch, side, kind]
        return estimate.amended(flow_std=stds)

    def _place(self, overload: Violation) -> tuple[int, int, int]:
        """Its branch, its end, and whether it is of the current."""
        return overload.branch, int(overload.bus != self._ends[overload.branch, 0]), int(overload.unit == "kA")

    def _checked(self, estimate: Estimate) -> tuple[Floats, Ints, Ints, Ints]:
        flows = _FROM_STATE if estimate.flows is None else np.ascontiguousarray(estimate.flows, complex)
        state, closed = np.ascontiguousarray(estimate.state), np.ascontiguousarray(estimate.closed)
        work = self._room()
        _check(state, closed, flows, *self._model, *work)
        loading, worst, _, is_outside = work
        return loading, worst, np.flatnonzero(loading > 1 + _ROUNDING), np.flatnonzero(is_outside)

    def prepared_count(self, state: Floats, closed: Bools) -> Call:
        """Counts the violations of a state that has no flows of its own."""
        return call(_check, state, closed, _FROM_STATE, *self._model, *self._room())

    def _room(self) -> tuple[Floats, Ints, Complexes, Bools]:
        branches, voltage = len(self._ends), np.empty(len(self._grid.buses), complex)
        return np.empty(branches), np.zeros(branches, np.int64), voltage, np.empty(len(self._range), bool)

    def _overload(self, estimate: Estimate, branch: int, loading: float, worst: int) -> Violation:
        side, is_current = divmod(worst, 2)
        base, row = float(self._bases[branch, side, is_current]), str(self._grid.branches.numbers[branch])
        limit, unit = float(self._ratings[branch, side, is_current]) * base, ("MVA", "kA")[is_current]
        std = math.nan if estimate.flow_std is None else float(estimate.flow_std[branch, side, 2 + is_current]) * base
        bus = int(self._ends[branch, side])
        return Violation(ViolationKind.OVERLOAD, row, loading * limit, limit, unit, std, bus, branch)

    def _voltages(self, estimate: Estimate, buses: list[int]) -> list[Violation]:
        """Nodes that closed switches join have the very same voltage, and are named once."""
        found = [self._voltage(estimate, bus) for bus in buses]
        if self._grid.equipment is None:
            return found
        by_voltage: dict[bytes, Violation] = {}
        for one in sorted(found, key=lambda one: -one.excess):
            by_voltage.setdefault(estimate.state[one.bus].tobytes(), one)
        return list(by_voltage.values())

    def _voltage(self, estimate: Estimate, bus: int) -> Violation:
        value, (low, high) = float(estimate.state[bus, 0]), self._range[bus].tolist()
        kind, limit = (ViolationKind.UNDERVOLTAGE, low) if value < low else (ViolationKind.OVERVOLTAGE, high)
        std = math.nan if estimate.state_std is None else float(estimate.state_std[bus, 0])
        return Violation(kind, str(self._grid.buses.labels[bus]), value, limit, "pu", std, bus)


@lean_kernel
def _check(
    state: Floats,
    closed: Bools,
    flows: Complexes,
    ends: Ints,
    admittances: Complexes,
    weights: Floats,
    ranges: Floats,
    loading: Floats,
    worst: Ints,
    voltage: Complexes,
    is_outside: Bools,
) -> int:
    """Write each branch's loading and the rating that decides it, and mark the buses. Count all beyond their limits.

    It runs on every live frame, so it compares squares: `weights` are 1 / rating^2.
    """
    count = 0
    for bus in range(len(voltage)):
        vm, va = state[bus, 0], state[bus, 1]
        voltage[bus] = complex(vm * math.cos(va), vm * math.sin(va))
        if bus < len(ranges):
            is_outside[bus] = vm < ranges[bus, 0] - _ROUNDING or vm > ranges[bus, 1] + _ROUNDING
            count += is_outside[bus]
    for branch in range(len(ends)):
        start, end, highest = voltage[ends[branch, 0]], voltage[ends[branch, 1]], -1.0
        for side in range(2):
            square = state[ends[branch, side], 0] ** 2
            if not closed[branch]:
                power = current = 0.0
            elif len(flows):
                power = flows[branch, side].real ** 2 + flows[branch, side].imag ** 2
                current = power / square if square else 0.0
            else:
                phasor = admittances[branch, side, 0] * start + admittances[branch, side, 1] * end
                current = phasor.real**2 + phasor.imag**2
                power = current * square
            if power * weights[branch, side, 0] > highest:
                highest, worst[branch] = power * weights[branch, side, 0], 2 * side
            if current * weights[branch, side, 1] > highest:
                highest, worst[branch] = current * weights[branch, side, 1], 2 * side + 1
        loading[branch] = math.sqrt(highest) if highest >= 0 else math.nan
        count += loading[branch] > 1 + _ROUNDING
    return count


@lru_cache(maxsize=16)
def limits_of(grid: Grid, own: int | None = None) -> Limits:
    """`Limits`, laid out once for all frames."""
    return Limits(grid, own)


class ViolationLog:
    """The violations of a run of frames, so that the last one cannot hide the others."""

    def __init__(self, grid: Grid, own: int | None = None) -> None:
        self._grid, self._limits = grid, Limits(grid, own)
        self.last: list[Violation] = []
        self.frames = 0  # those with any
        self._worst: dict[tuple[str, str], tuple[Violation, datetime | None]] = {}

    def add(self, estimate: Estimate) -> None:
        """Take the next frame."""
        self.last = self._limits.violations(estimate)
        self.frames += bool(self.last)
        for one in self.last:
            if one[:2] not in self._worst or one.excess > self._worst[one[:2]][0].excess:
                self._worst[one[:2]] = one, estimate.frame.time

    def lines(self) -> list[str]:
        """Those of the last frame, and then the worst moment of each that has passed."""
        lines, present = [one.text(self._grid) for one in self.last], {one[:2] for one in self.last}
        passed = [entry for key, entry in self._worst.items() if key not in present]
        for one, time in sorted(passed, key=lambda entry: -entry[0].excess):
            when = f"At {time.isoformat().replace('+00:00', 'Z')}" if time else "In an earlier frame"
            lines.append(f"{when}: {one.text(self._grid)}")
        if len(lines) <= _MOST_SHOWN:
            return lines
        return [*lines[: _MOST_SHOWN - 1], f"There are {len(lines) - _MOST_SHOWN + 1} more: see violations.csv."]
