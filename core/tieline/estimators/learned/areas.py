"""A trained model's regions as areas, each with its own part of the model and nothing of the others'."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tieline.area import Area, join, split, split_group
from tieline.errors import InputError
from tieline.formats.trained_model import TrainedModel
from tieline.grid.area_graph import AreaGraph, Tie
from tieline.grid.message_tree import message_trees
from tieline.grid.model import Grid


def region_areas(model: Grid, given: Sequence[Area]) -> list[Area]:
    """One area per region, linked to those with which it shares. `given` is the whole, or those same regions."""
    if not isinstance(model, TrainedModel):
        raise InputError(
            "A learned filter takes a trained model in the place of the grid. Make one with `tieline train`."
        )
    _, meters, partition = join(given)
    regions = model.partition
    if len(given) > 1 and (partition.names != regions.names or not np.array_equal(partition.of_bus, regions.of_bus)):
        raise InputError("A model's areas are chosen when it is trained. Leave them out here, or train it again.")
    areas = split(model, meters, regions)
    graph = AreaGraph(regions.names, _links(model))
    trees = message_trees(graph)
    return [
        replace(
            area,
            group=split_group(area.name, area.grid, graph, trees[area.name]),
            attachments=region.packed() | {"period": np.array([model.period])},
        )
        for area, region in zip(areas, model.regions, strict=True)
    ]


def _links(model: TrainedModel) -> tuple[Tie, ...]:
    """A link is no branch, so it has the number 0, and each end is named after its region's first bus."""
    names = model.partition.names
    first_bus = model.buses.labels[np.unique(model.partition.of_bus, return_index=True)[1]]
    pairs = {
        (min(sender, receiver), max(sender, receiver))
        for sender, region in enumerate(model.regions)
        for receiver in (*region.layout.feature_to.tolist(), *region.layout.reading_to.tolist())
    }
    return tuple(Tie(0, names[one], first_bus[one], names[other], first_bus[other]) for one, other in sorted(pairs))
