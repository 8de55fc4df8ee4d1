"""Keeping a window's states within their bounds.

A bound limits a voltage's projection on an axis: its own direction for the magnitude, and for the real and imaginary
parts that of the island's reference bus. Those axes move with the state, so they are linearized until it settles:
to 1e-9 pu, with damped steps after the first four. A bus below 0.2 pu is dead and is not bounded.

If the free optimum is within the bounds, no solver runs. Otherwise the last frame's active set is tried first, and is
accepted if it meets the optimality conditions. Only when it does not, PIQP solves the dual problem, which has one
unknown per bound in play, and non-negative least squares takes over if it fails.

A frame has no estimate when 300 linearizations do not settle, when the linearized bounds contradict each other, or when
they pull a bus from above 0.4 pu to below 0.2 pu. The error names the bounds and their buses.

Areas that do not own the reference bus count from a border bus, whose angle to the reference their neighbour sends. So
bounds on real and imaginary parts start one frame later for each area on the way, and they limit the angle across the
area, given the neighbour's.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tieline.analysis.islands import LIVE_VOLTAGE
from tieline.area import Area
from tieline.arrays import Array, Bools, Complexes, Floats, Ints
from tieline.errors import NotConvergedError, listed
from tieline.estimators.horizon import bound_kernels as kernels
from tieline.estimators.horizon.gaussians import phasors
from tieline.estimators.horizon.limits import SIGNS, common_limits
from tieline.estimators.horizon.multipliers import TOLERANCE, multipliers
from tieline.estimators.horizon.settings import KINDS, BoundsFrame, HorizonSettings
from tieline.estimators.horizon.window import Window
from tieline.grid.model import BusType

# A bound that is active in this many frames in a row is reported.
STAYS_ACTIVE = 5
# Bounds near the free optimum settle within the first few passes, which are not damped.
_PLAIN_PASSES, _MOST_PASSES = 4, 300
_LEAST_SHARE = 0.01


class _Scene(NamedTuple):
    """What one frame's bounds depend on, besides the window's states."""

    given: Complexes  # the voltages of the buses that are not among the states
    live: Bools  # the buses that are known and energized
    anchor: Ints  # per own bus, the bus that its real axis turns with, or -1
    lag: Floats  # per state and own bus: how far the real axis is behind the anchor, or NaN if that is not known


def _with_given(states: Floats, given: Complexes) -> Complexes:
    """The voltages of all the area's buses, for each state."""
    if not len(given):
        return phasors(states)
    return np.concatenate([phasors(states), np.broadcast_to(given, (len(states), len(given)))], axis=1)


def _damped(share: float, last_step: Floats, step: Floats) -> float:
    """How much of a step to take, after `share` of the last one, by Aitken's rule.

    A linearization leaves out the bounds' curvature, so far from the free optimum whole steps swing to and fro.
    """
    change = step - last_step
    best = -share * np.vdot(last_step, change) / max(np.vdot(change, change), 1e-300)
    return 1.0 if best <= 0 else float(np.clip(best, _LEAST_SHARE, 1.0))


class Bounds:
    """An area's bounds, and what it knows of the way to the reference bus.

    Only one area owns the reference bus. The others count from a border bus, whose angle to the reference they
    learn from the neighbour that is fewest `hops` from it. That angle does not change when all phasors turn.
    """

    def __init__(self, area: Area, settings: HorizonSettings) -> None:
        self._area, size = area, len(area.grid.buses)
        limits = area.attachments.get("limits", common_limits(settings, area.own))
        self._limits = np.nan_to_num(limits * SIGNS, nan=np.inf)
        self.exist = bool(np.isfinite(self._limits).any())
        self._from_reference = settings.bounds_frame == BoundsFrame.REFERENCE
        self._has_box = np.isfinite(self._limits[:, 2:]).any(axis=1)
        is_reference = area.attachments.get("references", area.grid.buses.types[: area.own] == BusType.REFERENCE)
        self._own_hops = np.where(is_reference, 0, -1)
        self.bearing, self.hops = np.zeros(size), np.full(size, -1)
        self._active = np.zeros((0, area.own, len(KINDS)), bool)
        # For how many frames each bound has been active, and each bus has had no way to a reference.
        self._streak = self._unbound = np.zeros(self._limits.shape, np.int64)
        self._adrift = self._moored = np.zeros(area.own, np.int64)
        self._no_anchor = np.full(area.own, -1)

    def hear(self, buses: Ints, bearing: Floats, hops: Ints) -> None:
        """Note a neighbour's border buses: their angles to the reference, and its hops, -1 if it knows no way."""
        kernels.hear_bearings(buses, bearing, hops, self.bearing, self.hops)

    def enforce(
        self, window: Window, free: Floats, given: Complexes, known: Bools, piece: Ints, phases: Sequence[Floats]
    ) -> Floats:
        """The window's optimum within the bounds, from that without them. `phases` are the axes of its frames."""
        own, voltage = self._area.own, _with_given(free, given)
        live = kernels.live_buses(voltage, known, LIVE_VOLTAGE)
        if not self._from_reference:
            lag = np.array([phase[:own] for phase in phases[-len(free) :]])
            return self._projected(window, free, _Scene(given, live, self._no_anchor, lag))
        anchor, lag, is_lost = kernels.anchors(live, piece, self._own_hops, self.bearing, self.hops, len(free))
        states = free
        if self.exist:
            self._adrift = (self._adrift + 1) * ((anchor < 0) & self._has_box & live[:own]) if is_lost else self._moored
            states = self._projected(window, free, _Scene(given, live, anchor, lag))
        voltage = voltage if states is free else _with_given(states, given)
        kernels.take_bearings(voltage[-1], live, anchor, self.bearing, self.hops)
        return states

    @property
    def is_active(self) -> bool:
        """Whether a bound holds the newest estimate back."""
        return self._streak is not self._unbound and bool(self._streak.any())

    @property
    def at_bound(self) -> Floats:
        """Per bus, 1 if one of this area's bounds holds its newest estimate back."""
        marked = np.zeros(len(self.hops))
        if self.is_active:
            marked[self._streak.nonzero()[0]] = 1
        return marked

    def warnings(self) -> tuple[str, ...]:
        """The bounds that stay active, and those that cannot be applied."""
        if not self.is_active and not np.count_nonzero(self._adrift):
            return ()
        labels, stuck = self._area.grid.buses.labels[: self._area.own], self._streak >= STAYS_ACTIVE
        found = [
            f"The bound {KINDS[kind]} has held the estimate of bus {listed(list(labels[stuck[:, kind]]))} back for "
            f"{STAYS_ACTIVE} frames or more. The voltage may really be outside it."
            for kind in np.flatnonzero(stuck.any(axis=0))
        ]
        if (adrift := self._adrift >= len(self._area.graph.names)).any():
            found.append(
                f"No reference bus is in reach of bus {listed(list(labels[adrift]))}, so the bounds on re and im "
                "are not applied there. Bound vm, or add --set bounds_frame=meters."
            )
        return tuple(found)

    def snapshot(self) -> dict[str, Array]:
        """All that `restore` needs."""
        return {
            "bearing": self.bearing.copy(),
            "hops": self.hops.copy(),
            "active": self._active,
            "streak": self._streak,
            "adrift": self._adrift,
        }

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Continue from a snapshot."""
        self.bearing, self.hops = snapshot["bearing"].copy(), snapshot["hops"].copy()
        self._active, self._streak, self._adrift = snapshot["active"], snapshot["streak"], snapshot["adrift"]

    def _projected(self, window: Window, free: Floats, scene: _Scene) -> Floats:
        """Solve for the bounds that are or were in the way, and add those that the solution runs into."""
        states, last = free, self._active
        self._active = np.zeros((len(free), *self._limits.shape), bool)
        excess, axes, worst, voltage = self._excess(states, scene)
        if worst <= TOLERANCE:
            self._streak = self._unbound
            return free
        chosen = excess > TOLERANCE
        if last.any():
            # The window has moved on by a frame, and the new one is taken to be like the one before it.
            self._active = np.concatenate([last, last[-1:]])[-len(free) :] & np.isfinite(excess)
        share, step = 1.0, np.zeros_like(free)
        for passes in range(_MOST_PASSES):
            chosen |= self._active
            normals = kernels.gradients(chosen, axes, voltage, scene.anchor, free.shape[1] // 2)
            flat = normals.reshape(len(normals), -1)
            moves = window.solve(normals.transpose(1, 2, 0)).reshape(free.size, -1)
            guess = self._active[chosen] | (excess[chosen] > TOLERANCE) & ~(self._active.any() & (states is free))
            try:
                force = multipliers(flat @ moves, excess[chosen] + flat @ (free - states).ravel(), guess)
            except NotConvergedError as error:
                raise self._too_far(str(error), chosen) from None
            self._active[chosen] = force > 0
            target = free - (moves @ force).reshape(free.shape)
            last_step, step = step, target - states
            if passes >= _PLAIN_PASSES:
                share = _damped(share, last_step, step)
            states = target if share == 1 else states + share * step
            excess, axes, worst, voltage = self._excess(states, scene)
            if worst < 10 * TOLERANCE and np.abs(step).max() < 10 * TOLERANCE:
                self._check_alive(free, states)
                self._streak = (self._streak + 1) * self._active[-1]
                return states
            chosen |= excess > TOLERANCE
        raise self._too_far("The estimate did not settle within the bounds", chosen)

    def _check_alive(self, free: Floats, states: Floats) -> None:
        """Refuse a solution that meets the bounds by making a clearly live bus look dead."""
        fallen = (np.abs(phasors(states[-1])) < LIVE_VOLTAGE) & (np.abs(phasors(free[-1])) > 2 * LIVE_VOLTAGE)
        if fallen.any():
            buses = listed(list(self._area.grid.buses.labels[fallen.nonzero()[0]]))
            raise self._too_far(f"The bounds pull the voltage of bus {buses} below {LIVE_VOLTAGE} pu", self._active)

    def _too_far(self, fault: str, marked: Bools) -> NotConvergedError:
        """An error that names the marked bounds."""
        labels, active = self._area.grid.buses.labels[: self._area.own], np.asarray(marked.any(axis=0))
        named = [f"{KINDS[k]} at bus {listed(list(labels[active[:, k]]))}" for k in np.flatnonzero(active.any(axis=0))]
        return NotConvergedError(f"{fault}. The readings are too far outside {'; '.join(named)}. Widen these bounds.")

    def _excess(self, states: Floats, scene: _Scene) -> tuple[Floats, Complexes, float, Complexes]:
        """What `excesses` gives for these states, and all voltages."""
        voltage = _with_given(states, scene.given)
        return *kernels.excesses(voltage, scene.live, self._limits, scene.anchor, scene.lag), voltage
