"""What can be estimated from a frame. It is worked out again only when switches or meters change."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from tieline.analysis.islands import LIVE_VOLTAGE, Evidence, Islands, find_islands
from tieline.analysis.observability import UnitModel, UnitRows
from tieline.analysis.switching import Switches
from tieline.area import Area
from tieline.arrays import Bools, Codes, Floats, Ints
from tieline.compiled import kernel
from tieline.estimates import BusStatus
from tieline.exchange.messages import Steps
from tieline.exchange.sweep import Seat, agree
from tieline.exchange.tree_system import TreeSystem
from tieline.grid.model import BusType
from tieline.measurements.functions import CURRENT
from tieline.measurements.meters import Frame, MeterType
from tieline.measurements.ports import Ports


@dataclass(frozen=True, eq=False)
class Visibility:
    """The buses and readings of a well-posed problem."""

    closed: Bools
    islands: Islands
    seen: Bools  # per bus
    bus_status: Codes
    used: Bools  # per meter, switches aside
    held: Bools  # per bus and variable: not an unknown
    known: Bools  # per bus and variable: determined without a meter
    has_currents: bool  # anywhere in the grid
    switched: bool  # a branch anywhere differs from the last survey's
    continues: bool  # the last survey's estimate is a valid start everywhere


@kernel
def _above(values: Floats, meters: Ints, limit: float) -> Bools:
    above = np.empty(len(meters), np.bool_)
    for index, meter in enumerate(meters):
        above[index] = values[np.uint64(meter)] > limit
    return above


class Surveyor(ABC):
    """Call `notice` with each frame, and `update` in all areas if it returned true in any.

    With `angles_only`, magnitudes are not unknowns.
    """

    def __init__(
        self,
        area: Area,
        ports: Ports,
        seat: Seat,
        *,
        fixed_reference: bool,
        angles_only: bool = False,
    ) -> None:
        self._area, self._ports, self._seat = area, ports, seat
        self._fixed_reference, self._angles_only = fixed_reference, angles_only
        self._voltmeters = np.flatnonzero(area.meters.types == MeterType.VM)
        self.switches = Switches(area)
        self._nothing = np.zeros(len(area.grid.buses), bool)
        self._noticed: tuple[Bools, ...] = ()
        self._stale, self._key = True, b""
        self._last: Visibility | None = None
        self._critical: tuple[Bools, Ints] | None = None

    @abstractmethod
    def unit_model(self) -> UnitRows:
        """The model of the ports as they are switched now."""

    def notice(
        self, frame: Frame, present: Bools, remembered: Bools | None = None, synchronized: Bools | None = None
    ) -> bool:
        """Take in a frame, its usable readings and a filter's memory. Say whether this area needs a new survey."""
        noticed = (
            present,
            _above(np.ascontiguousarray(frame.values), self._voltmeters, LIVE_VOLTAGE),
            self._nothing if remembered is None else remembered,
            self._nothing if synchronized is None else synchronized,
        )
        key = b"".join([part.tobytes() for part in noticed])
        self._stale |= self.switches.read(frame)
        self._stale = self._stale or key != self._key
        self._noticed, self._key = noticed, key
        return self._stale

    def update(self) -> Steps[Visibility]:
        """Survey the frame that was last noticed."""
        area, ports, seat, last = self._area, self._ports, self._seat, self._last
        closed = yield from self.switches.closed(seat)
        if not np.array_equal(closed, ports.closed):
            ports.switch(closed)
        connected = np.bincount(area.grid.branches.ends()[closed].ravel(), minlength=seat.known) > 0
        evidence = self._evidence(closed, connected)
        islands = yield from find_islands(area, seat, ports, evidence)

        isolated = ~connected & (~evidence.live | (area.grid.buses.types == BusType.ISOLATED))
        off = (isolated & ~evidence.remembered) | islands.dead
        # Without a reference bus, a filter's memory is a better anchor than an arbitrary bus.
        anchored = islands.synchronized | (islands.remembered & ~islands.referenced)
        hold_root = islands.root & (~anchored | (islands.referenced & self._fixed_reference))
        known = np.column_stack([evidence.remembered | self._angles_only, evidence.remembered | hold_root])
        # Current angles alone fix an island's rotation too, which the decoupled model cannot show.
        known[:, 1] |= islands.root & ~islands.has_va & ~islands.remembered
        known[off] = False
        present = evidence.present & ~off[ports.bus][:, None]
        seen, rows = yield from self.unit_model().observable(present, known)

        # A filter's memory holds the angles still, while the phasors that it came from may turn.
        relative = ~islands.referenced & ~islands.has_va & (islands.remembered | ~islands.synchronized)
        reasons = [seen & relative, seen, isolated, islands.dead]
        codes = [BusStatus.NO_REFERENCE, BusStatus.OK, BusStatus.ISOLATED, BusStatus.DEAD]
        status = np.select(reasons, codes, BusStatus.UNOBSERVABLE).astype(np.uint8)
        held = np.column_stack([~seen | self._angles_only, ~seen | hold_root])
        switched = last is not None and not np.array_equal(closed, last.closed)
        restarts = last is None or not np.array_equal(held, last.held)
        flags = (yield from agree(seat, maxima=[rows[ports.family == CURRENT].any(), switched, restarts])).maxima > 0
        used = ports.by_meter(rows, blank=False)
        self._last = Visibility(
            closed, islands, seen, status, used, held, known, bool(flags[0]), bool(flags[1]), not flags[1:].any()
        )
        self._stale, self._critical = False, None
        return self._last

    def _evidence(self, closed: Bools, connected: Bools) -> Evidence:
        meters, (present, high, remembered, synchronized) = self._area.meters, self._noticed
        # A bus with no closed branch carries no current, whatever its meters say.
        carries = np.append(closed, True)[meters.branch] & (connected[meters.bus] | (meters.types <= MeterType.VA))
        live = np.bincount(meters.bus[self._voltmeters[high]], minlength=len(remembered)) > 0
        return Evidence(self._ports.by_port(present & carries, blank=False), live, remembered, synchronized)


class Survey(Surveyor):
    """A survey by factorization, which also finds the critical meters."""

    def __init__(
        self, area: Area, ports: Ports, system: TreeSystem, *, fixed_reference: bool, angles_only: bool = False
    ) -> None:
        super().__init__(area, ports, system.seat, fixed_reference=fixed_reference, angles_only=angles_only)
        self._system = system

    def unit_model(self) -> UnitModel:
        return UnitModel(self._ports, self._system)

    def suffices(self, view: Visibility, used: Bools) -> Steps[bool]:
        """Whether these meters determine every bus that is seen."""
        model = self.unit_model()
        yield from model.null_vector(self._ports.by_port(used, blank=False), view.known | ~view.seen[:, None])
        return not model.missing_rank

    def critical(self, view: Visibility, used: Bools) -> Steps[Ints]:
        """The critical meters among `used`."""
        cached = self._critical
        # Every area makes a new mask whenever any of them changes its own, so all agree without asking.
        if cached is None or cached[0] is not used:
            model = self.unit_model()
            rows = yield from model.critical(self._ports.by_port(used, blank=False), view.known)
            cached = self._critical = used, np.flatnonzero(self._ports.by_meter(rows, blank=False))
        return cached[1]
