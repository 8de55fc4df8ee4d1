"""A solver's model and its open frame, under the corrections that are in force."""

from collections.abc import Sequence

from tieline.estimators.diagnosis.corrections import Correction, Corrections
from tieline.estimators.diagnosis.hypotheses import amended_frame, overruled
from tieline.estimators.diagnosis.trial import put_changes
from tieline.estimators.least_squares.iteration import HeadStart
from tieline.estimators.least_squares.solver import Solver
from tieline.exchange.messages import Steps
from tieline.measurements.meters import Frame


class CorrectedModel:
    """All areas make the same calls."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self.corrections = Corrections(solver.area)
        self.frame = solver.frame  # as it was read

    def restart(self) -> None:
        """Go back to the model as it is given."""
        if self.corrections.count:
            put_changes(self._solver, [])
            self.corrections = Corrections(self._solver.area)

    def open(self, frame: Frame) -> Steps[HeadStart | None]:
        """`Solver.open`. The correction of a status ends when the frame reports that status."""
        solver, corrections, self.frame = self._solver, self.corrections, frame
        if not corrections.in_force:
            return (yield from solver.open(frame))
        head = yield from solver.open(amended_frame(solver.area, frame, corrections.changes))
        corrections.end_confirmed(solver.analysis.switches.reported())
        solver.analysis.switches.overrule(overruled(corrections.changes))
        return head

    def correct(self, corrections: Sequence[Correction]) -> Steps[list[int]]:
        """Open the frame again with these added, and return their cases."""
        cases = []
        for correction in corrections:
            cases.append((yield from self.corrections.add(correction)))
        yield from self._open_again()
        return cases

    def put_in_force(self, corrections: Sequence[Correction]) -> Steps[None]:
        """Open the frame again, with these in place of those in force."""
        self.corrections.replace(corrections)
        yield from self._open_again()

    def _open_again(self) -> Steps[HeadStart | None]:
        put_changes(self._solver, self.corrections.changes)
        return self.open(self.frame)
