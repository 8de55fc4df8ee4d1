"""The topology analysis of a frame, with the buses that float found by belief propagation."""

import numpy as np

from tieline.analysis.observability import UnitRows
from tieline.analysis.topology import TopologyAnalysis
from tieline.area import Area
from tieline.arrays import Bools, Floats
from tieline.estimators.bp.graph import Damping, FactorGraph, Motion, draws
from tieline.estimators.bp.schedule import End, Scheduler
from tieline.exchange.messages import Steps
from tieline.measurements.ports import Ports

# Loops multiply a precision in each iteration. From this variance, readings reach any bus before that matters.
_VIRTUAL = 1e150
_DAMPING = Damping(1.0, 0.5)
_ZERO, _STILL = 1e-9, 1e-12


class _PropagatedRows(UnitRows):
    def __init__(self, area: Area, ports: Ports, scheduler: Scheduler) -> None:
        super().__init__(ports, scheduler.group)
        self._area, self._scheduler = area, scheduler
        self.end = End.SETTLED

    def null_vector(self, present: Bools, known: Bools) -> Steps[Floats]:
        """All readings are zero and the virtual factors are not, so only a variable that floats keeps a mean."""
        border, ports, rows = self._scheduler.border, self._ports, self._area.grid.buses.rows
        graph = FactorGraph(self._area, ports, border, self.counted(present), self.jacobian != 0, _DAMPING)
        result = np.zeros(known.shape)
        graph.linearize(self.jacobian, np.zeros(present.shape), result)
        graph.anchor(~known * (1 + draws(0, rows))[:, None], known, 1 / _VIRTUAL, _VIRTUAL)
        yield from self._scheduler.begin(graph)
        self.end = yield from self._scheduler.run(graph, _decided)
        if self.end == End.SETTLED:
            result[:, list(border.parts)] = graph.means
        return result


def _decided(motion: Motion, _iterations: int) -> float:
    return min(motion.size / _ZERO, motion.over(_STILL))


class PropagatedAnalysis(TopologyAnalysis):
    """After `update`, the result holds only if `end` says that the messages settled."""

    def __init__(self, area: Area, ports: Ports, scheduler: Scheduler, *, fixed_reference: bool) -> None:
        angles_only = 0 not in scheduler.border.parts
        super().__init__(area, ports, fixed_reference=fixed_reference, angles_only=angles_only)
        self._scheduler = scheduler
        self._model = _PropagatedRows(area, ports, scheduler)

    def unit_model(self) -> UnitRows:
        self._model = _PropagatedRows(self._area, self._ports, self._scheduler)
        return self._model

    @property
    def end(self) -> End:
        """How the last analysis's messages ended."""
        return self._model.end
