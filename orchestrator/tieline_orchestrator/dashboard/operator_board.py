"""The board of one operator: its own area, its tie lines, and its neighbours' health as its own node sees it."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tieline.area import Area
from tieline.arrays import objects
from tieline.grid.model import VOLTAGE_LIMITS, Grid
from tieline.grid.partition import Partition
from tieline_node.bundle.folder import Bundle
from tieline_node.bundle.own_view import own_job, with_partners
from tieline_orchestrator.dashboard.area_log import Arrival
from tieline_orchestrator.dashboard.atlas import Json
from tieline_orchestrator.dashboard.board import Board
from tieline_orchestrator.dashboard.health import neighbour_row
from tieline_orchestrator.dashboard.views import Snapshot


class OperatorBoard(Board):
    """The far ends of the tie lines stand for the neighbours on the map."""

    def __init__(
        self, bundle: Bundle, clock: Callable[[], float] = time.monotonic, wall: Callable[[], float] = time.time
    ) -> None:
        job = own_job(with_partners(bundle), bundle.plan)
        self._partition, self._name, self._own = job.partition, bundle.area.name, bundle.area.own
        given = job.grid.branches
        # The board takes a branch's number for its place, and shows its name.
        names = objects([name or str(number) for name, number in zip(given.names, given.numbers.tolist(), strict=True)])
        grid = replace(job.grid, branches=replace(given, names=names, numbers=np.arange(1, len(given) + 1)))
        is_ours = np.arange(len(grid.buses)) < self._own
        ranges = {name: np.where(is_ours, getattr(grid.buses, name), np.nan) for name in VOLTAGE_LIMITS}
        grid = replace(grid, buses=replace(grid.buses, **ranges))
        super().__init__([replace(bundle.area, grid=grid, own=len(grid.buses))], clock, wall)

    def _drawn(self, areas: Sequence[Area]) -> tuple[Grid, Partition]:
        return areas[0].grid, self._partition

    def _with_others(self, areas: list[Json], shown: Mapping[str, Arrival]) -> list[Json]:
        ours = shown.get(self._name)
        return [areas[0] if name == self._name else neighbour_row(name, ours) for name in self._partition.names]

    def _snapshot(self, shown: Mapping[str, Arrival], now: float) -> Snapshot:
        snapshot = super()._snapshot(shown, now)
        outer = snapshot.buses.status[self._own :]
        outer[outer != "ok"] = "beyond the border"  # which is no finding about our grid
        return snapshot
