"""What areas tell each other about their border, and how that enters the window. There are two rules."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from tieline.area import Area
from tieline.arrays import Array, Bools, Complexes, Floats, Ints, any_in_row
from tieline.estimators.horizon.gaussians import (
    FORGOTTEN,
    VAGUE,
    Rows,
    bus_variances,
    inverse,
    inverse_root,
    phasors,
    reals,
    turned_covariance,
    variables,
)
from tieline.estimators.horizon.kernels import block, spread_rows
from tieline.estimators.horizon.readings import PhasorModel, Readings
from tieline.estimators.horizon.window import Window
from tieline.exchange.messages import Message

# Added to a neighbour's variances (pu squared), so that rounding leaves them positive.
_ROUNDING = 1e-20


class Border(NamedTuple):
    """The buses at the ends of the tie lines to one neighbour, in orders that both areas know."""

    near: Ints
    far: Ints
    shared: Ints  # both
    ties: Ints


def borders(area: Area) -> dict[str, Border]:
    """The border with each neighbour."""
    branch_at = {number: index for index, number in enumerate(area.grid.branches.numbers.tolist())}
    found = {}
    for name in area.neighbours:
        ties = [tie for tie in area.graph.ties if {tie.from_area, tie.to_area} == {area.name, name}]
        labels = dict.fromkeys(bus for tie in ties for bus in (tie.from_bus, tie.to_bus))
        shared = np.array([area.grid.bus_index[label] for label in labels])
        branches = np.array([branch_at[tie.branch] for tie in ties])
        found[name] = Border(shared[shared < area.own], shared[shared >= area.own], shared, branches)
    return found


class Heard(NamedTuple):
    """The neighbours' estimates for one frame, in the meters' angles. A bus may occur once per neighbour."""

    buses: Ints
    mean: Complexes
    covariance: Floats


@dataclass(eq=False)
class Slot:
    """One frame of the window."""

    stamp: float  # its time, or without one its number
    readings: Readings
    heard: Heard
    phase: Floats  # per bus, the angle of the window's axes in this frame
    estimate: Floats  # the state as it was estimated while the frame was the newest
    rows: Rows | None = None


class Coupling(ABC):
    """One area's side of the exchange."""

    is_consistent: ClassVar[bool]  # no reading is counted twice, so that the statistical tests apply
    size: int  # how many of the area's buses are states

    def __init__(self, area: Area, model: PhasorModel, process_variance: float) -> None:
        self._area, self._model, self._process_variance = area, model, process_variance
        self.borders = borders(area)
        self.size = len(area.grid.buses)

    @abstractmethod
    def tell(self, readings: Readings, names: Sequence[str]) -> dict[str, dict[str, Array]]:
        """The arrays for these neighbours, in a frame with these readings."""

    @abstractmethod
    def hear(self, inbox: Mapping[str, Message], slots: Sequence[Slot]) -> Heard:
        """What the neighbours say about the new frame, which follows `slots`."""

    @abstractmethod
    def admit(self, slot: Slot, previous: Slot | None, remembered: Bools) -> Bools:
        """Leave a new frame with the readings that can be used, and return the buses that then have an estimate."""

    @abstractmethod
    def rows(self, slot: Slot) -> Rows:
        """A frame's share of the cost, in the window's axes."""

    def angles(self, _heard: Heard) -> tuple[Ints, Floats, Floats]:
        """The buses whose angle in the new frame the neighbours know, those angles, and their deviations."""
        return np.zeros(0, np.int64), np.zeros(0), np.zeros(0)

    def given(self, _slot: Slot) -> tuple[Complexes, Floats]:
        """The voltages, in the window's axes, and the variances of the buses that are not states."""
        return np.zeros(0, complex), np.zeros(0)

    def keep(self, slots: Sequence[Slot], window: Window, states: Floats) -> None:  # noqa: B027
        """Note a solved window for the next exchange."""

    def forget(self) -> None:  # noqa: B027
        """Drop what `keep` noted."""

    def snapshot(self) -> dict[str, Array]:
        """What `keep` noted."""
        return {}

    def restore(self, snapshot: Mapping[str, Array]) -> None:  # noqa: B027
        """Continue from a snapshot."""


class FrameCoupling(Coupling):
    """Each area sends both ends of the tie lines as its own readings of the newest frame show them.

    The errors of such estimates are independent from frame to frame and from area to area, so the receiver may treat
    them as readings. It keeps the far ends among its states, where they grow uncertain if nothing is heard.
    """

    is_consistent = True

    def tell(self, readings: Readings, names: Sequence[str]) -> dict[str, dict[str, Array]]:
        seen, used = self._model.reach(readings.used, np.zeros(self.size, bool))
        rows = self._model.rows(readings._replace(used=used), np.zeros(self.size))
        if not seen.all():
            rows.gain.flat[:: 2 * self.size + 1] += np.repeat(~seen, 2)
        try:
            covariance = inverse(rows.gain)
        except np.linalg.LinAlgError:
            seen, covariance = np.zeros_like(seen), np.zeros_like(rows.gain)
        state = covariance @ (rows.target @ rows.matrix)
        voltage = phasors(state + covariance @ rows.pull(state))
        told: dict[str, dict[str, Array]] = {}
        for name in names:
            shared = self.borders[name].shared
            buses = shared[marked := seen[shared]]
            told[name] = {"seen": marked, "mean": voltage[buses], "covariance": block(covariance, buses)}
        return told

    def hear(self, inbox: Mapping[str, Message], _slots: Sequence[Slot]) -> Heard:
        buses = [
            shared[message.read("seen", len(shared)).astype(bool)]
            for name, message in inbox.items()
            for shared in [self.borders[name].shared]
        ]
        count, first = sum(map(len, buses)), 0
        heard = Heard(np.zeros(count, np.int64), np.zeros(count, complex), _ROUNDING * np.eye(2 * count))
        for part, message in zip(buses, inbox.values(), strict=True):
            size, end = len(part), first + len(part)
            heard.buses[first:end], heard.mean[first:end] = part, message.read("mean", size)
            heard.covariance[2 * first : 2 * end, 2 * first : 2 * end] += message.read("covariance", 2 * size, 2 * size)
            first = end
        return heard

    def angles(self, heard: Heard) -> tuple[Ints, Floats, Floats]:
        # A neighbour's errors are mostly common to its buses, so together they count as one.
        stds = np.sqrt(bus_variances(heard.covariance) * len(heard.buses))
        return heard.buses, np.asarray(np.angle(heard.mean), float), stds

    def admit(self, slot: Slot, _previous: Slot | None, remembered: Bools) -> Bools:
        known = remembered.copy()
        known[slot.heard.buses] = True
        known, used = self._model.reach(slot.readings.used, known)
        slot.readings = slot.readings._replace(used=used)
        return known

    def rows(self, slot: Slot) -> Rows:
        ours, heard = self._model.rows(slot.readings, slot.phase), slot.heard
        if not len(heard.buses):
            return ours
        root = inverse_root(heard.covariance)
        theirs = Rows.of(spread_rows(root, heard.buses, slot.phase), root @ reals(heard.mean))
        matrix, target = np.concatenate([ours.matrix, theirs.matrix]), np.concatenate([ours.target, theirs.target])
        return Rows(matrix, target, ours.gain + theirs.gain)


class PaperCoupling(Coupling):
    """Equations (18) to (20): each area sends its own border buses as its last window had them.

    The receiver puts them into its tie-line readings, and adds their covariance to that of the noise.
    """

    is_consistent = False

    def __init__(self, area: Area, model: PhasorModel, process_variance: float) -> None:
        super().__init__(area, model, process_variance)
        self._far, self.size = np.arange(area.own, self.size), area.own
        self._near = np.unique(np.concatenate([self._far[:0], *(border.near for border in self.borders.values())]))
        self.forget()

    def forget(self) -> None:
        size = len(self._near)
        self._kept: dict[str, Array] = {
            "stamps": np.zeros(0),
            "means": np.zeros((0, size), complex),
            "covariances": np.zeros((0, 2 * size, 2 * size)),
        }

    def keep(self, slots: Sequence[Slot], window: Window, states: Floats) -> None:
        near = self._near
        turns = np.exp(1j * np.array([slot.phase[near] for slot in slots]))
        pairs = zip(window.covariances(), turns, strict=True)
        self._kept = {
            "stamps": np.array([slot.stamp for slot in slots]),
            "means": phasors(states)[:, near] * turns,
            "covariances": np.array([turned_covariance(block(matrix, near), turn) for matrix, turn in pairs]),
        }

    def snapshot(self) -> dict[str, Array]:
        return dict(self._kept)

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._kept = {name: snapshot[name] for name in self._kept}

    def tell(self, _readings: Readings, names: Sequence[str]) -> dict[str, dict[str, Array]]:
        (stamps, means, covariances), told = self._kept.values(), {}
        for name in names:
            buses = np.searchsorted(self._near, self.borders[name].near)
            chosen = variables(buses)
            told[name] = {
                "stamps": stamps,
                "means": means[:, buses],
                "covariances": covariances[:, chosen][..., chosen],
            }
        return told

    def hear(self, inbox: Mapping[str, Message], slots: Sequence[Slot]) -> Heard:
        at = {slot.stamp: slot for slot in slots}
        for name, message in inbox.items():
            buses, stamps = self.borders[name].far - self.size, message.read("stamps", -1)
            means = message.read("means", len(stamps), len(buses))
            covariances = message.read("covariances", len(stamps), 2 * len(buses), 2 * len(buses))
            for stamp, mean, covariance in zip(stamps.tolist(), means, covariances, strict=True):
                if stamp in at:
                    self._revise(at[stamp], buses, mean, covariance)
        if slots:
            return slots[-1].heard
        return Heard(self._far, np.ones(len(self._far), complex), VAGUE * np.eye(2 * len(self._far)))

    def _revise(self, slot: Slot, buses: Ints, mean: Complexes, covariance: Floats) -> None:
        was_known = bus_variances(slot.heard.covariance)[buses] < FORGOTTEN
        if (bus_variances(covariance)[was_known] < FORGOTTEN).all():
            heard, chosen = Heard(self._far, slot.heard.mean.copy(), slot.heard.covariance.copy()), variables(buses)
            heard.mean[buses], heard.covariance[chosen[:, None], chosen] = mean, covariance
            slot.heard, slot.rows = heard, None

    def admit(self, slot: Slot, previous: Slot | None, remembered: Bools) -> Bools:
        if previous is not None:
            turn, (_, mean, covariance) = np.exp(1j * (slot.phase - previous.phase)[self.size :]), slot.heard
            grown = turned_covariance(covariance, turn) + self._process_variance * np.eye(len(covariance))
            slot.heard = Heard(self._far, mean * turn, grown)
        known = np.concatenate([remembered[: self.size], bus_variances(slot.heard.covariance) < FORGOTTEN])
        blind = any_in_row(self._model.touches[:, self._far[~known[self.size :]]])
        known, used = self._model.reach(slot.readings.used & ~blind, known)
        slot.readings = slot.readings._replace(used=used)
        return known

    def given(self, slot: Slot) -> tuple[Complexes, Floats]:
        return slot.heard.mean * np.exp(-1j * slot.phase[self.size :]), bus_variances(slot.heard.covariance)

    def rows(self, slot: Slot) -> Rows:
        # What is heard stays in the meters' angles.
        phase = np.concatenate([slot.phase[: self.size], np.zeros(len(self._far))])
        whole, target, _ = self._model.rows(slot.readings, phase)
        matrix, far = whole[:, : 2 * self.size], whole[:, 2 * self.size :]
        ties = any_in_row(far)
        far = far[ties]
        root = inverse_root(np.eye(len(far)) + far @ slot.heard.covariance @ far.T)
        matrix[ties], target[ties] = root @ matrix[ties], root @ (target[ties] - far @ reals(slot.heard.mean))
        return Rows.of(matrix.copy(), target)
