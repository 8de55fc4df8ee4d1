"""Topology and observability analysis: what a frame can show. It is redone only when switches or meters change."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tieline.analysis.islands import LIVE_VOLTAGE, Evidence, Islands, find_islands
from tieline.analysis.observability import UnitModel, UnitRows
from tieline.analysis.switching import Switches
from tieline.area import Area
from tieline.arrays import Bools, Codes, Floats, Indices, Ints
from tieline.compiled import lean_kernel
from tieline.estimates import BusStatus
from tieline.exchange.collectives import all_reduce
from tieline.exchange.messages import Steps, declared
from tieline.exchange.totals import AnyArea
from tieline.exchange.tree_system import TreeSystem
from tieline.grid.model import BusType
from tieline.measurements.functions import CURRENT
from tieline.measurements.meters import Frame, MeterType
from tieline.measurements.ports import Ports


@dataclass(frozen=True, eq=False)
class Topology:
    """The buses and readings of a well-posed problem."""

    closed: Bools
    islands: Islands
    seen: Bools  # per bus
    bus_status: Codes
    used: Bools  # per meter, switches aside
    fixed: Bools  # per bus and variable: not an unknown
    known: Bools  # per bus and variable: determined without a meter
    has_currents: bool  # anywhere in the grid
    switched: bool  # a branch anywhere differs from the last analysis's
    continues: bool  # the last analysis's estimate is a valid start everywhere


@declared
class TopologyFlags(NamedTuple):
    """What the analysis found anywhere in the group."""

    has_currents: AnyArea
    switched: AnyArea
    restarts: AnyArea


@lean_kernel
def _note_live(values: Floats, voltmeters: Indices, threshold: float, is_live: Bools) -> bool:
    """Mark the voltmeters that read more than the threshold, and say whether any mark has changed."""
    changed = False
    for index in range(len(voltmeters)):
        now = values[voltmeters[index]] > threshold
        changed |= now != is_live[index]
        is_live[index] = now
    return changed


class TopologyAnalysis(ABC):
    """Call `notice` with each frame, and `update` in all areas if it returned true in any.

    With `angles_only`, magnitudes are not unknowns.
    """

    def __init__(self, area: Area, ports: Ports, *, fixed_reference: bool, angles_only: bool = False) -> None:
        self._area = area
        self._ports = ports
        self._fixed_reference = fixed_reference
        self._angles_only = angles_only
        self._voltmeters = np.flatnonzero(area.meters.types == MeterType.VM.value).astype(np.uint32)
        self._is_live = np.zeros(len(self._voltmeters), bool)
        self.switches = Switches(area)
        self._nothing = np.zeros(len(area.grid.buses), bool)
        self._noticed: tuple[Bools, ...] = ()
        self._key: tuple[bytes, ...] = ()
        self._stale = True
        self._last: Topology | None = None

    @abstractmethod
    def unit_model(self) -> UnitRows:
        """The model of the ports as they are switched now."""

    def notice(
        self, frame: Frame, present: Bools, remembered: Bools | None = None, synchronized: Bools | None = None
    ) -> bool:
        """Take in a frame, its usable readings and a filter's memory. Say whether this area needs a new analysis."""
        remembered = self._nothing if remembered is None else remembered
        synchronized = self._nothing if synchronized is None else synchronized
        key = present.tobytes(), remembered.tobytes(), synchronized.tobytes()
        flipped = _note_live(np.ascontiguousarray(frame.values), self._voltmeters, LIVE_VOLTAGE, self._is_live)
        if self.switches.read(frame) or flipped or key != self._key:
            self._stale = True
        self._noticed, self._key = (present, remembered, synchronized), key
        return self._stale

    def harmless_ranges(self, frame: Frame) -> Floats:
        """The lowest and highest reading of each meter at which `notice` sees no change from this frame, or NaN."""
        values, switches = frame.values, self.switches.meters
        ranges = np.tile([-np.inf, np.inf], (len(values), 1))
        is_live = values[self._voltmeters] > LIVE_VOLTAGE
        ranges[self._voltmeters[is_live], 0] = np.nextafter(LIVE_VOLTAGE, np.inf)
        ranges[self._voltmeters[~is_live], 1] = LIVE_VOLTAGE
        ranges[switches] = values[switches, None]
        ranges[np.isnan(values)] = np.nan
        return ranges

    def update(self) -> Steps[Topology]:
        """Analyse the frame that was last noticed."""
        area, ports, last = self._area, self._ports, self._last
        closed = yield from self.switches.reconciled()
        if not np.array_equal(closed, ports.closed):
            ports.switch(closed)
        branches, connected = area.grid.branches, self._nothing.copy()
        connected[branches.from_bus[closed]] = connected[branches.to_bus[closed]] = True
        evidence = self._evidence(closed, connected)
        islands = yield from find_islands(area, ports, evidence)

        isolated = ~connected & (~evidence.live | (area.grid.buses.types == BusType.ISOLATED.value))
        off = (isolated & ~evidence.remembered) | islands.dead
        # Without a reference bus, a filter's memory is a better anchor than an arbitrary bus.
        anchored = islands.synchronized | (islands.remembered & ~islands.referenced)
        fix_root = islands.root & (~anchored | (islands.referenced & self._fixed_reference))
        known = np.column_stack([evidence.remembered | self._angles_only, evidence.remembered | fix_root])
        # Current angles alone fix an island's rotation too, which the decoupled model cannot show.
        known[:, 1] |= islands.root & ~islands.has_va & ~islands.remembered
        known[off] = False
        present = evidence.present & ~off[ports.bus][:, None]
        seen, rows = yield from self.unit_model().observable(present, known)

        # A filter's memory holds the angles still, while the phasors that it came from may turn.
        relative = ~islands.referenced & ~islands.has_va & (islands.remembered | ~islands.synchronized)
        reasons = [seen & relative, seen, isolated, islands.dead]
        codes = [BusStatus.NO_REFERENCE, BusStatus.OK, BusStatus.ISOLATED, BusStatus.DEAD]
        status = np.full(len(seen), BusStatus.UNOBSERVABLE.value, np.uint8)
        for reason, code in zip(reasons[::-1], codes[::-1], strict=True):  # the first that holds counts
            status[reason] = code.value
        fixed = np.column_stack([~seen | self._angles_only, ~seen | fix_root])
        switched = last is not None and not np.array_equal(closed, last.closed)
        restarts = last is None or not np.array_equal(fixed, last.fixed)
        has_currents = bool(rows[ports.family == CURRENT].any())
        flags = yield from all_reduce(area.group, TopologyFlags(has_currents, switched, restarts))
        self._last = Topology(
            closed=closed,
            islands=islands,
            seen=seen,
            bus_status=status,
            used=ports.by_meter(rows, blank=False),
            fixed=fixed,
            known=known,
            has_currents=flags.has_currents,
            switched=flags.switched,
            continues=not (flags.switched or flags.restarts),
        )
        self._stale = False
        return self._last

    def _evidence(self, closed: Bools, connected: Bools) -> Evidence:
        meters, (present, remembered, synchronized) = self._area.meters, self._noticed
        # A bus with no closed branch carries no current, whatever its meters say.
        carries = np.append(closed, True)[meters.branch] & (
            connected[meters.bus] | (meters.types <= MeterType.VA.value)
        )
        live = np.bincount(meters.bus[self._voltmeters[self._is_live]], minlength=len(remembered)) > 0
        return Evidence(self._ports.by_port(present & carries, blank=False), live, remembered, synchronized)


class FactoredAnalysis(TopologyAnalysis):
    """The analysis by factorization, which also finds the critical meters."""

    def __init__(
        self, area: Area, ports: Ports, system: TreeSystem, *, fixed_reference: bool, angles_only: bool = False
    ) -> None:
        super().__init__(area, ports, fixed_reference=fixed_reference, angles_only=angles_only)
        self._system = system

    def unit_model(self) -> UnitModel:
        return UnitModel(self._ports, self._system)

    def suffices(self, topology: Topology, used: Bools) -> Steps[bool]:
        """Whether these meters determine every bus that is seen."""
        model = self.unit_model()
        yield from model.null_vector(self._ports.by_port(used, blank=False), topology.known | ~topology.seen[:, None])
        return not model.missing_rank

    def critical(self, topology: Topology, used: Bools) -> Steps[Ints]:
        """The critical meters among `used`."""
        rows = yield from self.unit_model().critical(self._ports.by_port(used, blank=False), topology.known)
        return np.flatnonzero(self._ports.by_meter(rows, blank=False))
