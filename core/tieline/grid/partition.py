"""Which area each bus belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tieline.arrays import Ints
from tieline.errors import InputError
from tieline.grid.model import Grid, parse_label


@dataclass(frozen=True, eq=False)
class Partition:
    """Area names, and for each bus the position of its area among them."""

    names: tuple[str, ...]
    of_bus: Ints

    @classmethod
    def from_names(cls, area_of_bus: Sequence[object]) -> "Partition":
        """From each bus's area name. Numbered areas come first, in numerical order."""
        texts = [str(name) for name in area_of_bus]
        names = sorted(set(texts), key=lambda name: (isinstance(parse_label(name), str), parse_label(name)))
        position = {name: index for index, name in enumerate(names)}
        return cls(tuple(names), np.array([position[text] for text in texts], np.int64))


def own_areas(grid: Grid) -> Partition:
    """The areas that the grid file itself gives."""
    if not all(grid.buses.areas):
        raise InputError("The grid file does not give every bus an area. Give a number of areas or a bus,area table.")
    return Partition.from_names(grid.buses.areas.tolist())


def balanced_areas(grid: Grid, count: int) -> Partition:
    """`count` areas of about equal size, with few tie lines, by METIS."""
    size = len(grid.buses)
    if not 1 <= count <= size:
        raise InputError(f"A grid of {size} buses cannot have {count} areas. Choose between 1 and {size}.")
    if count == 1:
        return Partition(("1",), np.zeros(size, np.int64))
    of_bus = _metis(grid, count)
    # METIS may leave a part empty when parts are tiny.
    for empty in np.flatnonzero(np.bincount(of_bus, minlength=count) == 0):
        of_bus[np.flatnonzero(of_bus == np.bincount(of_bus).argmax())[-1]] = empty
    return Partition(tuple(str(number) for number in range(1, count + 1)), of_bus)


def _metis(grid: Grid, count: int) -> Ints:
    import pymetis

    size = len(grid.buses)
    ends = grid.branches.ends()[grid.branches.closed]
    bus, other = np.divmod(np.unique(np.concatenate([ends @ [size, 1], ends @ [1, size]])), size)
    graph = pymetis.CSRAdjacency(np.searchsorted(bus, np.arange(size + 1)), other)
    parts = pymetis.part_graph(count, graph, recursive=size < 16 * count, options=pymetis.Options(seed=1, ncuts=4))
    return np.array(parts[1], np.int64)
