"""What each format must do so that the user's own case can take an estimate."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

from tieline.arrays import Bools
from tieline.formats.solved.solution import Solution
from tieline.grid.model import Grid

ADDED = "estimated injection"  # what a load is called that the file did not have


class Amendment(NamedTuple):
    """Factors for one branch."""

    ratio: complex
    resistance: float
    reactance: float


class Case(Protocol):
    """A copy of a grid in its own format. Branches are given by their positions in the detailed grid."""

    notes: list[str]

    def grid(self) -> Grid:
        """The detailed grid of the case as it is now."""

    def operate(self, grid: Grid, closed: Mapping[int, bool], positions: Mapping[str, float]) -> None:
        """Move switches and branches, and the tap changers and shunts of these names."""

    def amend(self, grid: Grid, amendments: Mapping[int, Amendment]) -> None:
        """Change branches as far as the format lets us."""

    def adjustable(self, grid: Grid) -> Bools:
        """The units whose power can be set."""

    def write(self, solution: Solution, path: Path) -> None:
        """Put in the voltages and powers, and save it."""
