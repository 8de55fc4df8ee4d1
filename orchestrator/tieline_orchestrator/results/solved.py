"""`--solved-case`."""

from pathlib import Path

from tieline.estimates import Estimate
from tieline.formats.solved.case import check_target, write_solved_case
from tieline.grid.model import Source
from tieline_node.terminal import note
from tieline_orchestrator.job import Job


class SolvedCase:
    """A wrong name is refused when this is made, before a long run."""

    def __init__(self, path: Path, source: Source | None) -> None:
        check_target(path, source and source.given)
        self._path, self._source = path, source

    def write(self, job: Job, estimate: Estimate) -> None:
        """Write it, and tell the user."""
        for text in write_solved_case(self._path, self._source, job.grid, job.meters, estimate, job.own):
            note(f"warning: {text}")
        note(f"The solved case is {self._path}.")
