"""The buses, branches and meters that an estimator works on while the switches and taps stay as they are."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from tieline.arrays import Floats, Ints, objects, rows_where, wrapped
from tieline.errors import listed
from tieline.grid.model import LEAST_REACTANCE, Grid
from tieline.measurements.meters import Frame, Meters, MeterType
from tieline.measurements.units import standard_meters
from tieline.stations.operation import as_operated
from tieline.stations.sections import Sections
from tieline.stations.sums import Parts, Sums, weighed
from tieline.stations.wiring import Wiring, members_of

_FIRST_ADDED_ROW = 2**28  # beyond the row of any meter of a table


class Reduction:
    """`operated` is the wiring's grid with its taps and shunts where they stand.

    `first` has the first node of each node's bus, if the far ends of tie lines differ from what `sections` says.
    The `meters` are those that are `passed` on as they are, then the `sums`, and then exact zero injections.
    """

    def __init__(self, sections: Sections, operated: Grid, first: Ints | None = None) -> None:
        self.sections, self.operated = sections, operated
        self.wiring = wiring = sections.wiring
        self.nodes, self.bus_of = np.unique(sections.first if first is None else first, return_inverse=True)
        self.own = int(np.count_nonzero(self.nodes < wiring.own))
        self.looped = np.array(sections.looped(), np.int64)
        is_kept = ~wiring.is_switch | sections.kept
        is_kept[self.looped] = False
        self.branches = np.flatnonzero(is_kept)
        self.branch_of = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)
        self.grid = self._reduced_grid()
        self._is_connected = np.bincount(self.grid.branches.ends().ravel(), minlength=len(self.nodes)) > 0
        self._injectors_at = members_of(self.bus_of[wiring.injector_node])
        self.warnings: list[str] = []
        passed, groups = self._placed_meters()
        self.passed, bus, branch, signs = np.array(passed, np.int64).reshape(-1, 4).T
        self.sums = Sums(list(groups.values()))
        types = wiring.meters.types[self.passed]
        self.signs = np.where((types == MeterType.P) | (types == MeterType.Q), signs, 1.0)
        self._turned = np.flatnonzero((types == MeterType.IA) & (signs < 0))
        # The table's meter behind each of ours. For a sum it is the first, and for an added one -1.
        leading = np.append(self.passed, [group.meters[0] for group in groups.values()]).astype(np.int64)
        own = wiring.meters.take(leading)
        own.ids[len(passed) :] = objects(["+".join(wiring.meters.ids[one.meters]) for one in groups.values()])
        own.bus[:] = np.append(bus, [at for at, _ in groups])
        own.branch[:] = np.append(branch, np.full(len(groups), -1))
        self.meters = Meters.joined([replace(own, elements=objects([""] * len(own))), self._zero_injections()])
        self.source = np.append(leading, np.full(len(self.meters) - len(leading), -1))
        self._stds: tuple[Floats, Floats, Floats] | None = None

    @classmethod
    def at(cls, wiring: Wiring, values: Floats) -> "Reduction":
        """Of a whole grid, with its switches and taps at these readings."""
        operated = as_operated(wiring.grid, wiring.meters, values)
        return cls(Sections(wiring, operated.branches.closed), operated)

    def _reduced_grid(self) -> Grid:
        operated, closed = self.operated, self.sections.closed
        buses = replace(operated.buses.merged(self.bus_of), rows=operated.buses.rows[self.nodes])
        loops = operated.branches.take(self.looped)
        np.add.at(buses.shunt, self.bus_of[loops.from_bus], loops.admittances(closed[self.looped]).sum(axis=(1, 2)))
        branches = operated.branches.take(self.branches)
        branches = replace(
            branches,
            from_bus=self.bus_of[branches.from_bus],
            to_bus=self.bus_of[branches.to_bus],
            impedance=np.where(branches.impedance == 0, 1j * LEAST_REACTANCE, branches.impedance),
            closed=np.where(branches.impedance == 0, closed[self.branches], branches.closed),
        )
        return Grid(operated.base_mva, buses, branches)

    def _placed_meters(self) -> tuple[list[tuple[int, int, int, int]], dict[tuple[int, int], Parts]]:
        """Rows of (meter, bus, branch, sign) for those that are passed on, and the others by their bus and type."""
        wiring, meters, sections = self.wiring, self.wiring.meters, self.sections
        bus, branch = self.bus_of[meters.bus], self.branch_of[meters.branch]
        is_plain = ((branch >= 0) | (meters.types <= MeterType.VA)) & (meters.types != MeterType.TAP)
        is_plain &= ~(
            (meters.types == MeterType.STATUS)
            & np.append(wiring.is_switch | wiring.is_tie_switch, False)[meters.branch]
        )
        # The current into a bus is the sum of its parts', which cannot be formed from magnitudes and angles alone.
        is_current = meters.of_type(MeterType.IM, MeterType.IA) & (meters.branch < 0)
        parts = wiring.equipment.nodes.part
        for meter in rows_where(is_current):
            is_plain[meter] = (
                parts[wiring.injector_node[self._injectors_at[bus[meter]]]] == parts[meters.bus[meter]]
            ).all()
        passed = [(at, bus[at], branch[at], 1) for at in np.flatnonzero(is_plain).tolist()]
        passed += [
            (meter, self.bus_of[to.node], self.branch_of[to.branch], int(to.sign))
            for meter, to in sections.moved.items()
            if self.branch_of[to.branch] >= 0
        ]
        bus_of, partial, spread = self.bus_of[wiring.injector_node].tolist(), defaultdict(list), []
        for meter, (sign, cover) in sections.covers.items():
            live = [one for one in cover if self._is_connected[bus_of[one]]] or [cover[0]]
            at = bus_of[live[0]]
            if any(bus_of[one] != at for one in live):
                spread.append(meter)
            elif len(live) == len(self._injectors_at[at]):
                passed.append((meter, at, -1, int(sign)))
            else:
                partial[at, int(meters.types[meter])].append((meter, sign, live))
        groups = {key: self._parts(key[0], sorted(members)) for key, members in sorted(partial.items())}
        totalled = {(at, int(meters.types[meter])) for meter, at, on, _ in passed if on < 0}
        self._warn(sorted(spread), {key: group for key, group in groups.items() if key not in totalled})
        return sorted(passed), groups

    def _parts(self, bus: int, members: list[tuple[int, float, list[int]]]) -> Parts:
        injectors = self._injectors_at[bus]
        reads = np.zeros((len(members), len(injectors)))
        for row, (_, sign, cover) in enumerate(members):
            reads[row, [injectors.index(one) for one in cover]] = sign
        return Parts(np.array([meter for meter, _, _ in members]), reads)

    def _warn(self, spread: list[int], groups: dict[tuple[int, int], Parts]) -> None:
        wiring, ids = self.wiring, self.wiring.meters.ids
        if spread:
            self.warnings.append(
                f"Meter {listed(ids[spread].tolist())} reads the sum of units that are on different buses at present, "
                "so it is not used. Meters on the units themselves would be."
            )
        idle, lacking = list[str](), dict[str, None]()
        for (bus, _), group in groups.items():
            if self._is_connected[bus] and weighed(group.reads, np.ones(len(group.meters))).weights is None:
                idle += [name for name in ids[group.meters] if not name.startswith("zero-")]
                for injector in np.array(self._injectors_at[bus])[~group.reads.any(axis=0)]:
                    name = injector < len(wiring.units) and wiring.equipment.units.names[wiring.units[injector]]
                    lacking[str(name or "") or f"bus {wiring.grid.buses.labels[wiring.injector_node[injector]]}"] = None
        if idle:
            self.warnings.append(
                f"Meter {listed(idle)} reads only a part of its bus's injection, which is unknown while there is no "
                f"meter on {listed(list(lacking)) or 'another part'}. It does not count in the state."
            )

    def _zero_injections(self) -> Meters:
        """Where nothing can inject: behind an open breaker, or beside a closed switch that is a branch."""
        wiring, size = self.wiring, len(self.nodes)
        is_held = np.bincount(self.bus_of, wiring.equipment.nodes.is_bar, size) == 0
        is_ideal = wiring.grid.branches.impedance[self.branches] == 0
        is_held[self.grid.branches.ends()[is_ideal & self.grid.branches.closed]] = True
        is_held[self.bus_of[wiring.injector_node]] = False
        held = np.flatnonzero((is_held & self._is_connected)[: self.own])
        bus = np.repeat(held, 2)
        zeros = standard_meters(self.grid, np.tile([MeterType.P, MeterType.Q], len(held)), bus, np.full(len(bus), -1))
        return replace(
            zeros,
            ids=objects([f"zero-{kind}-{label}" for label in self.grid.buses.labels[held] for kind in "pq"]),
            rows=_FIRST_ADDED_ROW + 2 * self.grid.buses.rows[bus] + zeros.rows % 2,
        )

    def frame(self, frame: Frame) -> Frame:
        """The readings of `meters`, from a frame of the wiring's."""
        totals, deviations = self.sums.totals(frame.values, frame.stds)
        zeros = np.zeros(len(self.meters) - len(self.passed) - len(totals))
        # Estimators notice by its identity that an array of deviations is the last frame's.
        if not self._stds or self._stds[0] is not frame.stds or self._stds[1] is not deviations:
            self._stds = frame.stds, deviations, np.concatenate([frame.stds[self.passed], deviations, zeros])
        values = np.concatenate([self.reversed(frame.values[self.passed]), totals, zeros])
        return Frame(values, self._stds[2], frame.time)

    def reversed(self, values: Floats) -> Floats:
        """Those of the `passed` meters, with the flows turned that they see from the other side."""
        values = values * self.signs
        values[self._turned] = wrapped(values[self._turned] + np.pi)
        return values
