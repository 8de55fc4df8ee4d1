"""CGMES's own names for the nodes of a node-breaker model, which PowSyBl does not keep."""

import zipfile
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from tieline.errors import InputError

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_NODES = ("TopologicalNode", "ConnectivityNode")


def _mrid(reference: str) -> str:
    return reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")


def _read(source: str, archive: Path) -> tuple[dict[str, dict[str, str]], dict[str, str]]:
    """For each kind of node, the one that each terminal or connectivity node belongs to; and the nodes' names."""
    within: dict[str, dict[str, str]] = {kind: {} for kind in _NODES}
    names = {}
    with zipfile.ZipFile(archive) as files:
        for entry in (entry for entry in files.namelist() if entry.lower().endswith(".xml")):
            try:
                with files.open(entry) as file:
                    for _, element in ElementTree.iterparse(file):
                        if not (key := _mrid(element.get(f"{_RDF}ID") or element.get(f"{_RDF}about") or "")):
                            continue
                        kind = element.tag.rpartition("}")[2]
                        for child in element if kind in ("Terminal", *_NODES) else ():
                            attribute = child.tag.rpartition(".")[2]
                            if attribute in _NODES:
                                within[attribute][key] = _mrid(child.get(f"{_RDF}resource", ""))
                            elif attribute == "name" and kind in _NODES:
                                names[key] = child.text or ""
                        element.clear()
            except ElementTree.ParseError as error:
                raise InputError(f"{source}: {entry} is not valid XML ({error}).") from None
    return within, names


class CgmesNodes:
    """The topological and connectivity nodes of a model."""

    def __init__(self, source: str, archive: Path) -> None:
        self.within, self.names = _read(source, archive)
        self._repeated = {
            name for name, count in Counter(self.names[key] for key in self._named_points()).items() if count > 1
        }

    def _named_points(self) -> set[str]:
        return set(self.within["ConnectivityNode"].values()) & self.names.keys()

    def point_names(self, terminal: str) -> list[str]:
        """The name of a terminal's connectivity node, if no other has it, and its mRID."""
        point = self.within["ConnectivityNode"].get(_mrid(terminal), "")
        name = self.names.get(point, "")
        return [text.strip() for text in (name * (name not in self._repeated), point) if text.strip()]


def node_names(nodes: CgmesNodes, bus_of_terminal: Mapping[str, int]) -> list[list[tuple[str, int]]]:
    """The buses that go by the mRIDs and names of topological nodes, and then by those of connectivity nodes."""
    within, names = nodes.within, nodes.names
    topological, connectivity = (within[kind] for kind in _NODES)
    votes = defaultdict[str, Counter[int]](Counter)
    for terminal, bus in bus_of_terminal.items():
        point = connectivity.get(_mrid(terminal), "")
        for node in filter(None, (point, topological.get(_mrid(terminal)) or topological.get(point))):
            votes[node][bus] += 1
    bus_of = {node: buses.most_common(1)[0][0] for node, buses in votes.items()}
    points = set(connectivity.values())
    # Between two switches there is no equipment to tell the bus.
    bus_of = {point: bus_of[topological[point]] for point in points if topological.get(point) in bus_of} | bus_of
    return [
        [
            (name, bus)
            for node, bus in bus_of.items()
            if (node in points) == wanted
            for name in (node, names.get(node, ""))
        ]
        for wanted in (False, True)
    ]
