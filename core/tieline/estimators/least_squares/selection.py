"""The readings that a solver uses, and what all estimates from them have in common."""

from typing import NamedTuple

import numpy as np

from tieline.analysis.topology import Topology
from tieline.area import Area
from tieline.arrays import Bools, Floats
from tieline.calls import Call, call
from tieline.estimates import Estimate, MeterStatus
from tieline.estimators.least_squares import readout
from tieline.measurements.meters import Frame

_NOTHING, _NONE = np.zeros(0), np.zeros(0, bool)


class Selection(NamedTuple):
    """Some or all of the readings that a topology can use."""

    topology: Topology
    used: Bools
    serial: int  # the same in all areas; 0 stands for the topology's own readings
    is_thinned: bool  # some area has left readings out
    outline: Estimate

    @classmethod
    def of(cls, area: Area, topology: Topology, used: Bools, serial: int, *, is_thinned: bool) -> "Selection":
        """With the outline of its estimates."""
        outline = Estimate(
            frame=Frame(_NOTHING, _NOTHING),
            state=_NOTHING,
            bus_status=topology.bus_status,
            closed=topology.closed,
            fitted=_NOTHING,
            meter_status=~used * np.uint8(MeterStatus.UNUSED),
            objective=0.0,
            degrees_of_freedom=int(np.count_nonzero(used) - np.count_nonzero(~topology.fixed[: area.own])),
        )
        return cls(topology, used, serial, is_thinned, outline)

    def shown(self, state: Floats) -> Floats:
        """A state as an estimate has it: NaN where it is not determined, and with synchronized angles wrapped."""
        readout.shown_state(state, *self._showing(), shown := np.empty(state.shape))
        return shown

    def prepared_shown(self, state: Floats, out: Floats) -> Call:
        """`shown`, into `out`."""
        return call(readout.shown_state, state, *self._showing(), out)

    def _showing(self) -> tuple[Bools, Bools]:
        islands = self.topology.islands
        return self.topology.seen, islands.synchronized if islands.drifting_count else _NONE
