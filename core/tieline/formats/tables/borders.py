"""An operator's borders: the table that lists them, and the boundary lines that CGMES and UCTE files mark."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from tieline.errors import InputError, listed
from tieline.formats import limits
from tieline.formats.problems import quoted
from tieline.formats.tables.decimals import is_missing
from tieline.formats.tables.headers import Wanted
from tieline.formats.tables.labels import Labels
from tieline.formats.tables.read_options import AS_MARKED, Reading
from tieline.formats.tables.table import Table, TableSource, whole_table
from tieline.grid.borders import Border, Crossing, branch_text
from tieline.grid.model import Grid


def read_crossings(
    grid: Grid, source: TableSource | None, reading: Reading = AS_MARKED, grid_name: str = "The grid"
) -> list[Crossing]:
    """The borders of a table, and those of the grid's own boundary lines that the table does not name."""
    marked = _marked(grid, grid_name)
    given: list[Crossing] = []
    if source is not None:
        wanted = Wanted([["border"], ["neighbour", "bus"]] if marked else [["border"], ["neighbour"], ["bus"]])
        with whole_table(source, wanted, replace(reading, sheet=None)) as table:
            table.warn_of_misspelled("branch", "neighbour", "bus")
            given = _Rows(grid, table, marked).crossings()
    named = {crossing.border.branch for crossing in given}
    return given + _distinct(grid, [one for one in marked if one.border.branch not in named], given)


def name_fault(what: str, name: str) -> str | None:
    """Why this cannot be the name of a border or of an operator, if it cannot."""
    if not name:
        return f"the {what} has no name."
    if len(name) > limits.NAME_CHARACTERS:
        return f"the {what}'s name {quoted(name)} is longer than {limits.NAME_CHARACTERS} characters."
    if not name.isprintable():
        return f"the {what}'s name {quoted(name)} has a control character or an invisible one. Type it again."
    return None


def _key(name: str) -> str:
    """Names that differ only in case or spacing would be mistaken for each other."""
    return " ".join(name.split()).casefold()


def _marked(grid: Grid, grid_name: str) -> list[Crossing]:
    """Each boundary line leads from our bus to a boundary node of its own."""
    branch_to = {bus: branch for branch, bus in enumerate(grid.branches.to_bus.tolist())}
    return [
        Crossing(Border(key, "", branch_to[node], is_half=True), 0, grid_name)
        for node, key in grid.origin.boundary_nodes.items()
    ]


def _distinct(grid: Grid, marked: list[Crossing], given: list[Crossing]) -> list[Crossing]:
    """One boundary line for each key. Of several, a disconnected one gives way, and stays a dead end of ours."""
    by_key = defaultdict(list)
    for crossing in marked:
        if fault := name_fault("boundary node", crossing.border.name):
            raise InputError(f"{crossing.place}: {fault} A borders table can give it another.")
        by_key[_key(crossing.border.name)].append(crossing)
    taken = {_key(crossing.border.name): crossing for crossing in given}
    chosen = []
    for key, rivals in by_key.items():
        live = [crossing for crossing in rivals if _is_connected(grid, crossing.border.branch)]
        claims = [taken[key], *live] if key in taken else live or rivals[:1]
        if len(claims) > 1:
            branches = listed([branch_text(grid, crossing.border.branch) for crossing in claims])
            raise InputError(
                f"{claims[0].place}: branches {branches} would all be border {claims[0].border.name}. "
                "Give each a name of its own in a borders table."
            )
        if key not in taken:
            chosen += claims
    return chosen


def _is_connected(grid: Grid, branch: int) -> bool:
    return bool(grid.branches.closed[branch]) and (branch, 0) not in grid.origin.open_ends


class _Rows:
    """Reads a table's rows, and reports each one's first fault."""

    def __init__(self, grid: Grid, table: Table, marked: list[Crossing]) -> None:
        self._grid, self._table = grid, table
        self._labels = Labels(grid)
        self._ends = self._labels.ends
        self._marked = {crossing.border.branch: crossing for crossing in marked}
        self._line_of_name: dict[str, int] = {}
        self._line_of_branch: dict[int, int] = {}

    def crossings(self) -> list[Crossing]:
        table, found = self._table, []
        places = (table.texts(name) for name in ("bus", "branch", "to_bus", "circuit"))
        rows = zip(table.texts("border"), table.texts("neighbour"), *places, strict=True)
        for row, (name, neighbour, *cells) in enumerate(rows):
            try:
                place = ["" if len(cell) < 5 and is_missing(cell) else cell for cell in cells]
                found.append(self._crossing(table.lines[row], name, neighbour, *place))
            except LookupError as error:
                table.report(row, str(error))
        return found

    def _crossing(self, line: int, name: str, neighbour: str, bus: str, *branch_cells: str) -> Crossing:
        word = self._table.habits.word
        if fault := name_fault("border", name):
            raise LookupError(fault)
        if (first := self._line_of_name.setdefault(_key(name), line)) != line:
            raise LookupError(f"border {name} is also on {word} {first}. Give each border a name of its own.")
        if not bus and not any(branch_cells) and self._marked:
            marked = self._by_key(name)
            name, branch, own_side, is_half = marked.border.name, marked.border.branch, 0, True
        else:
            branch, own_side, is_half = self._located(bus, *branch_cells)
        if (neighbour or branch not in self._marked) and (fault := name_fault("neighbour", neighbour)):
            raise LookupError(fault)
        text = branch_text(self._grid, branch)
        if (first := self._line_of_branch.setdefault(branch, line)) != line:
            raise LookupError(f"branch {text} is already the border on {word} {first}. List each branch once.")
        if self._grid.branches.impedance[branch] == 0:
            raise LookupError(f"branch {text} has no impedance. Put the border on a line or a transformer.")
        return Crossing(Border(name, neighbour, branch, is_half), own_side, f"{self._table.source}, {word} {line}")

    def _by_key(self, name: str) -> Crossing:
        found = [crossing for crossing in self._marked.values() if _key(crossing.border.name) == _key(name)]
        if not found:
            keys = listed(sorted({crossing.border.name for crossing in self._marked.values()}))
            raise LookupError(f"the grid has no boundary node {quoted(name)}. It has {keys}. Use one, or add a bus.")
        return max(found, key=lambda crossing: _is_connected(self._grid, crossing.border.branch))

    def _located(self, bus_text: str, name: str, to_bus: str, circuit: str) -> tuple[int, int, bool]:
        """The branch, its side that is ours, and whether it is a half."""
        bus = self._labels.bus(bus_text)
        branch = self._labels.branch(bus, name, to_bus, circuit)
        if branch in self._marked:
            return branch, 0, True
        if branch >= 0:
            return branch, self._labels.side(branch, bus) or 0, False
        touching = np.argwhere(self._ends == bus).tolist()
        if not touching:
            raise LookupError(f"boundary node {bus_text} has no branch. Give the bus at which our half line ends.")
        if len(touching) > 1:
            branches = listed([branch_text(self._grid, branch) for branch, _ in touching])
            raise LookupError(
                f"bus {bus_text} has branches {branches}, but a boundary node has only our half line. "
                "If the bus is our end of a whole tie line, add its branch."
            )
        [(branch, side)] = touching
        return branch, 1 - side, True
