"""Finding the buses and branches that a table names."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from tieline.arrays import Ints
from tieline.errors import listed
from tieline.formats.problems import quoted
from tieline.formats.tables.decimals import whole_number
from tieline.formats.tables.packed_cells import PackedCells
from tieline.grid.borders import file_ends
from tieline.grid.model import Grid

# CGMES files write an mRID in these ways too.
_BEFORE_MRID = re.compile(r"^(?:#?_|urn:uuid:)(?=[0-9a-f]{8}-?[0-9a-f]{4})")


def loose(name: str) -> str:
    """A name without what its spellings differ in."""
    return _BEFORE_MRID.sub("", " ".join(name.split()).casefold())


class Labels:
    """A grid's labels and names. What is not found raises `LookupError`, with the cause for the user."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._pairs: dict[int, dict[frozenset[int], list[int]]] = {}
        self.bus_of = {**grid.origin.bus_names, **{str(label): bus for label, bus in grid.bus_index.items()}}

    @cached_property
    def ends(self) -> Ints:
        """Each branch's two buses as the file has them, also where a switch at one end is open."""
        return file_ends(self._grid)

    @cached_property
    def _loose_names(self) -> dict[str, list[str]]:
        names = defaultdict(list)
        for name in self.bus_of:
            names[loose(name)].append(name)
        return names

    def bus_name(self, text: str) -> str:
        """The key of `bus_of` that a cell means."""
        if text in self.bus_of:
            return text
        if (number := whole_number(text)) is not None and str(number) in self.bus_of:
            return str(number)
        if len(names := self._loose_names.get(loose(text), [])) == 1:
            return names[0]
        if not text:
            raise LookupError("the bus is missing.")
        example = quoted(str(self._grid.buses.labels[0]))
        raise LookupError(
            f"the grid has no bus {quoted(text)}. Use the bus's label in the grid file, such as {example}."
        )

    def bus(self, text: str) -> int:
        """The position of a bus."""
        return self.bus_of[self.bus_name(text)]

    @cached_property
    def named(self) -> dict[str, list[int]]:
        """The branches of each `loose` name."""
        named = defaultdict(list)
        own = [(name, branch) for branch, name in enumerate(self._grid.branches.names.tolist()) if name]
        for name, branch in dict.fromkeys(
            (loose(name), branch) for name, branch in (*own, *self._grid.origin.branch_names)
        ):
            named[name].append(branch)
        return named

    @cached_property
    def sites(self) -> Ints:
        """For each bus, the first of those to which switches lead from it, whether they are closed or not."""
        from tieline.exchange.components import component_of  # it loads Numba, which reading seldom needs

        grid = self._grid
        edges = [grid.branches.ends()[grid.branches.impedance == 0]]
        if grid.equipment is not None:
            _, first, part = np.unique(grid.equipment.nodes.part, return_index=True, return_inverse=True)
            edges.append(np.column_stack([np.arange(len(part)), first[part]]))
        return component_of(len(grid.buses), np.concatenate(edges))

    @cached_property
    def _groupings(self) -> list[Ints]:
        """Ever wider sets of nodes. A table may give a branch's end as the bus to which its switches lead."""
        equipment = self._grid.equipment
        wider = [] if equipment is None else [equipment.nodes.part, equipment.nodes.whole, self.sites]
        return [np.arange(len(self._grid.buses)), *wider]

    def _between(self, grouping: int) -> dict[frozenset[int], list[int]]:
        if grouping not in self._pairs:
            between = self._pairs[grouping] = defaultdict[frozenset[int], list[int]](list)
            for branch, ends in enumerate(self._groupings[grouping][self.ends].tolist()):
                between[frozenset(ends)].append(branch)
        return self._pairs[grouping]

    def side(self, branch: int, bus: int) -> int | None:
        """The end of a branch that a bus stands for, if any."""
        own = self._grid.branches
        for group in self._groupings:
            for ends in ((own.from_bus[branch], own.to_bus[branch]), self.ends[branch]):
                if found := [side for side, end in enumerate(ends) if group[end] == group[bus]]:
                    return found[0]
        return None

    @cached_property
    def has_numbers_as_names(self) -> bool:
        """Whether a number may be a branch's name as well as its row."""
        return any(name.isdigit() for name in self.named)

    def branches(self, text: str) -> list[int]:
        """The branches of a name, such as the windings of a transformer, and the one of a row number."""
        count, number = len(self._grid.branches), whole_number(text)
        found = self.named.get(loose(text), []) + ([number - 1] if number and 1 <= number <= count else [])
        if not found:
            names = f", or names such as {quoted(self._grid.branches.names[0])}" if self.named else ""
            raise LookupError(f"the grid has no branch {quoted(text)}. Branches are its rows 1 to {count}{names}.")
        return list(dict.fromkeys(found))

    def branch(self, bus: int, name: str, to_bus: str, circuit: str) -> int:
        """The branch at a bus that a row names, or -1 if it names none."""
        if not name and not to_bus:
            return -1
        *narrower, widest = range(len(self._groupings))
        for grouping in narrower:
            with suppress(LookupError):
                return self._branch(grouping, bus, name, to_bus, circuit)
        return self._branch(widest, bus, name, to_bus, circuit)

    def _branch(self, grouping: int, bus: int, name: str, to_bus: str, circuit: str) -> int:
        labels, group = self._grid.buses.labels, self._groupings[grouping]
        wanted = set(group[[bus, self.bus(to_bus)] if to_bus else [bus]].tolist())
        if not name:
            between = self._between(grouping).get(frozenset(wanted), [])
            return self._circuit(between, f"buses {labels[bus]} and {to_bus}", circuit)
        named, own = self.branches(name), self._grid.branches
        found = [at for at in named if wanted <= {*group[[*self.ends[at], own.from_bus[at], own.to_bus[at]]].tolist()}]
        if not found or (to_bus and len(wanted) == 1):
            joined = listed(labels[list(dict.fromkeys(self.ends[named].ravel().tolist()))].tolist())
            where = f"bus {labels[bus]}" + (f" to bus {to_bus}" if to_bus else "")
            raise LookupError(f"branch {name} joins buses {joined}, not {where}.")
        if len(found) > 1:
            raise LookupError(f"{quoted(name)} may be branch {self._listed(found)}. Use one of these.")
        return found[0]

    def _listed(self, branches: Sequence[int]) -> str:
        names = self._grid.branches.names
        return listed([f"{at + 1} ({names[at]})" if names[at] else at + 1 for at in branches])

    def _circuit(self, found: list[int], pair: str, circuit: str) -> int:
        if not found:
            raise LookupError(f"no branch joins {pair}.")
        if not circuit:
            if len(found) > 1:
                raise LookupError(
                    f"{pair} are joined by branches {self._listed(found)}. Add a circuit or branch column."
                )
            return found[0]
        own = self._grid.origin.circuits
        circuits = [own[at] if own else str(count) for count, at in enumerate(found, 1)]
        spellings = {loose(circuit.strip("'")), str(whole_number(circuit))}
        chosen = [at for at, name in zip(found, circuits, strict=True) if loose(name) in spellings]
        if len(chosen) != 1:
            raise LookupError(
                f"{pair} have no single circuit {quoted(circuit)}. "
                f"Their circuits are {listed(circuits)}, which are branches {self._listed(found)}."
            )
        return chosen[0]


def coded(texts: Sequence[str]) -> tuple[list[str], Ints]:
    """The distinct texts in order of appearance, and each one's position among them."""
    if isinstance(texts, PackedCells):
        return texts.coded
    if texts and texts[0] == texts[-1] and texts.count(texts[0]) == len(texts):
        return [texts[0]], np.zeros(len(texts), np.int64)
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return list(codes), np.fromiter(map(codes.__getitem__, texts), np.int64, len(texts))
