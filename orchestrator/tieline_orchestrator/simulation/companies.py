"""One grid as the separate models of several companies, which share nothing but the names of their borders."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tieline.arrays import Bools, Complexes, Floats, Ints, objects
from tieline.errors import InputError, listed
from tieline.formats.own_model import OwnModel, cut_out
from tieline.grid.borders import Border, Crossing, branch_text
from tieline.grid.model import Branches, Buses, BusType, Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, MappedFrames, Measurements, Meters, MeterType
from tieline.measurements.units import standard_meters
from tieline_orchestrator.simulation.tie_style import TieStyle

_BASES_MVA = (100.0, 1000.0, 50.0, 250.0, 10.0, 500.0)
# What companies call one voltage level, relative to each other: 380 or 400 kV, and 220 or 225 kV.
_NOMINAL_FACTORS = (1.0, 400 / 380, 225 / 220)


@dataclass(frozen=True, eq=False)
class Company:
    """What a company's files hold, and how that relates to the whole grid, which the company does not know."""

    name: str
    grid: Grid  # as in its file, with far ends and boundary nodes
    measurements: Measurements
    crossings: tuple[Crossing, ...]  # its borders table
    own_buses: Ints  # their positions in `grid`, in order
    whole_buses: Ints  # for each of those, and so for each own bus of its `OwnModel`: its position in the whole grid
    whole_meters: Ints  # each meter's position among the whole grid's
    vm_factor: Floats  # for each own bus: its vm in the company's per unit, over that in the whole grid's
    reading_factor: Floats  # the same for each meter's readings

    def own_model(self, zero_injections: bool = False) -> OwnModel:
        """What reading its files gives."""
        return cut_out(self.grid, self.measurements, self.crossings, zero_injections)

    def state_of(self, whole: Floats) -> Floats:
        """Its own buses' rows of a state of the whole grid, with the magnitudes in its own per unit."""
        state = whole[self.whole_buses]
        state[:, 0] *= self.vm_factor
        return state

    def frame_of(self, whole: Frame) -> Frame:
        """Its own readings in a frame of the whole grid."""
        return _converted(whole, self.whole_meters, self.reading_factor)


def _converted(frame: Frame, meters: Ints, factor: Floats) -> Frame:
    return Frame(frame.values[meters] * factor, frame.stds[meters] * factor, frame.time)


@dataclass(frozen=True)
class _Tie:
    """What the two companies at a branch's ends have agreed on."""

    name: str
    branch: int
    from_share: float | None  # of the impedance, up to the boundary node; None if both hold the whole line


def cut_into_companies(
    grid: Grid,
    measurements: Measurements,
    partition: Partition,
    ties: TieStyle = TieStyle.MIXED,
    seed: int = 0,
    state: Floats | None = None,
) -> list[Company]:
    """One company per area. Together their models are electrically the whole grid, and their meters all of its.

    The loads that stand for the neighbours draw the tie flows of `state`, by default the grid's own voltages.
    A tie line whose switch is read stays whole, as half of it would stay charged when the switch opens.
    """
    random, meters = np.random.default_rng([seed, 2]), measurements.meters
    owners = partition.of_bus[grid.branches.ends()]
    branches = np.flatnonzero(owners[:, 0] != owners[:, 1])
    if ideal := [branch_text(grid, branch) for branch in branches[grid.branches.impedance[branches] == 0]]:
        raise InputError(f"Branch {listed(ideal)} has no impedance, and cannot be a border. Put its ends in one area.")
    is_halved = {TieStyle.WHOLE: 0, TieStyle.MIXED: random.permutation(len(branches)) % 2, TieStyle.HALVES: 1}[ties]
    is_halved = (is_halved == 1) & ~np.isin(branches, meters.branch[meters.types == MeterType.STATUS])
    agreed = [
        _Tie(f"{'X' if halved else 'tie'}-{number}", int(branch), random.uniform(0.2, 0.8) if halved else None)
        for number, (branch, halved) in enumerate(zip(branches, is_halved, strict=True), 1)
    ]
    state = np.column_stack([grid.buses.vm, grid.buses.va]) if state is None else np.nan_to_num(state)
    flows = grid.branches.flows(state[:, 0] * np.exp(1j * state[:, 1]))
    bases = np.resize(random.permutation(_BASES_MVA), len(partition.names))
    return [
        _Draft(grid, partition, area, agreed, flows).company(measurements, float(base_mva), random)
        for area, base_mva in enumerate(bases)
    ]


class _Draft:
    """One company's part in the whole grid's per unit: its own buses and branches first, and then its ties."""

    def __init__(self, grid: Grid, partition: Partition, area: int, ties: Sequence[_Tie], flows: Complexes) -> None:
        self._whole, self._partition, self._area = grid, partition, area
        is_own, self._ends = partition.of_bus == area, grid.branches.ends()
        self._own = np.flatnonzero(is_own)
        self._ties = [tie for tie in ties if is_own[self._ends[tie.branch]].any()]
        self._sides = [int(is_own[self._ends[tie.branch, 1]]) for tie in self._ties]
        interior = np.flatnonzero(is_own[self._ends].all(axis=1))
        self._kept = np.concatenate([interior, np.array([tie.branch for tie in self._ties], np.int64)])
        self._first_tie = len(interior)
        self._bus_at = np.cumsum(is_own) - 1
        self._buses, self._branches = self._with_stand_ins(flows)

    def _with_stand_ins(self, flows: Complexes) -> tuple[Buses, Branches]:
        whole, branches = self._whole, self._whole.branches.take(self._kept)
        ends = self._bus_at[branches.ends()]
        count = len(self._ties)
        outer = Buses.labelled(objects([0] * count))
        outer_at: dict[int | str, int] = {}  # by a far bus, or by the name of a boundary node
        for row, (tie, side) in enumerate(zip(self._ties, self._sides, strict=True), self._first_tie):
            far = int(self._ends[tie.branch, 1 - side])
            at = outer_at.setdefault(far if tie.from_share is None else tie.name, len(outer_at))
            ends[row, 1 - side] = len(self._own) + at
            outer.load[at] += flows[tie.branch, side]
            # A boundary node lies behind the transformer, if there is one.
            outer.base_kv[at] = whole.buses.base_kv[far if tie.from_share is None else self._ends[tie.branch, 1]]
            if tie.from_share is not None:
                outer.shunt[at] = _halve(branches, row, side, tie.from_share)
        buses = Buses.joined([whole.buses.take(self._own), outer.take(np.arange(len(outer_at)))])
        return buses, replace(branches, from_bus=ends[:, 0], to_bus=ends[:, 1])

    def company(self, measurements: Measurements, base_mva: float, random: np.random.Generator) -> Company:
        """With its own bases, directions, order and labels."""
        buses, branches = self._buses, self._branches
        levels, level_of = np.unique(buses.base_kv, return_inverse=True)
        # Without base voltages, per unit is all that the companies have in common.
        factors = _NOMINAL_FACTORS if self._whole.buses.base_kv.all() else (1.0,)
        kv_factor, mva_factor = random.choice(factors, len(levels))[level_of], base_mva / self._whole.base_mva
        buses, branches = _rebased(_with_slack(buses, len(self._own), random), branches, kv_factor, mva_factor)
        is_backwards = (np.arange(len(branches)) >= self._first_tie) & (random.random(len(branches)) < 0.5)
        branches = _turned_round(branches, is_backwards)

        bus_order, branch_order = random.permutation(len(buses)), random.permutation(len(branches))
        bus_at, branch_at = np.argsort(bus_order), np.argsort(branch_order)
        grid = _renumbered(base_mva, buses.take(bus_order), branches.take(branch_order), bus_at)
        own = np.flatnonzero(bus_order < len(self._own))
        meters, rows = self._meters(grid, measurements.meters, bus_at, branch_at)
        factor = _reading_factor(meters, kv_factor[bus_order][meters.bus], mva_factor)
        frames = MappedFrames(measurements.frames, lambda frame: _converted(frame, rows, factor))
        return Company(
            name=self._partition.names[self._area],
            grid=grid,
            measurements=Measurements(meters, frames),
            crossings=self._crossings(branch_at, is_backwards),
            own_buses=own,
            whole_buses=self._own[bus_order[own]],
            whole_meters=rows,
            vm_factor=1 / kv_factor[bus_order[own]],
            reading_factor=factor,
        )

    def _meters(self, grid: Grid, whole: Meters, bus_at: Ints, branch_at: Ints) -> tuple[Meters, Ints]:
        rows = np.flatnonzero(self._partition.of_bus[whole.bus] == self._area)
        position = np.full(len(self._ends) + 1, -1)
        position[self._kept] = branch_at
        buses = bus_at[self._bus_at[whole.bus[rows]]]
        meters = standard_meters(grid, whole.types[rows], buses, position[whole.branch[rows]])
        names = {device: f"d{number}" for number, device in enumerate(dict.fromkeys(whole.devices[rows]), 1)}
        return replace(meters, devices=objects([device and names[device] for device in whole.devices[rows]])), rows

    def _crossings(self, branch_at: Ints, is_backwards: Bools) -> tuple[Crossing, ...]:
        crossings = []
        for row, (tie, side) in enumerate(zip(self._ties, self._sides, strict=True), self._first_tie):
            neighbour = self._partition.names[self._partition.of_bus[self._ends[tie.branch, 1 - side]]]
            border = Border(tie.name, neighbour, int(branch_at[row]), is_half=tie.from_share is not None)
            crossings.append(Crossing(border, side ^ int(is_backwards[row]), f"Border {tie.name}"))
        return tuple(crossings)


def _halve(branches: Branches, row: int, side: int, from_share: float) -> complex:
    """Leave one side's half in a branch's place, and return the shunt that its boundary node needs.

    The half has the charging of its own end only. Most formats want the same at both ends of a line, so it is
    written at both, and the shunt takes the second away again.
    """
    branches.impedance[row] *= 1 - from_share if side else from_share
    charging = branches.to_shunt[row] if side else branches.from_shunt[row]
    branches.from_shunt[row] = branches.to_shunt[row] = charging
    if side:
        branches.ratio[row] = 1
    return complex(-charging)


def _with_slack(buses: Buses, own: int, random: np.random.Generator) -> Buses:
    """If we have no reference bus, a generator's becomes one, or else a load's, so that passive buses stay passive."""
    types = buses.types.copy()
    if BusType.REFERENCE not in types:
        merit = 2 * ~np.isnan(buses.setpoint) + (buses.load != 0) - 4 * (types == BusType.ISOLATED)
        types[random.choice(np.flatnonzero(merit[:own] == merit[:own].max()))] = BusType.REFERENCE
    return replace(buses, types=types)


def _rebased(buses: Buses, branches: Branches, kv_factor: Floats, mva_factor: float) -> tuple[Buses, Branches]:
    """The same ohms, siemens, kV and MW, where each base is so many times as large."""
    siemens = kv_factor**2 / mva_factor
    buses = replace(
        buses,
        base_kv=buses.base_kv * kv_factor,
        shunt=buses.shunt * siemens,
        load=buses.load / mva_factor,
        generation=buses.generation / mva_factor,
        setpoint=buses.setpoint / kv_factor,
        vm=buses.vm / kv_factor,
        vm_min=buses.vm_min / kv_factor,
        vm_max=buses.vm_max / kv_factor,
    )
    behind = siemens[branches.to_bus]
    return buses, replace(
        branches,
        impedance=branches.impedance / behind,
        from_shunt=branches.from_shunt * behind,
        to_shunt=branches.to_shunt * behind,
        ratio=branches.ratio * (kv_factor[branches.to_bus] / kv_factor[branches.from_bus]),
    )


def _turned_round(branches: Branches, chosen: Bools) -> Branches:
    """The same two-ports, of which some are entered from their other end. The ratio moves across the pi section."""
    across = np.abs(branches.ratio) ** 2
    turned = {
        "from_bus": branches.to_bus,
        "to_bus": branches.from_bus,
        "impedance": branches.impedance * across,
        "from_shunt": branches.to_shunt / across,
        "to_shunt": branches.from_shunt / across,
        "ratio": 1 / branches.ratio,
        "from_mva": branches.to_mva,
        "to_mva": branches.from_mva,
        "from_ka": branches.to_ka,
        "to_ka": branches.from_ka,
    }
    return replace(branches, **{name: np.where(chosen, new, getattr(branches, name)) for name, new in turned.items()})


def _renumbered(base_mva: float, buses: Buses, branches: Branches, bus_at: Ints) -> Grid:
    """Every company counts its buses and branches from 1."""
    rows = np.arange(len(buses))
    buses = replace(buses, labels=objects((rows + 1).tolist()), rows=rows, areas=objects(["1"] * len(rows)))
    branches = replace(
        branches,
        numbers=np.arange(1, len(branches) + 1),
        names=objects([""] * len(branches)),
        from_bus=bus_at[branches.from_bus],
        to_bus=bus_at[branches.to_bus],
    )
    return Grid(base_mva, buses, branches)


def _reading_factor(meters: Meters, kv_factor: Floats, mva_factor: float) -> Floats:
    kinds = [meters.of_type(MeterType.VM), meters.of_type(MeterType.P, MeterType.Q), meters.of_type(MeterType.IM)]
    return np.select(kinds, [1 / kv_factor, 1 / mva_factor, kv_factor / mva_factor], 1.0)
