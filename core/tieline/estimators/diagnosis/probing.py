"""The tools of the search that last from frame to frame."""

from functools import cached_property

from tieline.analysis.topology import Topology
from tieline.estimates import Estimate
from tieline.estimators.diagnosis.exposure import Exposure
from tieline.estimators.diagnosis.screening import Screening
from tieline.estimators.diagnosis.sensitivity import Sensitivity
from tieline.estimators.least_squares.gain import Staleness
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps


class Probing:
    """For one solver. Each tool is made when it is first needed, which clean frames may never do."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._calibrated: Topology | None = None  # that for which the screening is
        self._is_makeshift = False  # it was calibrated while readings were dropped

    @cached_property
    def _exposure(self) -> Exposure:
        return Exposure(self._solver.ports)

    @cached_property
    def _screening(self) -> Screening:
        return Screening(self._solver.area)

    def next_frame(self) -> None:
        """Beside dropped readings the variances are far too low for a frame that has them again."""
        if self._is_makeshift:
            self._calibrated = None

    def sensitivity(self, estimate: Estimate) -> Steps[Sensitivity]:
        """Of the solver's latest estimate."""
        if self._solver.gain.staleness == Staleness.OUTDATED:
            yield from self._solver.assess(estimate)
        return Sensitivity(self._solver, self._exposure)

    def screening(self, sensitivity: Sensitivity) -> Steps[Screening]:
        """Calibrated for the solver's topology."""
        if self._calibrated is not self._solver.topology:
            yield from self._screening.calibrate(sensitivity)
            self._calibrated, self._is_makeshift = self._solver.topology, self._solver.selection.is_thinned
        return self._screening
