"""An operator's area as its result files and its dashboard show it: its own buses, and what lies just beyond."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from tieline.arrays import objects
from tieline.grid.partition import Partition
from tieline.jobs import Job
from tieline.joining.own_area import OwnArea
from tieline.measurements.meters import Frame
from tieline.runs import Plan
from tieline_node.bundle.folder import BEYOND, Bundle


def with_partners(bundle: Bundle) -> OwnArea:
    """The bundle's area, in which the borders that name no neighbour have the one that the cards show."""
    assert bundle.own is not None
    partners = bundle.pairing.partners
    borders = (replace(one, neighbour=partners.get(one.name, one.neighbour)) for one in bundle.own.borders)
    return replace(bundle.own, borders=tuple(borders))


def own_job(own: OwnArea, plan: Plan, frames: Iterable[Frame] = ()) -> Job:
    """An outer bus counts as the neighbour's. If several borders end at one, each has a copy named after it."""
    area, grid = own.area, own.area.grid
    labels, names = grid.buses.labels.copy(), grid.branches.names.copy()
    uses = Counter(labels.tolist())
    for bus, border in enumerate(own.borders, area.own):
        labels[bus] = labels[bus] if uses[labels[bus]] == 1 else f"{labels[bus]} ({border.name})"
        names[border.branch] = names[border.branch] or border.name
    grid = replace(
        grid, buses=replace(grid.buses, labels=objects(labels.tolist())), branches=replace(grid.branches, names=names)
    )
    partition = Partition.from_names([own.name] * area.own + [border.neighbour or BEYOND for border in own.borders])
    return Job(grid, area.meters, frames, partition, replace(plan, areas=[replace(area, grid=grid)]))
