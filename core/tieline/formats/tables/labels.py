"""Finding the buses and branches that a table names."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tieline.arrays import Ints
from tieline.errors import listed
from tieline.formats.problems import quoted
from tieline.formats.tables.decimals import whole_number
from tieline.grid.borders import file_ends
from tieline.grid.model import Grid

# CGMES files write an mRID in these ways too.
_BEFORE_MRID = re.compile(r"^(?:#?_|urn:uuid:)(?=[0-9a-f]{8}-?[0-9a-f]{4})")


def _loose(name: str) -> str:
    return _BEFORE_MRID.sub("", " ".join(name.split()).casefold())


class Labels:
    """A grid's labels and names. What is not found raises `LookupError`, with the cause for the user."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.bus_of = {**grid.origin.bus_names, **{str(label): bus for label, bus in grid.bus_index.items()}}

    @cached_property
    def ends(self) -> Ints:
        """Each branch's two buses as the file has them, also where a switch at one end is open."""
        return file_ends(self._grid)

    @cached_property
    def _loose_names(self) -> dict[str, list[str]]:
        names = defaultdict(list)
        for name in self.bus_of:
            names[_loose(name)].append(name)
        return names

    def bus_name(self, text: str) -> str:
        """The key of `bus_of` that a cell means."""
        if text in self.bus_of:
            return text
        if (number := whole_number(text)) is not None and str(number) in self.bus_of:
            return str(number)
        if len(names := self._loose_names.get(_loose(text), [])) == 1:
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
    def _named(self) -> dict[str, list[int]]:
        named = defaultdict(list)
        own = [(name, branch) for branch, name in enumerate(self._grid.branches.names.tolist()) if name]
        for name, branch in dict.fromkeys(
            (_loose(name), branch) for name, branch in (*own, *self._grid.origin.branch_names)
        ):
            named[name].append(branch)
        return named

    @cached_property
    def _between(self) -> dict[frozenset[int], list[int]]:
        between = defaultdict(list)
        for branch, ends in enumerate(self.ends.tolist()):
            between[frozenset(ends)].append(branch)
        return between

    @cached_property
    def has_numbers_as_names(self) -> bool:
        """Whether a number may be a branch's name as well as its row."""
        return any(name.isdigit() for name in self._named)

    def branches(self, text: str) -> list[int]:
        """The branches of a name, such as the windings of a transformer, and the one of a row number."""
        count, number = len(self._grid.branches), whole_number(text)
        found = self._named.get(_loose(text), []) + ([number - 1] if number and 1 <= number <= count else [])
        if not found:
            names = f", or names such as {quoted(self._grid.branches.names[0])}" if self._named else ""
            raise LookupError(f"the grid has no branch {quoted(text)}. Branches are its rows 1 to {count}{names}.")
        return list(dict.fromkeys(found))

    def branch(self, bus: int, name: str, to_bus: str, circuit: str) -> int:
        """The branch at a bus that a row names, or -1 if it names none."""
        labels = self._grid.buses.labels
        if not name and not to_bus:
            return -1
        wanted = {bus, self.bus(to_bus)} if to_bus else {bus}
        if not name:
            return self._circuit(self._between.get(frozenset(wanted), []), f"buses {labels[bus]} and {to_bus}", circuit)
        named, own_ends = self.branches(name), self._grid.branches
        found = [at for at in named if wanted <= {*self.ends[at].tolist(), own_ends.from_bus[at], own_ends.to_bus[at]}]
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
        spellings = {_loose(circuit.strip("'")), str(whole_number(circuit))}
        chosen = [at for at, name in zip(found, circuits, strict=True) if _loose(name) in spellings]
        if len(chosen) != 1:
            raise LookupError(
                f"{pair} have no single circuit {quoted(circuit)}. "
                f"Their circuits are {listed(circuits)}, which are branches {self._listed(found)}."
            )
        return chosen[0]


def coded(texts: Sequence[str]) -> tuple[list[str], Ints]:
    """The distinct texts in order of appearance, and each one's position among them."""
    if texts and texts[0] == texts[-1] and texts.count(texts[0]) == len(texts):
        return [texts[0]], np.zeros(len(texts), np.int64)
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return list(codes), np.fromiter(map(codes.__getitem__, texts), np.int64, len(texts))
